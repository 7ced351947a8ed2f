"""Log-densities from the probability flow: along it, `d log h / dt = −div velocity`."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.samplers import Reversal, check_finite, heun
from divker_torch.systems.calculus import Field, basis, dot, linearise, random_signs, trace_over_basis


def log_density(
    reversal: Reversal, prior_log_prob: Field, x: Tensor, times: Tensor, exact: bool, generator: torch.Generator | None
) -> Tensor:
    """`log h(x)` at the first of the increasing `times`, `(B,)`, given the density at the last."""

    def rates(z: Tensor | None, t: Tensor, y: Tensor) -> Tensor:
        velocity, pull = linearise(partial(reversal.velocity, t), y[:, :-1])
        divergence = _exact_divergence(pull, velocity) if z is None else dot(pull(z), z)
        return torch.cat([velocity, divergence], 1)

    y = torch.nn.functional.pad(x, (0, 1))
    for t, t_next, dt in zip(times[:-1].to(x), times[1:].to(x), times.diff().to(x), strict=True):
        # A fresh probe on each step lets the errors average out along the path.
        y = check_finite(heun(partial(rates, None if exact else random_signs(x, generator)), t, t_next, dt, y), t)
    return reversal.system.space.log_density(x, prior_log_prob(y[:, :-1]) + y[:, -1])


def _exact_divergence(pull: Field, like: Tensor) -> Tensor:
    try:
        return trace_over_basis(lambda e: dot(pull(e), e), like)
    except RuntimeError:  # vmap takes no channels-last layout, and not every layer; a loop takes any
        return sum((dot(pull(e), e) for e in basis(like)), like.new_zeros(()))
