"""Log-densities from the probability flow: along it, `d log h / dt = −div velocity`."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, pairwise

import torch
from torch import Tensor

from divker_torch.diffusion.samplers import Score, check_finite
from divker_torch.errors import SimulationError
from divker_torch.solvers.schemes.split import runge_kutta
from divker_torch.systems.calculus import Field, basis, dot, linearise, random_signs, trace_over_basis

FEWEST_STEPS, _MOST_STEPS = 16, 1024
_SETTLED = 0.05  # nats between two results; at order 4 the finer one's error is then typically a tenth of that


def follow(velocity: Score, x: Tensor, times: Tensor) -> Tensor:
    """The flow from the first of the `times` to the last, in either direction, by steps of order 4."""
    return deque(chain([x], following(velocity, x, times)), maxlen=1)[0]


def following(velocity: Score, x: Tensor, times: Tensor) -> Iterator[Tensor]:
    """The states after each step of `follow`."""

    def in_root_of_time(root: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Near the data the velocity can be as large as 1/√t, but in √t the flow is smooth."""
        return torch.ones_like(root), 2 * root * velocity(root * root, y)

    for t, (root, root_next) in zip(times.to(x), pairwise(float(t) ** 0.5 for t in times), strict=False):
        _, x = runge_kutta(in_root_of_time, (t.sqrt(), x), root_next - root)
        yield check_finite(x, t)


def follow_with_divergence(
    velocity: Score, x: Tensor, times: Tensor, exact: bool, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """The states at the last of the `times`, and the log-density at the first less that at the last, `(B,)`."""

    def rates(t: Tensor, y: Tensor) -> Tensor:
        v, pull = linearise(partial(velocity, t), y[:, :-1])
        if exact:
            return torch.cat([v, _exact_divergence(pull, v)], 1)
        z = random_signs(v, generator)  # a fresh one each time lets the errors average out along the path
        return torch.cat([v, dot(pull(z), z)], 1)

    y = follow(rates, torch.nn.functional.pad(x, (0, 1)), times)
    return y[:, :-1], y[:, -1]


def until_settled(integrate: Callable[[Tensor, int], Tensor], rows: Tensor, steps: int) -> Tensor:
    """`integrate(rows, steps)`, with those steps doubled for each row until its result stays put.

    So a row's result does not depend on the rows that come with it.
    """
    found = integrate(rows, steps)
    unsettled = torch.arange(len(rows))
    while len(unsettled) and steps < _MOST_STEPS:
        steps *= 2
        coarse = found[unsettled]
        found[unsettled] = integrate(rows[unsettled], steps)
        unsettled = unsettled[(found[unsettled] - coarse).abs() > _SETTLED]
    if len(unsettled):
        raise SimulationError(
            f"Expected log_prob to settle within {_MOST_STEPS} steps, but for {len(unsettled)} rows it still moved by "
            f"over {_SETTLED} nats. Try model.double(), or a larger number as steps=."
        )
    return found


def _exact_divergence(pull: Field, like: Tensor) -> Tensor:
    try:
        return trace_over_basis(lambda e: dot(pull(e), e), like)
    except RuntimeError:  # vmap takes no channels-last layout, and not every layer; a loop takes any
        return sum((dot(pull(e), e) for e in basis(like)), like.new_zeros(()))
