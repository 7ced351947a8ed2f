import gc
import os
from functools import partial
from itertools import pairwise

# The suite runs one worker a core, and so do the commands that it starts.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
# The workers keep freed memory, rather than fault each large tensor in anew.
os.environ["MALLOC_MMAP_THRESHOLD_"] = os.environ["MALLOC_TRIM_THRESHOLD_"] = str(2**28)

import pytest
import torch
from cachetools import LRUCache
from hypothesis import settings

from divker_torch.compiler import acceleration
from divker_torch.diffusion import samplers
from divker_torch.systems.calculus import dot, linearise, random_signs

gc.set_threshold(50_000)  # as the training command does
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _start_afresh():
    torch.manual_seed(0)
    acceleration._seconds.clear()  # or a test's route would depend on those before it


@pytest.fixture
def g():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def tracing(monkeypatch):
    """Trace at once, from an empty cache."""
    monkeypatch.setattr(acceleration.CompilePolicy, "trace_after", 0)
    monkeypatch.setattr(acceleration.CompilePolicy, "native_after", 1e9)
    monkeypatch.setattr(acceleration, "_cache", LRUCache(acceleration._cache.maxsize))
    monkeypatch.setattr(acceleration, "_warned", set())


@pytest.fixture
def heun(monkeypatch):
    """The released files' densities were recorded with Heun's steps, and one probe for each."""

    def follow(velocity, x, times, exact, generator):
        def rates(z, t, y):
            v, pull = linearise(partial(velocity, t), y[:, :-1])
            probes = torch.eye(x.shape[1])[:, None].expand(-1, len(x), -1) if exact else [z]
            return torch.cat([v, sum(dot(pull(e), e) for e in probes)], 1)

        y = torch.nn.functional.pad(x, (0, 1))
        for (t, t_next), dt in zip(pairwise(times.to(x)), times.diff().to(x), strict=True):
            y = samplers.heun(partial(rates, None if exact else random_signs(x, generator)), t, t_next, dt, y)
        return y[:, :-1], y[:, -1]

    monkeypatch.setattr("divker_torch.diffusion.flow.follow_with_divergence", follow)
