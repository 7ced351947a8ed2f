"""Measures an error of the score *relative to the score*, along some directions.

Along each, the score s of the coordinate u is fitted from the states alone, in an orthonormal basis φ that follows the
quantiles of u, so narrow modes and long tails are resolved too: by Stein's identity `E[s φ] = −E[φ']`. For any other
candidate w, the mean of `φ' + φ w` is then the part of `w − s` along φ.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from divker_torch.systems.units import fixed_normals

MOST_AXES = 8  # coordinates that are tested one by one; each further test raises the chance of a false alarm
PATHS_FOR_MIXTURES = 20  # for each coordinate; with fewer, the covariance is too rough to choose directions by
_ITERATIONS = 12


class Marginals:
    """For coordinates `u`, `(n, directions)`, in float64.

    With `taper` the outermost paths count for nothing. With `tails` they get functions of their own.
    """

    # Of the knots, about evenly spaced for a normal law.
    quantiles = (0.005, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995)
    ridge = 1e-3  # neighbouring steps are nearly the same function
    more_evidence = 0.75  # standard errors, where many functions are tested one by one
    tail_sharpness = 3.0  # of the functions that rise beyond the outer knots
    linear_range = 4  # spreads, beyond which the linear function levels off, so that no path rules its mean

    def __init__(self, u: Tensor, taper: bool = False, tails: bool = False) -> None:
        self.spread = u.std(0)
        self.taper = taper
        self.tails = tails
        self.knots = u.sort(0).values[(torch.tensor(self.quantiles) * len(u)).long()].T / self.spread[:, None]
        raw = self._raw(u)[0]
        gram = torch.einsum("ndp,ndq->dpq", raw, raw) / len(u) + self.ridge * torch.eye(raw.shape[2]).to(u)
        self.mixing = torch.linalg.inv(torch.linalg.cholesky_ex(gram)[0])
        slopes = self.basis(u)[1]
        self.coefficients = -slopes.mean(0)
        # Each half is judged by the other's fit, whose sampling error is not its own.
        self.halves = -slopes[0::2].mean(0), -slopes[1::2].mean(0)
        self.norm = (self.halves[0] * self.halves[1]).sum(1).clamp(min=1).sqrt()  # no law of unit variance has less

    def basis(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """φ and φ', `(n, directions, functions)`, in units of the spread of u."""
        phi, slope = (torch.einsum("dqp,ndp->ndq", self.mixing, part) for part in self._raw(u))
        return phi, slope

    def terms(self, u: Tensor, w: Tensor | None = None) -> Tensor:
        """`φ' + φ w` for each path; by default w is the fitted score."""
        phi, slope = self.basis(u)
        w = (phi * self.coefficients).sum(2) if w is None else w * self.spread
        return slope + phi * w[..., None]

    def miss(self, terms: Tensor, significant: float) -> Tensor:
        """For each direction, the relative error. Only the parts that are this many standard errors count."""
        along = self._crossed(terms, [normalize(half, dim=1) for half in self.halves])
        # The score's own direction is one test and the rest are many, so they need more evidence.
        squares = _significant(terms, significant + self.more_evidence).sum(1).maximum(_significant(along, significant))
        return squares.sqrt() / self.norm

    def scale_miss(self, terms: Tensor, significant: float) -> tuple[Tensor, Tensor]:
        """The sharpest test for w being a multiple of the score: how far from 1 that is, and the standard error."""
        ridge = self.ridge * torch.eye(terms.shape[2]).to(terms)
        covariance = torch.einsum("ndp,ndq->dpq", terms, terms) / len(terms) + ridge
        weights = [torch.linalg.solve_ex(covariance, half[..., None])[0][..., 0] for half in self.halves]
        along = self._crossed(terms, weights) / (weights[0] * self.halves[1]).sum(1).clamp(min=1e-30)
        return _significant(along, significant).sqrt(), along.std(0) / len(along) ** 0.5

    def _crossed(self, terms: Tensor, weights: list[Tensor]) -> Tensor:
        return torch.cat([(terms[1::2] * weights[0]).sum(2), (terms[0::2] * weights[1]).sum(2)])

    def _raw(self, u: Tensor) -> tuple[Tensor, Tensor]:
        u = (u / self.spread)[..., None]
        knots = self.knots
        gaps = knots.diff().clamp(min=1e-6)
        widths = gaps[:, 1:].minimum(gaps[:, :-1])
        centred = (u - knots[:, 4:5]) / self.linear_range
        steps = ((u - knots[:, 1:-1]) / widths).tanh()
        phi = torch.cat([torch.ones_like(u), self.linear_range * centred.asinh(), steps], 2)
        slope = torch.cat([torch.zeros_like(u), (1 + centred**2).rsqrt(), (1 - steps**2) / widths], 2)
        if self.tails:  # ramps that begin at the second knot from each end, and level off
            beyond = torch.cat([knots[:, 1:2] - u, u - knots[:, -2:-1]], 2) / gaps[:, [0, -1]]
            rise = (softplus(beyond, self.tail_sharpness) / self.linear_range).tanh()
            along = (self.tail_sharpness * beyond).sigmoid() * u.new_tensor([-1, 1]) / gaps[:, [0, -1]]
            phi = torch.cat([phi, self.linear_range * rise], 2)
            slope = torch.cat([slope, (1 - rise**2) * along], 2)
        if not self.taper:
            return phi, slope
        rise = (knots[:, 2:3] - knots[:, :1]).clamp(min=1e-6)
        fall = (knots[:, -1:] - knots[:, -3:-2]).clamp(min=1e-6)
        low = ((u - knots[:, :1]) / rise).clamp(0, 1)
        high = ((knots[:, -1:] - u) / fall).clamp(0, 1)
        window = low**2 * (3 - 2 * low) * high**2 * (3 - 2 * high)
        return phi * window, slope * window + phi * 6 * (low * (1 - low) / rise - high * (1 - high) / fall)


def _significant(samples: Tensor, errors: float) -> Tensor:
    """The square of the mean, or 0 if it is within that many standard errors."""
    square = samples.mean(0) ** 2
    variance = samples.var(0) / len(samples)
    return torch.where(square > errors**2 * variance, square - variance, 0)


def _leading_directions(rows: Tensor) -> Tensor:
    """About the first two right singular vectors, by subspace iteration."""
    found = fixed_normals(rows.new_empty(rows.shape[1], 2))
    for _ in range(_ITERATIONS):
        found = torch.linalg.qr(rows.T @ (rows @ found))[0]
    return found


def directions(x: Tensor, change: Tensor) -> Tensor:
    """`(M, ·)`: the coordinates, and the mixtures of them, along which `change` is largest for the spread of x."""
    n, M = x.shape
    spread = x.std(0).clamp(min=1e-300)
    u = (x - x.mean(0)) / spread
    change = change / spread
    axes = torch.arange(M, device=x.device)[:, None] == change.square().mean(0).topk(min(M, MOST_AXES)).indices
    if M == 1:
        return axes.to(x) / spread[:, None]
    if n < PATHS_FOR_MIXTURES * M:  # a collective mode that changes more than the rest still stands out
        return torch.cat([axes.to(x), _leading_directions(change)], 1) / spread[:, None]
    variances, vectors = torch.linalg.eigh(u.T @ u / n)
    whitening = vectors / variances.clamp(min=1e-12).sqrt()
    mixtures = whitening @ torch.linalg.eigh((change @ whitening).T @ (change @ whitening))[1][:, -2:]
    return torch.cat([axes.to(x), mixtures, vectors[:, :1]], 1) / spread[:, None]
