"""Numerical trials of a coefficient: that it treats rows alike and apart, and that autodiff sees all of it."""

from collections.abc import Callable

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import Field, linearise, second_sweep

_CONVERGED = 0.01  # two finite differences that agree this well have found the slope
_DISAGREES = 0.05  # autodiff that misses the slope by this much, clear of the differences' own error, is wrong
_ROUNDING = 300  # epsilons of the value, below which a difference is mostly rounding


def check_rows(name: str, of_rows: Callable[[Tensor], Tensor], count: int) -> None:
    """`of_rows` evaluates the coefficient on those numbered rows; the batch around a row must not matter."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    whole = of_rows(torch.arange(count)).nan_to_num(0, 0, 0)
    slack = 2e-4 * whole.abs().amax(0) + 1e-6 * whole.abs().max()  # rounding differs along a vector register
    for rows in (order, order[: max(1, count // 2)]):
        if ((of_rows(rows).nan_to_num(0, 0, 0) - whole[rows]).abs() > slack).any():
            raise DivkerError(
                f"Expected the {name} to treat all paths alike, as they are reordered and run in chunks, but it "
                "depends on a path's position in the batch or on other paths. Try context= for values that belong to "
                "each path, and reduce over the state's axes only, as in x.sum(1) rather than x.sum() or x.mean(0)."
            )


def check_derivatives(name: str, fn: Field, x: Tensor, nudge: Tensor, derivatives: int) -> None:
    value, pull = linearise(fn, x)
    first_row = torch.zeros_like(value)
    first_row[0] = _ramp(value)[0]
    if pull(first_row)[1:].nan_to_num(0.0).any():
        raise DivkerError(
            f"Expected the {name} to treat each row on its own, but one path's depends on other paths of the batch. "
            "Try reducing over the state's axes only, as in x.sum(1) rather than x.sum() or x.mean(0)."
        )
    if derivatives and _hides_its_slope(fn, x, nudge):
        raise DivkerError(
            f"Expected autodiff to see all of the {name}, but it disagrees with finite differences, so the score "
            "would be wrong. Try removing any detach(), .data or torch.no_grad() that x passes through, and give "
            "torch.autograd.grad create_graph=True."
        )


def has_second_derivative(fn: Field, x: Tensor, nudge: Tensor) -> bool:
    """An operation may lack one, and a hand-written backward may hide it."""
    weights = _ramp(fn(x))
    try:
        second_sweep(fn, x, weights, weights, x)
        return not _hides_its_slope(lambda y: linearise(fn, y)[1](weights), x, nudge)
    except RuntimeError:
        return False


def _ramp(value: Tensor) -> Tensor:
    return torch.arange(1, value[0].numel() + 1).to(value).view_as(value[0]).expand_as(value)


def _hides_its_slope(fn: Field, x: Tensor, nudge: Tensor) -> bool:
    """Whether, on most rows, two finite differences agree with each other, clear of rounding, but not with autodiff."""
    value, pull = linearise(fn, x)
    coarse, fine = (((fn(x + h * nudge) - fn(x - h * nudge)) / (2 * h)).flatten(1) for h in (1, 0.25))
    size = fine.norm(dim=1)
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * value.flatten(1).norm(dim=1)
    settled = ((coarse - fine).norm(dim=1) < _CONVERGED * size) & (size > rounding)
    differs = ((pull((fine / size[:, None]).view(value.shape)) * nudge).sum(1) - size).abs() > _DISAGREES * size
    return bool(2 * (settled & differs).sum() > len(x))
