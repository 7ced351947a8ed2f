"""Stretches the domain of a user's SDE onto all of ℝᴹ, where the SDE follows by Itô's formula.

A row's distance from its bound, in an interval of the length L or with L = ∞, comes from the state u as

    a = c softplus(u) − c softplus(u − L / c)

So u is a logarithm within the *knee* c of a bound, and is linear beyond. The model's tails are normal in u. A long knee
suits log-normal data, and a short one a density that goes right up to its bound, so the data choose it.

Itô's formula divides by `da/du`, which is 0 on a bound that paths may touch. That slope is therefore kept above a floor
which few rows come near.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from divker_torch.diffusion.processes.coordinates import Coordinates
from divker_torch.systems.bounds import Bounds
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.symmetry import Symmetry


class Unbounded(Coordinates):
    """Each buffer is `(M,)`. A column with no bound stays as it is."""

    domain: Bounds
    origin: Tensor  # the bound from which a is measured
    inward: Tensor  # 1 if that is the lower one, -1 if the upper, and 0 if there is none
    length: Tensor  # L, or 0 for ∞
    knee: Tensor
    floor: Tensor

    knees_tried = 9  # from 4 times the data's largest distance down to a quarter of their median one
    normal_kurtosis = 3.3  # with room for chance
    nearest_share = 0.1  # of the rows, whose slope sets the floor
    floor_share = 0.25  # of that slope
    margin_share = 1e-3  # of the floor. Coefficients are taken so far inside, where they have a slope
    rounding = 1e-6  # of a bound; float32 would lose a smaller margin
    far = 1e4  # knees; it stands for infinity, which has no slope

    def __init__(self, domain: Bounds) -> None:
        super().__init__(domain)
        low, high = torch.broadcast_tensors(domain.low.isfinite(), domain.high.isfinite())
        self.has_interval = bool((low & high).any())
        self.has_free = not (low | high).all()
        self.expect("origin", "inward", "length", "knee", "floor")

    def fit(self, rows: Tensor) -> None:
        super().fit(rows)
        rows, (low, high) = rows.double(), self.domain.flat((rows.shape[1],))
        self.origin = low.where(low.isfinite(), high).nan_to_num(0, 0, 0).float()
        self.inward = torch.where(low.isfinite(), 1.0, -high.isfinite().float())
        self.length = (high - low).nan_to_num(0, 0, 0).float()
        distances = torch.minimum(rows - low, high - rows)
        near, median, farthest = _quantiles(distances, (self.nearest_share, 0.5, 1.0), (high - low).clamp(max=1) / 2)
        self.floor = (self.floor_share * near).float()
        shares = torch.linspace(0, 1, self.knees_tried)
        knees = torch.stack([4 * farthest * (median / farthest / 16) ** k for k in shares])
        heaviness = torch.stack([_kurtosis(self._states(rows, knee)) for knee in knees])
        self.knee = knees.gather(0, heaviness.clamp(min=self.normal_kurtosis).argmin(0, keepdim=True))[0].float()
        self.floor = (-self.floor_share * self.knee * (-near / self.knee).expm1()).float()

    def keep(self, symmetry: Symmetry) -> None:
        self.knee = symmetry.pooled(self.knee)
        self.floor = symmetry.pooled(self.floor)

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._states(rows, self.knee.to(rows))

    def rows(self, x: Tensor) -> Tensor:
        low, high = (bound.to(x) for bound in self.domain.flat((x.shape[1],)))
        origin = low.where(low.isfinite(), high).nan_to_num(0, 0, 0)  # in the rows' own precision
        return self._or_free(origin + self.inward.to(x) * self._distance(x), x).clamp(low, high)

    def interior(self, x: Tensor) -> Tensor:
        margin = self._margin(x)
        length = self.length.to(x)
        shrunk = (1 - 2 * margin / length).where(length > 0, 1)
        return self._or_free(self.origin.to(x) + self.inward.to(x) * (margin + shrunk * self._distance(x)), x)

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        near, far = self._depths(x)
        of_rows = (-self.knee.to(x) * (-self._span(x)).expm1()).log() + logsigmoid(near)
        of_rows = of_rows + logsigmoid(-far).where(self.length.to(x) > 0, 0)
        return -self._or_free(of_rows, x.new_zeros(())).sum(1)

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return self.states(rows, None) - x

    def drift(self, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        rows = self.interior(x)
        slope, curvature = self._derivatives(x)
        drift = slope * system.written_drift(t, rows)
        if system.sde.stratonovich:
            return drift
        return drift + curvature * system.noise.variance(system.sigma(t, rows)) / 2

    def diffusion(self, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        sigma = system.sigma(t, self.interior(x))
        slope = self._derivatives(x)[0]
        return sigma * (slope[..., None] if sigma.ndim == 3 else slope)

    def _states(self, rows: Tensor, knee: Tensor) -> Tensor:
        """A row on a bound is moved in by the margin. States rise with the rows, and are 0 in an interval's middle."""
        low, high = (bound.to(rows) for bound in self.domain.flat((rows.shape[1],)))
        depths = [
            (distance.where(~(distance <= 0), self._margin(rows)) / knee).where(bound.isfinite(), 0)
            for bound, distance in ((low, rows - low), (high, high - rows))
        ]
        share = torch.where(self.length.to(rows) > 0, 0.5, 1.0)
        below, above = (share * depth + (-(-depth.where(depth != 0, self.far)).expm1()).log() for depth in depths)
        return self._or_free(below - above, rows)

    def _span(self, like: Tensor) -> Tensor:
        """L / c."""
        return (self.length / self.knee).where(self.length > 0, self.far).to(like)

    def _depths(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The arguments of the two softplus terms; the second is very negative with only one bound."""
        is_interval = self.length.to(x) > 0
        span = self._span(x)
        near = self.inward.to(x) * x + is_interval * span / 2
        return near, near * is_interval - span

    def _distance(self, x: Tensor) -> Tensor:
        near, far = self._depths(x)
        return self.knee.to(x) * (_softplus(near) - _softplus(far) if self.has_interval else _softplus(near))

    def _derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second of u by the row, with the floor."""
        near, far = self._depths(x)
        floor = self.floor.to(x)
        p = near.sigmoid()
        q = far.sigmoid() if self.has_interval else 0.0
        slope = (((p - q) * (self.knee.to(x) / floor)).square() + 1).rsqrt() / floor
        return self._or_free(slope, x.new_ones(())), self.inward.to(x) * (p + q - 1) * slope * slope

    def _margin(self, like: Tensor) -> Tensor:
        return torch.maximum(self.margin_share * self.floor, self.rounding * (self.origin.abs() + self.length)).to(like)

    def _or_free(self, bounded: Tensor, free: Tensor) -> Tensor:
        return torch.where(self.inward.to(free) == 0, free, bounded) if self.has_free else bounded


def _softplus(z: Tensor) -> Tensor:
    """A compiled step with torch's own derivatives of it takes three times as long."""
    p = z.sigmoid()
    finfo = torch.finfo(z.dtype)
    return p * (z - (p + finfo.tiny ** (1 / 3)).log()) - (1 - p) * (-p * (1 - finfo.eps)).log1p()


def _quantiles(distances: Tensor, shares: tuple[float, ...], default: Tensor) -> list[Tensor]:
    """Of each column's finite, positive values."""
    ordered = distances.where((distances > 0) & distances.isfinite(), torch.nan).sort(0).values
    last = (ordered.isfinite().sum(0, keepdim=True) - 1).clamp(min=0)
    found = (ordered.gather(0, (share * last).long())[0] for share in shares)
    return [values.where(values.isfinite(), default) for values in found]


def _kurtosis(u: Tensor) -> Tensor:
    squares = (u - u.nanmean(0)).square()
    return (squares.square().nanmean(0) / squares.nanmean(0).square()).nan_to_num(0)
