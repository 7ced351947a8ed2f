"""Gives a law's network waves, if its paths gather on something much finer than their spread."""

import math

import torch

from divker_torch.laws.law import Law
from divker_torch.networks import MLP
from divker_torch.training.detail import Detail, draw_waves, find_detail

_PATHS, _MOST_WORK = 8192, 2**25  # the second is in coordinates × steps, and takes about a second
_LOOKED_AT = 1 / 4, 1 / 2, 1  # shares of T
_LEAST_GAIN = 0.0


@torch.no_grad()
def resolve_detail(law: Law, generator: torch.Generator) -> None:
    """The waves are of the whitened state, and do not fade: unlike a forward process, an SDE may sharpen its law."""
    M, found = law.starts.shape[1], list[Detail]()
    if type(law.network) is not MLP or law.network.waves is not None:
        return
    steps = torch.searchsorted(law.times, law.times[-1] * torch.tensor(_LOOKED_AT)).clamp(min=law.layout.first).tolist()
    for n, x in enumerate(law.chain.walk(max(256, min(_PATHS, _MOST_WORK // (M * len(law.times)))), generator)):
        if n in steps:
            seen = law.preconditioner(float(law.times[n]), x).input[:, : law.layout.views * M]
            seen = seen[seen.isfinite().all(1)]
            found += find_detail(seen, list(range(M)), generator)[0]
    print(found)
    if found:
        frequencies = draw_waves(found, seen)
        law.network.add_waves(frequencies, torch.full((len(frequencies),), math.inf))
