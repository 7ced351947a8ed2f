"""Checks a user's coefficients on a few rows before any path is simulated, and finds the shortcuts that they allow."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems import kinks, trials
from divker_torch.systems.calculus import all_finite, gradient
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.recording import Tracker
from divker_torch.systems.rounding import ROUNDED, Rounding
from divker_torch.systems.sde import SDE
from divker_torch.systems.spaces import Euclidean, StateSpace
from divker_torch.systems.units import jitter, nearby, start_scale

_MATRIX_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "mv", "convolution"}
_FIRST_STEPS = 16  # far enough to show how a coordinate moves, and too few for a stable drift to turn it back
_LONG_STATE = 128  # coordinates, which fill some vector registers by themselves
_DIFFERENCE = 0.01  # the relative step of the finite differences that autodiff is held against


@dataclass(frozen=True)
class Inspection:
    system: FlatSDE  # with the context of the sample
    sample: Tensor  # the few rows of the start points that were used, (rows, M)
    times: list[Tensor]  # and the few times
    fingerprint: Hashable
    constants: list[Tensor]  # the tensors that the coefficients close over
    traceable: bool
    column_major: bool  # whether the paths should lie along the fast axis of memory
    is_recorded: bool  # the fingerprint and the constants show all that the coefficients do at the inspected times
    suspects: list[kinks.Suspect]
    rough_drift: bool  # it may have a kink
    roundable: bool  # σ has kinks that a `Rounding` would take
    clamped_root: bool  # σ is like sqrt(max(x, 0)), so where it vanishes the paths have left its domain


@dataclass
class _Survey:
    """What the records of one coefficient show, over all the branches of its code."""

    branches: dict[tuple[str, ...], list[Tensor]] = field(default_factory=dict)  # the times of each
    fingerprint: Hashable = ()
    constants: list[Tensor] = field(default_factory=list)
    operations: frozenset[str] = frozenset()
    ignores_x: bool = True
    elementwise: bool = True
    reads_values: bool = False
    reads_rows: bool = False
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
    space: StateSpace | None = None,
    rounding: Rounding | None = None,
) -> Inspection:
    """Check `sde` at the states `x`, `(B, *event)`, for a formula that takes this many derivatives of it.
    Three are of the diffusion alone.

    `times` are all those at which the result will be used; a single time with no axis stands for any. A domain needs
    the step `dt`. `takes_kinks` says that the formula can do without the drift's second derivative. The last
    `parameters` coordinates never move, and are of unit scale. `space` stands in for the SDE's own.
    """
    flat = x.detach().flatten(1)
    M = x[0].numel()
    with torch.inference_mode(False), torch.no_grad():
        rows = _sample_rows(x)
        times = times.to(x).clone()
        sample = flat[rows]
        some_times = _first_middle_last(list(times.reshape(-1)))
        sde.space.check_shape(tuple(x.shape[1:]))
        system = FlatSDE.of(sde, tuple(x.shape[1:]), None if context is None else context.detach()[rows], space)
        system = replace(system, rounding=rounding)
        system.signs(sample)  # made here, outside any trace
        with _explained("diffusion", x, sample):
            diffusion = _survey(system, "diffusion", times, sample)
            is_extended = system.space.codimension(M) > 0
            written = (
                _survey(replace(system, space=Euclidean()), "diffusion", times, sample) if is_extended else diffusion
            )
        noise = system.noise.knowing(diffusion.elementwise or M == 1, written.ignores_x)
        system = replace(system, additive=diffusion.ignores_x, noise=noise)
        with _explained("drift", x, sample):
            drift = _survey(system, "drift", times, sample)
        uncoupled_noise = system.additive or (sde.noise == "diagonal" and diffusion.elementwise)
        system = replace(
            system,
            diagonal=M == 1 or (drift.elementwise and uncoupled_noise),
            space=system.space.fitted(system, some_times, flat, sample, dt),
            uses_time=drift.uses_time or diffusion.uses_time,
            parameters=parameters,
        )
        with _explained("drift or diffusion", x, sample):
            scale = _scale(system, some_times, flat, sample, dt)
        scale = system.space.lengths(scale)
        system = replace(system, scale=scale, start_size=scale + flat.abs().amax(0))
        for name, survey in (("diffusion", diffusion), ("drift", drift)):
            with _explained(name, x, sample):
                smooth = _run_trials(system, name, survey, sample, derivatives)
            if survey.may_see_positions:  # the few rows of the sample may all have got the same
                _check_rows(system.given(context), name, some_times, flat)
            if _judge_smoothness(name, survey, smooth, takes_kinks and name == "drift"):
                system = replace(system, kinked=True)
        sigmas = [system.sigma(t, sample) for branch in diffusion.branches.values() for t in _first_middle_last(branch)]
        if (
            derivatives > 2
            and takes_kinks
            and not (system.additive or _has_third_derivative(system, diffusion, sample))
        ):
            system = replace(system, kinked=True)
    channels = noise.channels(sigmas[0], M)
    clamped_root = bool(kinks.rough(diffusion.operations) and diffusion.operations & {"sqrt", "pow"})
    traceable = not (drift.reads_values or diffusion.reads_values)
    # Within a domain, a root's slope is rightly steep near the bound.
    pole_counts = clamped_root and system.space.is_whole
    for survey in (drift, diffusion):
        survey.operations |= {kinks.UNSEEN} if survey.blind else set()
    suspects = kinks.suspects("drift", drift.operations, derivatives > 1 and not takes_kinks) + [
        suspect._replace(pole_counts=pole_counts and suspect.in_slope)
        for suspect in kinks.suspects("diffusion", diffusion.operations, derivatives > 1)
    ]
    invertible = channels == M and not any(all_finite(sigma) and noise.fault(sigma) for sigma in sigmas)
    return Inspection(
        replace(system, channels=channels, invertible=invertible),
        sample,
        some_times,
        constants=drift.constants + diffusion.constants,
        fingerprint=(sde.noise, system.event, x.dtype, x.device, drift.fingerprint, diffusion.fingerprint),
        traceable=traceable,
        column_major=sigmas[0].ndim == 2 and _suits_columns(M, drift.operations | diffusion.operations),
        is_recorded=not any(survey.blind or survey.reads_rows for survey in (drift, diffusion)),
        suspects=suspects,
        rough_drift=system.kinked or bool(kinks.rough(drift.operations)),
        roundable=set() < kinks.rough(diffusion.operations) <= ROUNDED
        and not clamped_root
        and len(diffusion.branches) == 1,
        clamped_root=clamped_root,
    )


def inspect_rounded(sde: SDE, times: Tensor, x: Tensor, *, span: tuple[float, float], **options: Any) -> Inspection:
    """As `inspect`, but with any kinks in σ rounded, for paths that run over that `span` of time."""
    found = inspect(sde, times, x, **options)
    if not found.roundable or span[0] == span[1]:
        return found
    context = options.get("context")
    with torch.inference_mode(False):
        system = found.system.given(None if context is None else context.detach())
        rounding = Rounding.measured(system, x.detach().flatten(1), *span, options["dt"])
    return replace(inspect(sde, times, x, **options, rounding=rounding), constants=found.constants)


def _survey(system: FlatSDE, name: str, times: Tensor, sample: Tensor) -> _Survey:
    """One record covers all times, unless the coefficient reads t; then each time gets its own."""
    survey = _Survey()
    every = times.reshape(-1)
    for t in every:
        t = t.clone()
        x = sample.clone()
        system.sde.callers[name].detecting = True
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
        survey.reads_rows |= tracker.reads_rows
        survey.uses_time |= tracker.depends_on_t(value)
        survey.may_see_positions |= tracker.may_see_positions or tracker.blind
        record = tuple(tracker.fingerprint)
        survey.fingerprint = hash((survey.fingerprint, record)) if survey.fingerprint else record
        survey.constants = list({id(tensor): tensor for tensor in survey.constants + tracker.closed_over}.values())
        branch = survey.branches.setdefault(tuple(tracker.names), [])
        if not survey.reads_values or (not tracker.reads_t and len(survey.branches) == 1 and not branch):
            branch += [every[k] for k in _first_middle_last(list(range(len(every))))]
            break
        branch.append(t)
    return survey


def _first_middle_last(times: list[Any]) -> list[Any]:
    """A term may vanish at any one time, so three are tried."""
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


def _run_trials(system: FlatSDE, name: str, survey: _Survey, sample: Tensor, derivatives: int) -> bool:
    """Run the numerical trials on each branch. Returns whether the coefficient has the derivatives asked for."""

    def of_scaled(t: Tensor, u: Tensor) -> Tensor:
        return _in_own_units(system, name, t, u * system.scale)

    # Start points are often special (all zero, all equal), so the trials run some differences away from them.
    u = sample / system.scale
    nudge = _DIFFERENCE * jitter(u) * torch.where(u == 0, 1.0, u)
    generic = u + 5 * nudge
    smooth = True
    for times in survey.branches.values():
        fn = partial(of_scaled, times[len(times) // 2])
        if not survey.ignores_x:
            trials.check_derivatives(name, fn, generic, nudge, derivatives)
            smooth &= derivatives < 2 or trials.has_second_derivative(fn, generic, nudge)
        _check_rows(system, name, _first_middle_last(times), generic * system.scale)
    return smooth


def _has_third_derivative(system: FlatSDE, diffusion: _Survey, sample: Tensor) -> bool:
    """The Stratonovich correction puts a derivative of σ into the drift, where a kink in that then counts."""
    if diffusion.blind or kinks.rough(diffusion.operations | {f"{name}_backward" for name in diffusion.operations}):
        return False
    t = next(iter(diffusion.branches.values()))[-1]
    u = nearby(sample, system.scale) / system.scale
    slope = partial(gradient, lambda u: _in_own_units(system, "diffusion", t, u * system.scale))
    return trials.has_second_derivative(slope, u, _DIFFERENCE * jitter(u))


def _check_rows(system: FlatSDE, name: str, times: list[Tensor], x: Tensor) -> None:
    def of_rows(t: Tensor, rows: Tensor) -> Tensor:
        return _in_own_units(system.of_rows(rows), name, t, x[rows])

    for t in times:
        trials.check_rows(name, partial(of_rows, t), len(x))


def _judge_smoothness(name: str, survey: _Survey, smooth: bool, takes_kinks: bool) -> bool:
    """Refuse what the formula cannot take. Returns whether it must use finite differences for a kink."""
    found = kinks.rough(survey.operations)
    if not (smooth or takes_kinks):
        raise DivkerError(
            f"Expected coefficients that can be differentiated twice, but the {name} has no second derivative in x, as "
            "with cdist or a hand-written backward. Try plain torch operations (differences in place of cdist); in the "
            "drift alone, ScoreEstimator's default scheme can do without."
        )
    return takes_kinks and (bool(found) or not smooth or survey.blind)


def _suits_columns(M: int, operations: frozenset[str]) -> bool:
    """Matrix products want rows. So do long states, unless they are rolled, which does not vectorise along a row."""
    return not _MATRIX_PRODUCTS & operations and (1 < M < _LONG_STATE or "roll" in operations)


def _sample_rows(x: Tensor) -> Tensor:
    """As many as match no axis of the state, so that a wrong broadcast cannot pass."""
    size = next(prime for prime in (5, 7, 11, 13, 17, 19, 23, 29, 31, 37) if x[0].numel() % prime)
    return torch.linspace(0, len(x) - 1, size, dtype=torch.float64).long()


@contextmanager
def _explained(name: str, x: Tensor, sample: Tensor) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        raise DivkerError(
            f"Expected to evaluate and differentiate the {name} on a trial batch of shape "
            f"{(len(sample), *x.shape[1:])} and dtype {x.dtype}, but it failed: {str(error).splitlines()[0]} "
            "Try a function of (t, x) that takes any batch size, leaves x unchanged and keeps x in torch, with "
            "no NumPy. For values that belong to each path, pass context= and take (t, x, context)."
        ) from error
