"""Checks a user's coefficients on a few rows before any path is simulated, and finds the shortcuts that they allow."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems import kinks, trials
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.bounds import Domain, flat_bounds
from divker_torch.systems.recording import Tracker
from divker_torch.systems.sde import SDE, FlatSDE
from divker_torch.systems.units import start_scale, wobble

_DENSE = {"mm", "addmm", "bmm", "baddbmm", "mv", "convolution"}
_FIRST_STEPS = 16  # far enough to show how a coordinate moves, and too few for a stable drift to turn it back


@dataclass(frozen=True)
class Inspection:
    system: FlatSDE  # with the context of the sample
    sample: Tensor  # the rows that were used, (b, M)
    fingerprint: Hashable
    traceable: bool
    column_major: bool  # whether the paths should lie along the fast axis of memory
    switches: set[str]  # operations of the drift that may hide a jump
    clamped_root: bool  # σ is like sqrt(max(x, 0)), so where it vanishes the paths have left its domain


@dataclass
class _Survey:
    """What the records of one coefficient show, over all its branches."""

    branches: dict[tuple[str, ...], list[Tensor]] = field(default_factory=dict)  # the times of each
    fingerprint: Hashable = ()
    operations: frozenset[str] = frozenset()
    ignores_x: bool = True
    elementwise: bool = True
    reads_values: bool = False
    uses_time: bool = False
    may_see_positions: bool = False
    blind: bool = False


def inspect(
    sde: SDE,
    times: Tensor,
    x: Tensor,
    *,
    derivatives: int,
    dt: float | None = None,
    context: Tensor | None = None,
    takes_kinks: bool = False,
    parameters: int = 0,
    rounds_floor: bool = False,
) -> Inspection:
    """Check `sde` at the states `x`, `(B, *event)`, for a formula that takes this many derivatives of it.

    `times` are all those at which the result will be used; a single time with no axis stands for any. A domain needs
    the step `dt`. `takes_kinks` says that the formula can do without the drift's second derivative. The last
    `parameters` coordinates never move, and are of unit scale. `rounds_floor` gives the domain with which the laws of
    checkpoint format 2 were trained, whose width depended on the units.
    """
    flat = x.detach().flatten(1)
    with torch.inference_mode(False), torch.no_grad():
        rows, times = _sample_rows(x), times.to(x).clone()
        sample = flat[rows]
        system = FlatSDE(sde, tuple(x.shape[1:]), None if context is None else context.detach()[rows])
        system.signs(sample)  # made here, outside any trace
        with _explained("diffusion", x, sample):
            diffusion = _survey(system, "diffusion", times, sample)
            system.additive, system.noise.elementwise = diffusion.ignores_x, diffusion.elementwise or x[0].numel() == 1
        with _explained("drift", x, sample):
            drift = _survey(system, "drift", times, sample)
        apart = system.additive or (sde.noise == "diagonal" and diffusion.elementwise)
        system.diagonal = x[0].numel() == 1 or (drift.elementwise and apart)
        if sde.bounds is not None:
            system.domain = _domain(system, _spread(list(times.reshape(-1))), flat, sample, dt, rounds_floor)
        system.uses_time, system.parameters = drift.uses_time or diffusion.uses_time, parameters
        with _explained("drift or diffusion", x, sample):
            system.scale = _scale(system, _spread(list(times.reshape(-1))), flat, sample, dt)
        system.start_size = system.scale + flat.abs().amax(0)
        for name, survey in (("diffusion", diffusion), ("drift", drift)):
            with _explained(name, x, sample):
                smooth = _try(system, name, survey, sample, derivatives)
            if survey.may_see_positions:  # the few rows of the sample may all have got the same
                _check_rows(system, name, _spread(list(times.reshape(-1))), flat, context)
            _judge_smoothness(system, name, survey, smooth, derivatives, takes_kinks)
        sigmas = [system.sigma(t, sample) for branch in diffusion.branches.values() for t in _spread(branch)]
    system.channels = system.noise.channels(sigmas[0], sample.shape[1])
    system.gain_form = system.channels != sample.shape[1] or any(
        all_finite(s) and system.noise.fault(s) for s in sigmas
    )
    switches = kinks.rough(drift.operations)
    return Inspection(
        system,
        sample,
        fingerprint=(sde.noise, system.event, x.dtype, x.device, drift.fingerprint, diffusion.fingerprint),
        traceable=not (drift.reads_values or diffusion.reads_values),
        column_major=sigmas[0].ndim == 2 and _suits_columns(sample.shape[1], drift.operations | diffusion.operations),
        switches=set() if switches & kinks.JUMPS else switches,
        clamped_root=bool(kinks.rough(diffusion.operations) and diffusion.operations & {"sqrt", "pow"}),
    )


def _survey(system: FlatSDE, name: str, times: Tensor, sample: Tensor) -> _Survey:
    """One record covers all times, unless the coefficient reads t; then each time gets its own."""
    survey, every = _Survey(), times.reshape(-1)
    for t in every:
        t, x = t.clone(), sample.clone()
        system.sde.callers[name].watching = True
        tracker = Tracker(t, x, *([] if system.context is None else [system.context]))
        value = tracker.run(system.F if name == "drift" else system.sigma, t, x)
        if tracker.edits_arguments:
            raise RuntimeError("it edits t, x or the context in place.")
        if tracker.exports_x:
            raise RuntimeError("x is handed to NumPy or to a list, where no derivative can follow it.")
        survey.blind |= tracker.blind
        proved = not (tracker.blind or tracker.reads_rows) and (times.ndim > 0 or not tracker.reads_t)
        survey.ignores_x &= proved and not tracker.depends_on_x(value)
        survey.elementwise &= proved and tracker.is_elementwise(value)
        survey.operations |= tracker.operations_between_x_and(value)
        survey.reads_values |= tracker.reads_values
        survey.uses_time |= tracker.depends_on_t(value)
        survey.may_see_positions |= tracker.may_see_positions or tracker.blind
        survey.fingerprint = survey.fingerprint or tuple(tracker.fingerprint)
        branch = survey.branches.setdefault(tuple(tracker.names), [])
        if not survey.reads_values or (not tracker.reads_t and len(survey.branches) == 1 and not branch):
            branch += [every[k] for k in _spread(list(range(len(every))))]
            break
        branch.append(t)
    return survey


def _spread(times: list[Any]) -> list[Any]:
    """The first, the middle and the last: a term may vanish at any one time."""
    return [times[k] for k in sorted({0, len(times) // 2, len(times) - 1})]


def _scale(system: FlatSDE, times: list[Tensor], x: Tensor, sample: Tensor, dt: float | None) -> Tensor:
    span = 1.0 if dt is None else _FIRST_STEPS * dt

    def movement(y: Tensor) -> Tensor:
        moves = [system.F(t, y).abs() * span + system.noise.size(system.sigma(t, y)) * span**0.5 for t in times]
        return torch.stack(moves).nan_to_num(0, 0, 0).amax(0)

    return start_scale(x, sample, movement)


def _in_own_units(system: FlatSDE, name: str, t: Tensor, x: Tensor) -> Tensor:
    """The coefficient, with each coordinate's part divided by its scale, so that all can be compared."""
    value = system.F(t, x) if name == "drift" else system.sigma(t, x)
    return value / (system.scale if value.ndim == 2 else system.scale[:, None])


