"""Finds, on trial paths, how many steps the noise needs to reach every direction. If none do, there is no density."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.devices import on_cpu
from divker_torch.errors import DivkerError
from divker_torch.scores.first_steps import Draw, FirstSteps, gaussian_draws, unit_rows
from divker_torch.solvers.grid import step_timings
from divker_torch.solvers.randomness import NoiseStream
from divker_torch.solvers.schemes import Euler, Integrator, Scheme
from divker_torch.solvers.schemes.split import runge_kutta
from divker_torch.systems.flat import FlatSDE

TRIAL_PATHS = 32
# Of D, with its rows scaled to length 1. Below it, the inverse of D would keep only some digits.
_LEAST_SINGULAR_VALUE = {torch.float32: 3e-4, torch.float64: 1e-6}
_FEIGNED = 0.01  # a singular value that accurate steps shrink to this share was the steps' own error
_SHORT = 8  # steps, which cost too little to be worth narrowing down
_MOST_EXTENSIONS = 6  # of two steps each
_NEAR_POLE = 1.0  # nats, by which one trial path's log det may lie below the median
_NEGLIGIBLE_TERM, _MOST_TERMS = 0.005, 8  # in the name of a direction


class NoDensity(DivkerError):
    """The noise does not reach every direction."""


class _Spectrum(NamedTuple):
    """For each trial path."""

    least: Tensor  # the least singular value of D, with its rows scaled to length 1
    direction: Tensor  # its own, among the states
    log_volume: Tensor  # log det DDᵀ / 2


class _RungeKutta(Euler):
    """On the Stratonovich equation with ΔB spread over the step, which conserves what the SDE conserves."""

    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        def change(y: Tensor) -> Tensor:
            correction = 0 if system.additive else system.noise.advection(partial(system.sigma, t), y) * (dt / 2)
            return Euler().advance(system, t, dt, y, dB) - y - correction

        return runge_kutta(lambda y: (change(y),), (x,), 1.0)[0]


def first_steps_of_sde(integrator: Integrator, times: Tensor, by: int, x0: Tensor) -> tuple[Tensor, FirstSteps]:
    """The grid, and first steps that end by `times[by]`. The grid is made finer if that comes too soon.

    The integrator has the context of `x0`. The trial paths have fixed noise, so the same call always starts alike.
    """
    rows = torch.linspace(0, len(x0) - 1, TRIAL_PATHS).long()
    x = x0.detach()[rows]
    trial = integrator.of_rows(rows)

    def within(grid: Tensor) -> FirstSteps:
        draws = gaussian_draws(NoiseStream(0, len(x), trial.system.channels, x.dtype, x.device), trial.system, x)
        return find_first_steps(trial, step_timings(grid).to(x), x, draws, _RungeKutta())

    try:
        return times, within(times[: by + 1])
    except NoDensity:
        if by >= (needed := 2 * x0.shape[1]):  # M steps pass the noise along any chain of coordinates
            raise
    finer = torch.linspace(float(times[0]), float(times[by]), needed + 1, dtype=times.dtype)
    return torch.cat([finer[:-1], times[by:]]), within(finer)


@torch.no_grad()
def find_first_steps(
    integrator: Integrator, timings: Tensor, x: Tensor, draws: Iterator[Draw], accurate: Scheme | None = None
) -> FirstSteps:
    """The fewest of these steps that serve the trial rows x.

    Euler steps do not conserve a curved quantity, and so feign a density. An `accurate` scheme shows that.
    """
    xs = [x]
    bs = list[Tensor]()
    least = _LEAST_SINGULAR_VALUE[x.dtype]
    widest = max(64, 4 * x.shape[1])  # steps whose noise is used; memory grows with them

    def ending_at(last: int, width: int) -> FirstSteps:
        last = min(last, len(timings))
        steps = FirstSteps(integrator, timings, max(0, last - width), last)
        for n in range(len(bs), last):
            bs.append(next(draws).b)
            xs.append(steps.advance(n, xs[-1], bs[-1]))
        return steps

    def spectrum(steps: FirstSteps) -> _Spectrum:
        rows, lengths = unit_rows(steps.jacobians(xs[steps.first], torch.cat(bs[steps.first : steps.last], 1))[0])
        padded = torch.nn.functional.pad(rows.nan_to_num(0, 0, 0), (0, max(0, rows.shape[1] - rows.shape[2])))
        U, S, _ = on_cpu(partial(torch.linalg.svd, full_matrices=False), padded)
        return _Spectrum(S[:, -1], U[..., -1] / lengths[..., 0], S.log().sum(1) + lengths.log().sum((1, 2)))

    found = ending_at(1, 1)
    while not (seen := spectrum(found)).least.min() > least:
        if not xs[-1].isfinite().all():
            raise found.failure(x, [*bs, bs[-1]][: len(timings)])
        if found.last == len(timings):
            raise _no_density(seen, integrator.system.scale)
        found = ending_at(found.last + 1 + found.last // 3, widest)  # a third longer each time
    while found.last > _SHORT and found.last - found.first > 1:
        if not spectrum(shorter := ending_at(found.last, (found.last - found.first + 1) // 2)).least.min() > least:
            break
        found = shorter
    if accurate is not None and found.last - found.first > 1:
        for width in (2 * (found.last - found.first) + 2, widest):
            longer = ending_at(found.first + width, width)
            seen = spectrum(replace(longer, integrator=replace(integrator, scheme=accurate)))
            if seen.least.median() > min(least, _FEIGNED * float(spectrum(longer).least.median())):
                break
        else:
            raise _no_density(seen, integrator.system.scale)
    # Where D comes near to losing rank for some noise, V has poles. More steps make that rare.
    for _ in range(_MOST_EXTENSIONS):
        volume = spectrum(found).log_volume
        if volume.median() - volume.min() < _NEAR_POLE or found.last == len(timings):
            break
        found = replace(ending_at(found.last + 2, 1), first=found.first)
    return found


def _no_density(spectrum: _Spectrum, scale: Tensor) -> NoDensity:
    direction = spectrum.direction[spectrum.least.argmin()]
    shares = (direction * scale[: len(direction)]).abs()
    weights = (direction / direction[shares.argmax()]).tolist()
    counts = shares > _NEGLIGIBLE_TERM * shares.max()
    terms = [
        f"{'+' if w > 0 else '−'} {'' if abs(abs(w) - 1) < _NEGLIGIBLE_TERM else f'{abs(w):.2g} '}x[{k}]"
        for k, w in enumerate(weights)
        if counts[k]
    ]
    name = " ".join(terms[:_MOST_TERMS]).removeprefix("+ ")
    name += " …" if len(terms) > _MOST_TERMS else ""
    wider = " If the noise does reach it, but weakly, use float64." if scale.dtype == torch.float32 else ""
    return NoDensity(
        f"Expected noise that reaches every direction, but it does not reach the direction {name}, so the law has no "
        "density and no score. That is a conserved quantity, or a coordinate that follows from the start or from the "
        f"others. Try leaving one such coordinate out of the state, or starting from a density with score0.{wider}"
    )
