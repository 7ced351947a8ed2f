"""Fills in missing coordinates with particles on the reverse SDE, a group of them for each row.

Overwriting the known coordinates with noisy copies, the usual recipe, is biased, and undefined when the noise couples
coordinates. Here the twist is a Gaussian that sharpens to the constraint itself as t → 0.

A draw's bias grows with the variance of its group's log-evidence, which the weights show along the way. By default a
row gets as many particles as bring that below 1, the usual mark for a particle filter; at the most, up to 2 passes.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from divker_torch.diffusion.particles import Look, steered
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.samplers import Reversal, check_finite
from divker_torch.errors import SimulationError
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import systematic
from divker_torch.systems.calculus import vjp_now

_FIRST = 16  # particles for a row; fewer could not show how uneven their weights are
_MOST = Budget(2**16, 64, 4096)
_SPARE = 1.5  # times the particles that seem to be needed
_LOGISTIC = 1.7  # the slope at which the logistic curve is nearest to the normal distribution function
_HOPELESS = 2  # times the most; a need that seems smaller may be chance


def impute(
    reversal: Reversal,
    process: ForwardProcess,
    start: Tensor,
    observed: Tensor,
    times: Tensor,
    generator: torch.Generator | None,
    floor: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """States for the B scaled rows `observed`, with NaN where missing, and the variance of each one's log-evidence.

    `start` has `B · particles` states at T. The missing values are drawn given that they lie above any `floor`, `(M,)`.
    """
    B = len(observed)
    particles = len(start) // len(observed)
    target = observed.repeat_interleave(particles, 0)
    known = ~target.isnan()
    target = target.nan_to_num(0.0)

    def twist(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        score = reversal.score(t, x)
        x0, variance = process.denoised(reversal.system, t, x, score)
        miss = process.coordinates.miss(target, x0)
        value = -0.5 * known * (miss * miss / variance + variance.log())
        if floor is not None:
            below = process.coordinates.miss(floor.nan_to_num(0, 0, 0).expand_as(target), x0) / variance.sqrt()
            value = value + (~known & floor.isfinite()) * logsigmoid(-_LOGISTIC * below)
        return value.sum(1), score

    def look(_: int, t: Tensor, x: Tensor) -> Look:
        value, pull_back, score = vjp_now()(partial(twist, t), x, has_aux=True)
        return Look(value, pull_back(torch.ones_like(value))[0], reversal.pull(t, x, score))

    # The last step sharpens the twist manyfold. Weights after it would show little but that step's own noise.
    x, log_weights, _, variance = steered(reversal, look, start, B, times[1:], generator)
    weights = check_finite(log_weights + twist(times[1].to(x), x)[0].view(B, -1), times[1]).softmax(1)
    chosen = particles * torch.arange(B, device=x.device) + systematic(weights, 1, generator)[:, 0]
    x = steered(reversal, look, x, len(x), times[:2], generator).x
    return x[chosen], variance + weights.square().sum(1) - 1 / particles


def until_carried(fill: Callable[[Tensor, int], Tensor], rows: Tensor, M: int) -> None:
    """`fill(rows, particles)` draws the rows with these numbers anew, and returns those variances."""
    particles = _FIRST
    most = _MOST.rows(M)
    while len(rows):
        variance = fill(rows, particles)
        rows = rows[variance > 1]
        needed = particles * variance[variance > 1]
        if len(hopeless := rows[needed > _HOPELESS * most]):
            raise SimulationError(
                f"Expected {most:,} particles to carry a draw, but {len(hopeless):,} rows need more, such as row "
                f"{int(hopeless[0])} (counted from 0). Their known values are too many, as in a large image, or too "
                "unlikely under the model. Try a model that is given those values; or name a number of `particles`, "
                "which accepts an approximation."
            )
        if particles == most:  # what is left is within the scatter of the variance's estimate
            return
        if len(rows):
            particles = min(most, math.ceil(max(2 * particles, _SPARE * float(needed.median()))))
