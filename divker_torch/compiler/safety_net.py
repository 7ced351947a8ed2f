"""Holds a fast step against the plain one, so that a fault of the compiler costs speed and never a wrong number."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from divker_torch.compiler.layout import evenly_spaced
from divker_torch.errors import notify

StepFunction = Callable[..., tuple[Tensor, ...]]

_ROWS = 61  # they cost about as little as one row does, and cover every lane of a vector register
# In units of the dtype's epsilon. A long chain of vectorised functions rounds by some tens; a drift that is 2% off
# moves a float32 state by this much in a step of 0.002.
_ROUNDING = 256
# Where a result is a small difference of large terms, rounding shows far more. That is measured by disturbing the
# arguments by this many epsilons, and allowing so many times the change.
_DISTURBANCE, _MARGIN = 8, 16


class SafetyNet:
    """One for each fast step of a call. After a mismatch, it hands out the plain step only."""

    def __init__(self, plain: StepFunction, fast: StepFunction, batched: int) -> None:
        self.plain = plain
        self.fast = fast
        self.batched = batched
        self.failed = False

    def checked(self, *args: Tensor) -> tuple[Tensor, ...]:
        """The step, compared on a few rows from across these. The last `batched` arguments are `(rows, ·)`."""
        if not self.failed:
            rows = evenly_spaced(len(args[-1]), _ROWS, args[-1].device)
            few = [*args[: -self.batched], *(arg[rows] for arg in args[-self.batched :])]
            found = self.fast(*args)
            if agrees([part[rows] for part in found], self.plain(*few), self.plain, few):
                return found
            self.failed = True
            warn_of_mismatch()
        return self.plain(*args)

    def for_new_paths(self, check: bool = True) -> StepFunction:
        """The step for one run of paths. With `check`, its first use is checked."""
        uses = 0

        def step(*args: Tensor) -> tuple[Tensor, ...]:
            nonlocal uses
            uses += 1
            return self.checked(*args) if (check and uses == 1) or self.failed else self.fast(*args)

        return step


def agrees(found: Sequence[Tensor], expected: Sequence[Tensor], plain: StepFunction, args: Sequence[Tensor]) -> bool:
    """Whether `found` is `expected = plain(*args)` to rounding. Each column is judged in its own units."""
    if [(part.shape, part.dtype) for part in found] != [(part.shape, part.dtype) for part in expected]:
        return False
    ours = torch.cat(list(found), 1)
    theirs = torch.cat(list(expected), 1)
    eps = torch.finfo(theirs.dtype).eps
    finite = theirs.isfinite()
    # A row that the plain step cannot take is reported by the solver, as long as it is not finite here either.
    gap = torch.where(finite, (ours - theirs).abs(), torch.where(ours.isfinite(), torch.inf, 0))
    slack = _ROUNDING * eps * _largest(theirs)
    if (gap <= slack).all():
        return True

    def disturbed(arg: Tensor, phase: int) -> Tensor:
        jitter = torch.arange(arg.numel(), device=arg.device).view(arg.shape).add(phase).sin()
        return arg + arg * (_DISTURBANCE * eps * jitter.to(arg.dtype)) if arg.is_floating_point() else arg

    for phase in (1, 2):
        change = torch.cat(plain(*(disturbed(arg, phase + 5 * k) for k, arg in enumerate(args))), 1) - theirs
        slack = slack + _MARGIN * _largest(change)
    return bool((gap <= slack).all())


def _largest(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0).abs().amax(0)


def warn_of_mismatch() -> None:
    notify(
        "Expected the compiled step to agree with the plain one, but it does not, so this call goes on uncompiled: the "
        "result is right, but slower. Check that the coefficients depend on nothing but their arguments and "
        "parameters; if they do not, please report this as a bug."
    )
