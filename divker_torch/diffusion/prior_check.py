"""Finds out whether the forward paths have missed the prior by T, so that sampling would start in the wrong place."""

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.solvers.randomness import normal_like

# A smaller miss than these does not show in samples: of a distribution function, and of the radius as a ratio.
_WIDEST_GAP, _RADIUS_SLACK = 0.1, 1.15
_BY_CHANCE, _BY_CHANCE_IN_A_CLASS = 2.4, 2.0  # over √n: gaps that sampling error all but never gives
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 1024, 256, 2**21  # for the prior's centre; the tests get four times as many


def ks_distance(a: Tensor, b: Tensor) -> Tensor:
    """The largest gap between the distribution functions of two samples, for each column."""
    a = a.T.sort().values.contiguous()
    b = b.T.sort().values.contiguous()
    points = torch.cat([a, b], 1)
    below_a, below_b = (torch.searchsorted(sample, points, right=True) / sample.shape[1] for sample in (a, b))
    return (below_a - below_b).abs().amax(1)


@torch.no_grad()
def prior_fault(process: ForwardProcess, x0: Tensor, labels: Tensor | None, generator: torch.Generator) -> str | None:
    end = process.endpoints(x0, generator)
    n = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _MOST_VALUES // x0.shape[1]))
    # The centre has draws of its own: in many dimensions the others would lean along its sampling error.
    prior, spare = process.sample_prior(x0.new_empty(5 * n, x0.shape[1]), generator).split(4 * n)
    end, prior, spare = map(process.space.canonical, (end, prior, spare))
    centre = spare.median(0).values
    # What is left of the data shows first along their mean and their widest axis.
    widest = torch.linalg.svd(x0[:512] - x0.mean(0), full_matrices=False).Vh[:1]
    axes = torch.cat([(x0.mean(0) - centre)[None], widest, normal_like(x0[:16], generator)]).T
    gap = float(ks_distance(end @ axes, prior @ axes).max())
    # The radius is sharp in many dimensions, and jumps between modes, so both its size and its rank get slack.
    shares = x0.new_tensor([0.15, 0.5, 0.85])
    radii = (prior - centre).norm(dim=1)
    reached = (end - centre).norm(dim=1).quantile(shares)
    low = radii.quantile(shares - _WIDEST_GAP / 2)
    high = radii.quantile(shares + _WIDEST_GAP / 2)
    unreached = gap > max(_WIDEST_GAP, _BY_CHANCE / len(end) ** 0.5) or bool(
        ((reached < low / _RADIUS_SLACK) | (reached > high * _RADIUS_SLACK)).any()
    )
    if labels is not None:  # every class starts from the same prior
        for group in (end[labels == label] for label in labels.unique()):
            if (
                own := float(ks_distance(group @ axes, prior @ axes).max())
            ) > _WIDEST_GAP + _BY_CHANCE_IN_A_CLASS / len(group) ** 0.5:
                unreached = True
                gap = max(gap, own)
    if not unreached:
        return None
    return (
        f"Expected the forward paths to reach the prior by T = {process.T:g}, but their distribution functions differ "
        f"by up to {gap:.2f}, and their median radius is {float(reached[1] / radii.median()):.2f} of the prior's, so "
        "samples would be biased. Try a larger T for the process (process.T), or one that forgets the data and their "
        "classes faster. An SDE of your own, with no prior, is right at any T."
    )