def _try(system: FlatSDE, name: str, survey: _Survey, sample: Tensor, derivatives: int) -> bool:
    """Run the trials on each branch. Returns whether it has the derivatives asked for."""

    def of_scaled(t: Tensor, u: Tensor) -> Tensor:
        return _in_own_units(system, name, t, u * system.scale)

    # Start points are often special (all zero, all equal); structure shows at generic ones.
    u = sample / system.scale
    nudge = 0.01 * wobble(u) * torch.where(u == 0, 1.0, u)
    generic, smooth = u + 5 * nudge, True
    for times in survey.branches.values():
        fn = partial(of_scaled, times[len(times) // 2])
        if not survey.ignores_x:
            trials.check_derivatives(name, fn, generic, nudge, derivatives)
            smooth &= derivatives < 2 or trials.has_second_derivative(fn, generic, nudge)
        _check_rows(system, name, _spread(times), generic * system.scale, system.context)
    return smooth


def _check_rows(system: FlatSDE, name: str, times: list[Tensor], x: Tensor, context: Tensor | None) -> None:
    def of_rows(t: Tensor, rows: Tensor) -> Tensor:
        return _in_own_units(system.given(None if context is None else context[rows]), name, t, x[rows])

    for t in times:
        trials.check_rows(name, partial(of_rows, t), len(x))


def _judge_smoothness(
    system: FlatSDE, name: str, survey: _Survey, smooth: bool, derivatives: int, takes_kinks: bool
) -> None:
    found, differenced = kinks.rough(survey.operations), takes_kinks and name == "drift"
    if differenced:
        system.kinked = bool(found) or not smooth or survey.blind
    elif not smooth:
        raise DivkerError(
            f"The {name} has no second derivative in x, as with cdist or a hand-written backward, and this formula "
            "needs one. Use plain torch operations (differences in place of cdist); in the drift alone, "
            "ScoreEstimator's default scheme can do without."
        )
    if derivatives and found & kinks.JUMPS:
        kinks.warn_of(name, found & kinks.JUMPS, jump=True)
    elif derivatives > 1 and found and not differenced:
        kinks.warn_of(name, found, jump=False)


def _domain(system: FlatSDE, times: list[Tensor], x: Tensor, sample: Tensor, dt: float | None, rounded: bool) -> Domain:
    assert system.sde.bounds is not None
    low, high = bounds = flat_bounds(system.sde.bounds, system.event)
    if dt is None:
        raise DivkerError(
            "The SDE has a domain, whose boundary is smoothed over one step. Give the solver's step as dt=."
        )
    if len(outside := ((x < low.to(x)) | (x > high.to(x))).nonzero()):
        row, k = outside[0].tolist()
        raise DivkerError(
            f"Row {row} starts at {float(x[row, k]):g} in coordinate {k}, outside the domain from {low[k]:g} to "
            f"{high[k]:g}. Start inside it, or widen domain=."
        )

    def variance(y: Tensor) -> Tensor:
        copies = len(y) // len(sample)
        given = system.given(None if system.context is None else torch.cat([system.context] * copies))
        return torch.stack([system.noise.variance(given.sigma(t, y)) for t in times]).amax(0)

    if rounded:
        return Domain.fitted(bounds, sample, sample.new_full((), dt), variance, dt).rounded()
    reach = system.written_drift(times[0], sample).nan_to_num(0, 0, 0).abs().amax(0) * dt
    return Domain.fitted(bounds, sample, reach, variance, dt)


def _suits_columns(M: int, operations: frozenset[str]) -> bool:
    """Matrix products want rows. So do long states, unless they are rolled, which does not vectorise along a row."""
    return not _DENSE & operations and (1 < M < 128 or "roll" in operations)


def _sample_rows(x: Tensor) -> Tensor:
    """As many as match no axis of the state, so that a wrong broadcast cannot pass."""
    size = next(b for b in (5, 7, 11, 13, 17, 19, 23, 29, 31, 37) if x[0].numel() % b)
    return torch.linspace(0, len(x) - 1, size, dtype=torch.float64).long()


@contextmanager
def _explained(name: str, x: Tensor, sample: Tensor) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        raise DivkerError(
            f"The {name} could not be evaluated and differentiated on a trial batch of shape "
            f"{(len(sample), *x.shape[1:])} and dtype {x.dtype}: {str(error).splitlines()[0]} "
            "It must be a function of (t, x) that takes any batch size, leaves x unchanged and keeps x in torch, with "
            "no NumPy. For values that belong to each path, pass context= and take (t, x, context)."
        ) from error
