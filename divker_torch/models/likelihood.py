"""Log-densities from the probability flow: along it, `d log h / dt = −div velocity`."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from divker_torch.errors import notify
from divker_torch.samplers import Reversal, check_finite, heun
from divker_torch.schemes.split import runge_kutta
from divker_torch.systems.calculus import Field, basis, dot, linearise, random_signs, trace_over_basis

FEWEST_STEPS, _MOST_STEPS = 16, 1024
_SETTLED = 0.05  # nats between two results; at order 4 the finer one's error is then typically a tenth of that


def log_density(
    reversal: Reversal,
    prior_log_prob: Field,
    x: Tensor,
    times: Tensor,
    exact: bool,
    generator: torch.Generator | None,
    order: int = 2,
) -> Tensor:
    """`log h(x)` at the first of the increasing `times`, `(B,)`, given the density at the last. `order` is 2 or 4."""

    def rates(z: Tensor | None, t: Tensor, y: Tensor) -> Tensor:
        velocity, pull = linearise(partial(reversal.velocity, t), y[:, :-1])
        divergence = _exact_divergence(pull, velocity) if z is None else dot(pull(z), z)
        return torch.cat([velocity, divergence], 1)

    def probe() -> Tensor | None:
        """A fresh one each time lets the errors average out along the path."""
        return None if exact else random_signs(x, generator)

    def in_root_of_time(root: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Near the data the velocity can be as large as 1/√t, but in √t the flow is smooth."""
        return torch.ones_like(root), 2 * root * rates(probe(), root * root, y)

    y = torch.nn.functional.pad(x, (0, 1))
    for (t, t_next), dt, (root, root_next) in zip(
        pairwise(times.to(x)), times.diff().to(x), pairwise(times.sqrt().tolist()), strict=True
    ):
        if order == 2:
            y = heun(partial(rates, probe()), t, t_next, dt, y)
        else:
            _, y = runge_kutta(in_root_of_time, (t.sqrt(), y), root_next - root)
        check_finite(y, t)
    return reversal.system.space.extended_log_density(y[:, :-1], prior_log_prob) + y[:, -1]


def until_settled(integrate: Callable[[Tensor, int], Tensor], rows: Tensor, steps: int) -> Tensor:
    """`integrate(rows, steps)`, with those steps doubled for each row until its result stays put.

    So a row's result does not depend on the rows that come with it.
    """
    found, unsettled = integrate(rows, steps), torch.arange(len(rows))
    while len(unsettled) and steps < _MOST_STEPS:
        steps *= 2
        coarse, found[unsettled] = found[unsettled], integrate(rows[unsettled], steps)
        unsettled = unsettled[(found[unsettled] - coarse).abs() > _SETTLED]
    if len(unsettled):
        notify(
            f"Expected log_prob to settle within {_MOST_STEPS} steps, but for {len(unsettled)} rows it still moved by "
            f"over {_SETTLED} nats. Try model.double(), or a larger number as steps=."
        )
    return found


def _exact_divergence(pull: Field, like: Tensor) -> Tensor:
    try:
        return trace_over_basis(lambda e: dot(pull(e), e), like)
    except RuntimeError:  # vmap takes no channels-last layout, and not every layer; a loop takes any
        return sum((dot(pull(e), e) for e in basis(like)), like.new_zeros(()))
