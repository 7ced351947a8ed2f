"""The functions that a native step brings along, where the C library has no vector forms."""

import math

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from divker_torch.compiler import native

NAMES = "exp", "expm1", "tanh", "sinh", "cosh", "log", "log1p", "sin", "cos", "tan"


@pytest.fixture(scope="module", params=[torch.float32, torch.float64])
def functions(request):
    """A dtype, and a step that returns each function of its argument."""
    trial = torch.ones(23, 1, dtype=request.param)
    module = make_fx(lambda x: tuple(getattr(x, name)() for name in NAMES))(trial)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CXX", f"{native._compiler()} -D__clang__")
        patch.setattr(native, "_TUNINGS", ["-fopenmp-simd"])
        step = native.NativeStep(module, [trial], 1)
    return request.param, lambda x: dict(zip(NAMES, step(x[:, None]), strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_it_is_right_to_a_few_bits_at_every_size(functions, name):
    dtype, step = functions
    limits = torch.finfo(dtype)
    uniform = torch.rand(3, 50_000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    largest = 1e6 if name in ("sin", "cos", "tan") else limits.max
    sizes = torch.lerp(*torch.tensor([limits.tiny * limits.eps, largest], dtype=torch.float64).log(), uniform[0]).exp()
    x = torch.cat([sizes, 4 * uniform[1], 1.2 * math.log(limits.max) * uniform[2]]).to(dtype)
    x = torch.cat([x, -x])
    with np.errstate(all="ignore"):
        exact = torch.from_numpy(getattr(np, name)(x.double().numpy())).to(dtype)
    torch.testing.assert_close(step(x)[name][:, 0], exact, rtol=6 * limits.eps, atol=limits.tiny, equal_nan=True)


@pytest.mark.parametrize("name", NAMES)
def test_the_edges_are_as_in_torch(functions, name):
    dtype, step = functions
    x = torch.tensor([0, 1, -1, -2, math.inf, -math.inf, math.nan], dtype=dtype)
    limits = torch.finfo(dtype)
    torch.testing.assert_close(step(x)[name][:, 0], getattr(x, name)(), rtol=6 * limits.eps, atol=0, equal_nan=True)


def test_a_wave_stays_bounded_where_its_phase_is_lost(functions):
    dtype, step = functions
    found = step(torch.logspace(6, 38, 1000, dtype=dtype))
    assert max(found["sin"].abs().max(), found["cos"].abs().max()) <= 1
