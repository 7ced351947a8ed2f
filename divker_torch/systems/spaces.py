"""State spaces: where the states of an SDE live.

A new space is one subclass of `StateSpace`, passed as `SDE(..., domain=space)`. States are flat, `(B, M)`, for B paths
of M coordinates, and ν is a sample of the score at them. Every method treats each row on its own.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from divker_torch.errors import DivkerError

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE


class StateSpace:
    """All of ℝᴹ, with the Lebesgue measure. A subclass overrides what differs in its space."""

    cost = 0.0  # what it adds to a step, in plain steps; this decides how soon compiling pays

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> StateSpace:
        """The space, set up for steps of length `dt` from the start points `x0`, which it may refuse.

        The `system` can be evaluated at the few `times`, on the rows of the `sample` of `x0`.
        """
        return self

    def with_parameters(self, event: tuple[int, ...], count: int) -> StateSpace:
        """The space of flat states of that shape, followed by `count` unbounded coordinates, for `context_score`."""
        if type(self) is not StateSpace:
            raise DivkerError(
                f"Expected a domain that supports sensitivities, but got {type(self).__name__}. Try finite differences."
            )
        return self

    # How a step ends.

    def end_step(self, x: Tensor) -> Tensor:
        """Bring back the states that a step has carried out of the space, as by wrapping an angle."""
        return x

    def end_step_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """`end_step(x)`, and score samples of the law of those states. By default ν stays as it is."""
        return self.end_step(x), nu

    # A space may instead let the paths leave it, and map them inside wherever they are looked at.

    def inside(self, x: Tensor) -> Tensor:
        """The states as the coefficients and the user see them."""
        return x

    def inside_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """`inside(x)`, and score samples of the law of those states."""
        return x, nu

    def preimage(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The x for which `inside(x) = y`, and `log det ∂y/∂x` there, `(B,)`."""
        return y, torch.zeros_like(y[:, 0])

    def escape_warning(self, x: Tensor) -> str | None:
        """What to tell the user, if these states show that the paths have left the space in a way that matters."""
        return None

    # What a network sees.

    def network_input(self, x: Tensor, standardised: Tensor) -> Tensor:
        """What a score network is given for the states `x`. `standardised` is what it would get in ℝᴹ."""
        return standardised

    # What a density is measured against.

    def log_density(self, x: Tensor, lebesgue: Tensor) -> Tensor:
        """The log-density at `x` against the space's own measure, `(B,)`, from that against the Lebesgue measure.

        It is −∞ outside the space.
        """
        return lebesgue
