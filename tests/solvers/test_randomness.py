"""The noise stream."""

import pytest
import torch
from scipy import special, stats
from truth import assert_mean

from divker_torch.compiler.erfinv import fusable_erfinv
from divker_torch.solvers.randomness import NoiseStream, increment, probe


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_noise_is_normal_and_independent_of_the_probes(dtype):
    stream = iter(NoiseStream(0, 50_001, 3, dtype, torch.device("cpu"), column_major=True))
    bits, later = next(stream), next(stream)
    b, later = (increment(words, torch.ones((), dtype=dtype)).flatten() for words in (bits, later))
    z = probe(bits, b).flatten()
    assert stats.kstest(b, "norm").pvalue > 1e-3
    assert_mean(torch.stack([z, z * b, z * b * b, b * b - 1, b**4 - 3, b * later, b * b.roll(1)], 1))


def test_the_compiled_erfinv_is_right_out_to_the_tails():
    u = torch.cat([torch.linspace(-0.999, 0.999, 10_000), 1 - 2 ** -torch.arange(1.0, 25)])
    torch.testing.assert_close(fusable_erfinv(u).double(), u.double().erfinv(), rtol=1e-6, atol=0)
    u = torch.cat([u.double(), 1 - 2 ** -torch.arange(25.0, 54).double()])
    torch.testing.assert_close(fusable_erfinv(u), torch.from_numpy(special.erfinv(u.numpy())), rtol=1e-14, atol=1e-15)
