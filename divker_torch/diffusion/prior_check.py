"""Finds out whether the forward paths have missed the prior by T, so that sampling would start in the wrong place."""

import torch
from torch import Tensor

from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import normal_like


def ks_distance(a: Tensor, b: Tensor) -> Tensor:
    """The largest gap between the distribution functions of two samples, for each column."""
    a = a.T.sort().values.contiguous()
    b = b.T.sort().values.contiguous()
    points = torch.cat([a, b], 1)
    below_a, below_b = (torch.searchsorted(sample, points, right=True) / sample.shape[1] for sample in (a, b))
    return (below_a - below_b).abs().amax(1)


class PriorCheck:
    widest_gap = 0.1  # between distribution functions; a smaller miss does not show in samples
    radius_slack = 1.15  # nor does a smaller ratio of radii
    by_chance = 2.4  # over √n: a gap that sampling error all but never gives
    by_chance_in_a_class = 2.0  # the same, on top of the widest gap
    draws = Budget(2**21, 256, 1024)  # for the prior's centre; the tests get four times as many

    @torch.no_grad()
    def fault(
        self, process: ForwardProcess, x0: Tensor, labels: Tensor | None, generator: torch.Generator
    ) -> str | None:
        end = process.endpoints(x0, generator)
        n = self.draws.rows(x0.shape[1])
        # The centre has draws of its own: in many dimensions the others would lean along its sampling error.
        prior, spare = process.sample_prior(x0.new_empty(5 * n, x0.shape[1]), generator).split(4 * n)
        end, prior, spare = map(process.space.canonical, (end, prior, spare))
        centre = spare.median(0).values
        # What is left of the data shows first along their mean and their widest axis.
        widest = torch.linalg.svd(x0[:512] - x0.mean(0), full_matrices=False).Vh[:1]
        axes = torch.cat([(x0.mean(0) - centre)[None], widest, normal_like(x0[:16], generator)]).T
        gap = float(ks_distance(end @ axes, prior @ axes).max())
        radii = (prior - centre).norm(dim=1)
        reached = (end - centre).norm(dim=1)
        is_missed = gap > max(self.widest_gap, self.by_chance / len(end) ** 0.5) or self._differ(reached, radii)
        if labels is not None:  # every class starts from the same prior
            for group in (end[labels == label] for label in labels.unique()):
                own = float(ks_distance(group @ axes, prior @ axes).max())
                if own > self.widest_gap + self.by_chance_in_a_class / len(group) ** 0.5:
                    is_missed = True
                    gap = max(gap, own)
        if not is_missed:
            return None
        return (
            f"Expected the forward paths to reach the prior by T = {process.T:g}, but their distribution functions "
            f"differ by up to {gap:.2f}, and their median radius is {float(reached.median() / radii.median()):.2f} of "
            "the prior's, so samples would be biased. Try a larger T for the process (process.T), or one that forgets "
            "the data and their classes faster. An SDE of your own, with no prior, is right at any T."
        )

    def _differ(self, reached: Tensor, radii: Tensor) -> bool:
        """The radius is sharp in many dimensions, and jumps between modes, so both its size and its rank get slack."""
        shares = radii.new_tensor([0.15, 0.5, 0.85])
        found = reached.quantile(shares)
        low = radii.quantile(shares - self.widest_gap / 2) / self.radius_slack
        high = radii.quantile(shares + self.widest_gap / 2) * self.radius_slack
        return bool(((found < low) | (found > high)).any())
