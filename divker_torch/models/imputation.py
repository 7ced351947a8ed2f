"""Fills in missing coordinates, by sequential Monte Carlo on the reverse SDE.

Overwriting the known coordinates with noisy copies, the usual recipe, is biased, and undefined when the
noise couples coordinates. Here each row gets several particles. They are steered by the *twist*, a Gaussian
guess at the likelihood of the known values given xₜ, and weighted to undo the steering exactly. The twist
sharpens to the constraint itself as t → 0, so with enough particles the result is the model's conditional.
"""

from functools import partial

import torch
from torch import Tensor

from divker_torch.paths.randomness import normal_like, systematic
from divker_torch.processes import ForwardProcess
from divker_torch.samplers import Reversal, check_finite, steps_down
from divker_torch.systems.calculus import vjp

_LONGEST_SHIFT = 2.0  # of one step's noise; any cap leaves the weights exact


def impute(
    reversal: Reversal,
    process: ForwardProcess,
    start: Tensor,
    observed: Tensor,
    times: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """States for the B scaled rows `observed`, with NaN where missing. `start` has `B · particles` from the prior."""
    system, noise, B = reversal.system, reversal.system.noise, len(observed)
    particles = len(start) // B
    target = observed.repeat_interleave(particles, 0)
    known, target = ~target.isnan(), target.nan_to_num(0.0)

    def log_twist(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        score = reversal.score(t, x)
        x0, variance = process.denoised(system, t, x, score)
        miss = process.coordinates.miss(target, x0)
        return (-0.5 * known * (miss * miss / variance + variance.log())).sum(1), score

    # `carried` is the log-weight of each particle, less its current twist.
    x, carried = start, start.new_zeros(len(start))
    first_of_row = particles * torch.arange(B, device=x.device)[:, None]
    for t, _, dt in steps_down(times, x):
        twist, pull, *aux = vjp(partial(log_twist, t), x, has_aux=True)
        (slope,) = pull(torch.ones_like(twist))
        weights = check_finite(carried + twist, t).view(B, particles).softmax(1)
        uneven = weights.square().sum(1, keepdim=True) > 2 / particles  # under half the effective sample size
        own = torch.arange(particles, device=x.device)
        parent = (first_of_row + torch.where(uneven, systematic(weights, particles, generator), own)).flatten()
        carried = torch.where(uneven.repeat_interleave(particles), -twist[parent], carried)
        x, score, slope = x[parent], aux[0][parent], slope[parent]
        shift = (noise.apply_transposed(system.sigma(t, x), slope) * dt.sqrt()).clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)
        draw = normal_like(shift, generator)
        carried = carried - (shift * (draw + shift / 2)).sum(1)  # Girsanov
        x = reversal.step_back(t, dt, x, (draw + shift) * dt.sqrt(), score)
    weights = check_finite(carried + log_twist(times[0].to(x), x)[0], times[0]).view(B, particles).softmax(1)
    return x[(first_of_row + systematic(weights, 1, generator)).flatten()]
