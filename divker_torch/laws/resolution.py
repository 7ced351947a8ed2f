"""Tells whether the paths of a law gather on something much finer than their spread.

Such a law is trained with SOAP. Its network gets no waves: it sees the drift, which is as sharp as the law, and the
slopes of waves would make it a far noisier gain.
"""

import torch

from divker_torch.diffusion.detail import find_detail
from divker_torch.laws.law import Law
from divker_torch.limits import Budget

_PATHS = Budget(2**25, 256, 8192)  # in coordinates × steps; they take about a second
_LOOKED_AT = 1 / 4, 1 / 2, 1  # shares of T


@torch.no_grad()
def has_detail(law: Law, generator: torch.Generator) -> bool:
    M = law.starts.shape[1]
    times = law.times
    steps = torch.searchsorted(times, times[-1] * torch.tensor(_LOOKED_AT)).clamp(min=law.layout.first).tolist()
    paths = _PATHS.rows(M * len(times))
    for n, x in enumerate(law.chain.walk(paths, generator)):
        if n in steps:
            whitened = law.preconditioner(float(times[n]), x).input[:, :M]
            if find_detail(whitened[whitened.isfinite().all(1)], list(range(M)), generator)[0]:
                return True
    return False
