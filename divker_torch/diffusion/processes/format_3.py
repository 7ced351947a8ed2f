"""The process that `Custom` was up to format 3. A network that was trained with it gives its scores only with it.

It is never fitted to data: a file fills its tables.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from divker_torch.devices import kept_like
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.coordinates import Coordinates
from divker_torch.diffusion.processes.custom import Custom
from divker_torch.diffusion.processes.on_space import OnSpace
from divker_torch.diffusion.processes.prior import FittedPrior
from divker_torch.formats.origin import ORIGIN, with_origin
from divker_torch.systems.bounds import Bounds
from divker_torch.systems.box import Reflecting
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.spaces import StateSpace

_PREFIX = "model.process."
_RAMP = 4  # the score of local equilibrium has taken over a quarter of a spread beyond the paths


@dataclass(frozen=True)
class _Smoothed(StateSpace):
    """Only the clamp of `bounds`, with given widths ε, `(2, M)`, for paths that walls keep inside."""

    bounds: Bounds
    widths: Tensor

    def inside(self, x: Tensor) -> Tensor:
        for side, width, inward in zip((self.bounds.low, self.bounds.high), self.widths, (1, -1), strict=True):
            bound = kept_like(side, x)
            u = inward * (x - bound.nan_to_num(0, 0, 0))
            x = x + ((u * u + 4 * width * width).sqrt() - u) * (bound.isfinite() * (inward / 2))
        return x


class Format3Custom(OnSpace):
    """A boundary that the SDE does not reach by itself is made to reflect, and the coefficients smoothed at it."""

    sees_flat_states = True
    ranges: Tensor
    prior_root: Tensor
    smoothing: Tensor

    def __init__(self, like: Custom | OnSpace) -> None:
        super().__init__(like.given, like.prior, like.T, like.steps, like.power)
        if bounds := self.given.space.plain_bounds:
            self.space = Reflecting(bounds.low, bounds.high)
            self.coordinates = Coordinates(self.space)
            self.mixture = FittedPrior(self.space)
        self.expect("ranges", "prior_root", "smoothing")

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        guess = super().reference_score(t, x)
        if self.space.ends_steps or len(self.blurs):
            return guess
        # Beyond where the paths go, the score of local equilibrium, 2F/σ², is added.
        low, high = self._at(self.ranges, t)
        spread = self._at(self.spreads, t)
        system = self._given(x)
        below, above = ((_RAMP * beyond / spread).clamp(0, 1) for beyond in (low - x, x - high))
        inward = below * (F := system.F(t, x)).clamp(min=0) + above * F.clamp(max=0)
        return 2 * inward / system.noise.variance(system.sigma(t, x)) + guess

    def _given(self, x: Tensor) -> FlatSDE:
        system = super()._given(x)
        bounds = self.given.space.plain_bounds
        return replace(system, space=_Smoothed(bounds, self.smoothing)) if bounds else system

    def _prior(self) -> Distribution | None:
        if len(self.mixture.logits):
            return None
        return self.prior or MultivariateNormal(self.means[-1], scale_tril=self.prior_root)


def as_saved(process: ForwardProcess, state: Mapping[str, Tensor]) -> ForwardProcess:
    """The process itself; or if the checkpoint with this `state_dict` needs it, its form of format 3, filled."""
    is_custom = isinstance(process, Custom) or type(process) is OnSpace
    if not (is_custom and f"{_PREFIX}ranges" in state):
        return process
    assert isinstance(process, Custom | OnSpace)
    saved = with_origin(Format3Custom(process), getattr(process, ORIGIN))
    saved.load_state_dict({key.removeprefix(_PREFIX): state[key] for key in state if key.startswith(_PREFIX)})
    return saved
