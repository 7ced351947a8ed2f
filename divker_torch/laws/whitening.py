"""The preconditioner of a law's network, from the moments of the SDE's own paths.

The states are brought to coordinates y, and whitened by the paths' mean and covariance at that time:
`u = W (y − mean)`. The network corrects the score `−u` of a Gaussian.

Mostly y is x. Where an invertible Σ depends on x, `y = ∫ Σ⁻¹ dx` along the line from the paths' centre, and the score
is measured as `Σᵀ ∇log h`. That turns `dx = x dB` into Brownian motion, and takes the long tails off others.

The network gets three *views* of a state: u, and x and the drift, both standardised. Near equilibrium the score is a
multiple of the drift.

On circles and spheres, the space's own first guess at the score stands in for −u, and x is seen as the space embeds it.
"""

import torch
from torch import Tensor

from divker_torch.diffusion.preconditioning.moments import Gaussian, covariance_root, inverse_root
from divker_torch.diffusion.preconditioning.preconditioner import Preconditioner
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.spaces import StateSpace

_NODES = ((0.1127017, 5 / 18), (0.5, 8 / 18), (0.8872983, 5 / 18))  # Gauss-Legendre on [0, 1]
_RIDGE = 1e-12  # only against rounding: a law from a point is truly thin at first
_LEAST_DRIFT_SPREAD = 1e-3  # of its mean, so that a constant drift does not show its rounding


def views_in(space: StateSpace) -> int:
    return 2 + space.views


def measure(system: FlatSDE, t: Tensor, x: Tensor, by_noise: bool) -> Tensor:
    """The moments of these states, `(·, M)`: the mean and spread of x and of the drift, the mean of y, and W⁻¹."""
    centre, spread = system.space.moments(x)
    M = x.shape[1]
    y, drift = _coordinates(system, t, x, centre[:M], by_noise)
    drift_spread = drift.std(0) + _LEAST_DRIFT_SPREAD * drift.mean(0).abs()
    rows = centre[:M], spread[:M], drift.mean(0), torch.where(drift_spread > 0, drift_spread, 1)
    if system.space.is_curved:  # the means of further views take the place of that of y
        further = centre[M:] if len(centre) > M else centre
        return torch.cat([torch.stack(rows), further.view(-1, M), spread[:M].where(spread[:M] > 0, torch.nan).diag()])
    return torch.cat([torch.stack([*rows, y.mean(0)]), covariance_root(y, _RIDGE)])


def inverted(table: Tensor) -> Tensor:
    """Results of `measure`, with W in place of W⁻¹."""
    M = table.shape[-1]
    return torch.cat([table[..., :-M, :], inverse_root(table[..., -M:, :])], -2)


def whitening(
    system: FlatSDE, moments: Tensor, by_noise: bool, progress: Tensor, t: Tensor, x: Tensor
) -> Preconditioner:
    """At the states x, from the `inverted` moments at their time."""
    centre, spread, drift_centre, drift_spread, *means = moments[: -x.shape[1]].unbind()
    W = moments[-x.shape[1] :]
    y, drift = _coordinates(system, t, x, centre, by_noise)
    if (space := system.space).is_curved:
        centres = torch.cat([centre, *means][: space.views])
        spreads = spread.repeat(space.views)
        u = -spread * space.first_guess(x, centres, spreads)
        position = (space.embedded(x) - centres) / spreads
    else:
        u = Gaussian(means[0], W).whiten(y)
        position = (x - centre) / spread
    seen = torch.cat([u, position, (drift - drift_centre) / drift_spread], 1)
    if (weights := space.weights(x)) is not None:
        seen = torch.cat([seen, weights], 1)
    return Preconditioner(seen, progress.expand(x.shape[0]), W, system.noise, system.sigma(t, x), by_noise, -u)


def _coordinates(system: FlatSDE, t: Tensor, x: Tensor, centre: Tensor, by_noise: bool) -> tuple[Tensor, Tensor]:
    """y, and the drift in the same units."""
    offset = x - centre
    drift = system.written_drift(t, x)
    noise = system.noise
    if (weights := system.space.weights(x)) is not None:  # so that it ignores a quaternion's sign
        drift = drift * weights[:, : x.shape[1]]
    if not by_noise:
        return offset, drift
    parts = [weight * noise.solve(system.sigma(t, centre + node * offset), offset) for node, weight in _NODES]
    return parts[0] + parts[1] + parts[2], noise.solve(system.sigma(t, x), drift)
