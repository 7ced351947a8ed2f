"""Sequential Monte Carlo on the reverse SDE.

Particles are steered by the *twist*, a guess at the log-likelihood given xₜ, and weighted to undo the steering exactly.
So with enough particles the result is the model's own conditional law, however poor the guess.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.diffusion.samplers import Reversal, check_finite, steps_down
from divker_torch.solvers.randomness import normal_like, systematic

_LONGEST_SHIFT = 2.0  # of one step's noise; any cap leaves the weights exact


class Look(NamedTuple):
    """What one call of the network says about some states."""

    twist: Tensor  # (B,)
    slope: Tensor  # its gradient
    pull: Tensor  # `D s + ∇·D`


class Particles(NamedTuple):
    """Groups of particles, one after another. Each group is weighted and resampled on its own."""

    x: Tensor
    log_weights: Tensor  # (groups, particles), before the log-likelihood is added
    log_evidence: Tensor  # (groups,); it has been taken out of the weights at resampling
    variance: Tensor  # of that, to first order


def steered(
    reversal: Reversal,
    look: Callable[[int, Tensor, Tensor], Look],
    x: Tensor,
    groups: int,
    times: Tensor,
    generator: torch.Generator | None,
) -> Particles:
    """From the states x at the last of the `times` to the first. `look(n, t, x)` is for the n-th step back."""
    system = reversal.system
    size = len(x) // groups
    own = torch.arange(size, device=x.device)
    first_of_group = size * torch.arange(groups, device=x.device)[:, None]
    carried = x.new_zeros(groups, size)  # each particle's log-weight, less its current twist
    log_evidence, variance = x.new_zeros(2, groups)
    for n, (t, _, dt) in enumerate(steps_down(times, x)):
        twist, slope, pull = look(n, t, x)
        log_weights = check_finite(carried + twist.view_as(carried), t)
        weights = log_weights.softmax(1)
        excess = weights.square().sum(1) - 1 / size
        uneven = excess[:, None] > 1 / size  # under half the effective sample size
        variance = variance + uneven[:, 0] * excess
        parent = (first_of_group + torch.where(uneven, systematic(weights, size, generator), own)).flatten()
        log_evidence = log_evidence + uneven[:, 0] * (log_weights.logsumexp(1) - math.log(size))
        carried = torch.where(uneven, -twist[parent].view_as(carried), carried)
        x = x[parent]
        shift = system.noise.apply_transposed(system.sigma(t, x), slope[parent]) * dt.sqrt()
        shift = shift.clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT)
        draw = normal_like(shift, generator)
        carried = carried - (shift * (draw + shift / 2)).sum(1).view_as(carried)  # Girsanov
        x = step_back(reversal, t, dt, x, (draw + shift) * dt.sqrt(), pull[parent])
    return Particles(x, carried, log_evidence, variance)


def step_back(reversal: Reversal, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor, pull: Tensor) -> Tensor:
    """`Reversal.step_back` with the pull at hand."""
    return reversal.backward(lambda t, x: pull - reversal.system.F(t, x))(t, dt, x, dB)
