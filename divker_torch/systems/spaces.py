"""State spaces: where the states of an SDE live.

A new space is one subclass of `StateSpace`, passed as `SDE(..., domain=space)`. States are flat, `(B, M)`, for B paths
of M coordinates, and ν is a sample of the score at them. Every method treats each row on its own, unless it says that
it measures them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import Field, Probe, gradient
from divker_torch.systems.noise import Noise
from divker_torch.systems.units import fixed_normals

if TYPE_CHECKING:
    from divker_torch.systems.bounds import Bounds
    from divker_torch.systems.flat import FlatSDE

Chart = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # (x, ν) in other coordinates


class StateSpace:
    """Its answers are those of ℝᴹ with the Lebesgue measure. A subclass overrides those that differ in its space."""

    cost = 0.0  # what it adds to a step, in plain steps; this decides how soon compiling pays
    ends_steps = False  # whether `end_step` does anything, which a solver other than our own would leave out
    has_walls = False  # that reflect
    is_curved = False  # whether no Gaussian in x is a fair guess at a law, as on a circle
    has_sheets = False  # whether several vectors stand for one state, as q and −q do for a rotation
    is_whole = False  # whether it is all of ℝᴹ
    views = 1  # `embedded` gives this many numbers for each coordinate

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> StateSpace:
        """The space, set up for steps of length `dt` from the start points `x0`, which it may refuse.

        The `system` can be evaluated at the few `times`, on the rows of the `sample` of `x0`.
        """
        return self

    def check_shape(self, event: tuple[int, ...]) -> None:
        """Refuse states of a shape that it does not describe."""

    def flattened(self) -> StateSpace:
        """The same for flat states, whose shape has been checked."""
        return self

    def noise_for(self, written: Noise, M: int) -> Noise:
        """The structure of the `extended` Σ, from that of the user's."""
        return written

    def check_inside(self, x: Tensor, what: str) -> None:
        """Refuse the first row that lies outside. `what` the rows are is for the message, and NaN passes."""

    def with_parameters(self, event: tuple[int, ...], count: int) -> StateSpace:
        """The space of flat states of that shape, followed by `count` unbounded coordinates, for `context_score`."""
        raise DivkerError(
            f"Expected a domain that supports sensitivities, but got {type(self).__name__}. Try finite differences."
        )

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        """`x − y`, the short way round."""
        return x - y

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """The part of the vectors v that lies along the space at its states x."""
        return v

    def lengths(self, spread: Tensor) -> Tensor:
        """A natural length for each coordinate, from their spreads."""
        return spread

    def completed(self, x: Tensor, drawn: Tensor) -> Tensor:
        """The states, with only their `drawn` entries changed so that they lie in the space."""
        return x

    def canonical(self, x: Tensor) -> Tensor:
        """The usual one of the vectors that stand for each state."""
        return x

    def lifted(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """Any one of them, by a fixed coin for each row. Their law in ℝᴹ then has the states' own score."""
        return x, nu

    def log_sheets(self, M: int) -> float:
        """The logarithm of their number."""
        return 0.0

    # Its edges.

    @property
    def plain_bounds(self) -> Bounds | None:
        """Any that the SDE keeps to by itself. They are smoothed over one step."""
        return None

    def walls(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper one of each coordinate; infinite where there is none."""
        return like.new_full((1,), -math.inf), like.new_full((1,), math.inf)

    def nearest_wall(self, x: Tensor) -> Tensor:
        low, high = self.walls(x)
        return torch.where(x - low < high - x, low, high)

    def is_within(self, x: Tensor) -> Tensor:
        """For each coordinate, whether it lies between its walls."""
        low, high = self.walls(x)
        return (x >= low) & (x <= high)

    def circles(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Where the period of each coordinate begins, and its length; 0 for one that does not wrap round."""
        return like.new_zeros(1), like.new_zeros(1)

    def way_round(self, like: Tensor) -> Tensor:
        """How far each coordinate can move before another way leads to the same state; 0 if none ever does."""
        return self.circles(like)[1]

    def images(self, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """In each coordinate, the two points nearest to x that `end_step` takes to y; a missing second is infinite."""
        period = self.circles(x)[1]
        near = torch.where(period > 0, x + self.difference(y, x), y)
        round_the_circle = near + period * torch.where(x > near, 1, -1)
        return near, torch.where(period > 0, round_the_circle, 2 * self.nearest_wall(y) - y)

    # A space may be thinner than ℝᴹ, as a sphere is. Each direction that leaves it has a *radius*, which is 1 on it.

    def codimension(self, M: int) -> int:
        """The number C of radii."""
        return 0

    def log_radii(self, x: Tensor) -> Tensor:
        """`(B, C)`."""
        return x[:, :0]

    def with_log_radii(self, x: Tensor, log_radii: Tensor) -> Tensor:
        """The inverse: the points of ℝᴹ that lie over x."""
        return x

    def on_spheres(self, like: Tensor) -> Tensor:
        """Whether each coordinate belongs to a radius, `(M,)`."""
        return like.new_zeros(like.shape[-1], dtype=torch.bool)

    def without_radii(self) -> StateSpace:
        """The space that the `thickened` states fill."""
        return self

    def thickened(self, x: Tensor, thickness: float) -> Tensor:
        """Each row gets log-normal radii, the same ones in every call."""
        C = self.codimension(x.shape[1])
        return self.with_log_radii(x, thickness * fixed_normals(x.new_empty(len(x), C)))

    def shell_score(self, y: Tensor, score: Field, thickness: float) -> Tensor:
        """The score of the `thickened` states y, from that of the states."""
        return self.extended_score(y, score) - gradient(lambda y: (self.log_radii(y) / thickness).square() / 2, y)

    def thickness(self, x: Tensor) -> float:
        """Measures a spread for the `log_radii` that makes these states about as thick as they are wide."""
        return 1.0

    # How a step ends.

    def end_step(self, x: Tensor) -> Tensor:
        """Bring back the states that a step has carried out of the space, as by wrapping an angle."""
        return x

    def end_step_with_scores(self, system: FlatSDE, t: Tensor, x: Tensor, probe: Probe, *nus: Tensor) -> list[Tensor]:
        """`end_step(x)`, and what becomes of each of the score samples. By default they stay as they are."""
        return [self.end_step(x), *nus]

    def mirrored_noise(self, system: FlatSDE, t: Tensor, x: Tensor, noise: Tensor) -> Tensor:
        """A vector of the noise channels, `(B, K)`, of a step to x, as it looks from `end_step(x)`."""
        return noise

    def gained(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, gain: Field, r: Tensor) -> Tensor:
        """`gain(r)`, for the innovation r of a step to x, as `mirrored_noise` gives that."""
        return gain(r)

    def step_error(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor) -> float:
        """Measures the relative error that `end_step` leaves in the score of paths like x, under steps of `dt`."""
        return 0.0

    # The paths may leave the space, for a step or for good. Wherever they are looked at, they are mapped inside.

    def inside(self, x: Tensor) -> Tensor:
        """The states as the coefficients and the user see them."""
        return x

    def inside_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        """`inside(x)`, and score samples of the law of those states."""
        return x, nu

    def preimage(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """An x for which `inside(x) = y`, and `log det ∂y/∂x` there, `(B,)`."""
        return y, torch.zeros_like(y[:, 0])

    def extended(self, x: Tensor, coefficient: Tensor) -> Tensor:
        """The drift or Σ at x, from its value at `inside(x)`."""
        return coefficient

    def extended_score(self, x: Tensor, score: Field) -> Tensor:
        """The score of the paths in ℝᴹ, from that of the states in the space."""
        return score(x)

    def extended_log_density(self, x: Tensor, log_density: Field) -> Tensor:
        """The same for the log-density, `(B,)`."""
        return log_density(x)

    def check_kept(self, x: Tensor) -> None:
        """Raise if these states show that the paths have left the space in a way that matters."""

    # What a network sees.

    def embedded(self, x: Tensor) -> Tensor:
        """The states as points `(B, views · M)` that are near each other where the states are, in the states' units."""
        return x

    def weights(self, x: Tensor) -> Tensor | None:
        """Any factors on a network's outputs for the `embedded` states, before its views are summed."""
        return None

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Measures the mean and the spread of `embedded(x)`."""
        embedded = self.embedded(x)
        return embedded.mean(0), embedded.std(0)

    def first_guess(self, x: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        """The score of the plainest law with those `moments`."""
        return (mean - x) / spread**2

    def embedded_waves(self, frequencies: Tensor, generator: torch.Generator) -> Tensor:
        """Frequencies of waves in `embedded(x)`, from those that are wanted in x, `(waves, M)`."""
        return frequencies

    # Densities.

    def log_density(self, x: Tensor, value: Tensor) -> Tensor:
        """The log-density `value`, `(B,)`, with −∞ where x lies outside the space."""
        return value

    def log_unit(self, x: Tensor) -> Tensor:
        """A log-density in its own measure, less that in the measure of ℝᴹ summed over the sheets, `(B,)`."""
        return torch.zeros_like(x[:, 0])

    def bump_terms(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        """`(B, P, M)`: terms that add up to the log-densities of P bumps, which are given by two tensors `(P, M)`."""
        z = (x[:, None] - centres) / log_widths.exp()
        return -(z * z / 2 + log_widths + math.log(math.tau) / 2)

    def bump_sample(self, centres: Tensor, log_widths: Tensor, z: Tensor) -> Tensor:
        """One from each, up to `end_step`: from the standard normals z, and any more from torch's global generator."""
        return centres + log_widths.exp() * z

    def unrolled(self, like: Tensor) -> Chart:
        """Coordinates in which the law of states `like` these has a smooth density on all of ℝᴹ.

        Tests of a score that are written for ℝᴹ hold there. Some rows may be left out.
        """
        return lambda x, nu: (x, nu)

    def comparable(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The same for two sets of states that are near each other row by row, and must stay so."""
        chart = self.unrolled(y)
        return chart(x, x)[0], chart(y, y)[0]


class Euclidean(StateSpace):
    is_whole = True

    def with_parameters(self, event: tuple[int, ...], count: int) -> StateSpace:
        return self
