"""The estimator among PyTorch's modes, layers and compiler."""

import copy
import math
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from truth import SYSTEMS, gen, isotropic, normal, run

import divker_torch as dk


@pytest.mark.parametrize("options", [{}, {"scheme": "exact"}, {"solver": "torchsde"}, {"alpha": "auto", "rows": 40}])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_the_same_scores_in_every_mode(mode, options):
    def build():
        weights = normal(2, 2)
        return dk.SDE(lambda t, x: (x @ weights).sin(), isotropic)

    expected = run(build(), **options)
    with mode():
        torch.testing.assert_close(run(build(), **options), expected, rtol=0, atol=0)


def test_a_constant_sigma_and_a_constant_drift_have_zero_derivatives():
    x0 = normal(8, 2)
    for diffusion in (1.5, lambda t, x: 1.5, lambda t, x: torch.full((len(x),), 1.5), lambda t, x: 1.5 + 0 * x[:, :1]):
        torch.testing.assert_close(run(dk.SDE(lambda t, x: torch.ones_like(x), diffusion), 0.0).nu, -x0)


def test_in_place_fills_and_branches_on_values_work(tracing):
    def awkward(t, x):
        out = torch.zeros_like(x)
        out[:, 0], out[:, 1] = x[:, 1].sin(), -(x[:, 0] ** 3)
        return out * math.exp(-t) if t < 1 and x.max() < 100 else out

    def plain(t, x):
        return torch.stack([x[:, 1].sin(), -(x[:, 0] ** 3)], 1) * torch.exp(-t)

    for options in ({}, {"scheme": "exact"}, {"traces": "exact"}):
        torch.testing.assert_close(run(dk.SDE(awkward, isotropic), **options), run(dk.SDE(plain, isotropic), **options))
    with pytest.warns(dk.DivkerWarning, match="reads a tensor's value"):
        run(dk.SDE(awkward, isotropic), compile=True)


def test_attention_works():
    layer = nn.MultiheadAttention(2, 1, batch_first=True).eval()

    def by_hand(t, x):
        q, k, v = nn.functional.linear(x.view(-1, 2, 2), layer.in_proj_weight, layer.in_proj_bias).chunk(3, -1)
        return layer.out_proj((q @ k.mT / 2**0.5).softmax(-1) @ v).flatten(1)

    def fused(t, x):
        tokens = x.view(-1, 2, 2)
        return layer(tokens, tokens, tokens, need_weights=False)[0].flatten(1)

    torch.testing.assert_close(run(dk.SDE(fused, 1.0), M=4), run(dk.SDE(by_hand, 1.0), M=4))


def test_gradients_are_opt_in_and_match_finite_differences():
    x0 = normal(6, 2, dtype=torch.float64)

    def nu(theta, **options):
        sde = dk.SDE(lambda t, x: -theta[0] * x**3, lambda t, x: 1 + theta[1] * x.sin(), "diagonal")
        return dk.ScoreEstimator(sde, 2.0, 0.01, **{"scheme": "expanded"} | options)(x0, 0.03, -x0, gen()).nu

    theta = torch.tensor([0.5, 0.3], dtype=torch.float64, requires_grad=True)
    assert not nu(theta).requires_grad
    assert torch.autograd.gradcheck(lambda theta: nu(theta, differentiable=True), theta)


def test_work_a_step_does_not_grow_with_the_dimension_and_no_matrix_is_built():
    class Watch(TorchDispatchMode):
        calls, largest = 0, 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.calls += 1
            self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    def watch(M, steps):
        with Watch() as seen:
            run(SYSTEMS["coupled"], M=M, T=0.01 * steps, differentiable=True)
        return seen

    small, large = (watch(M, 4).calls - watch(M, 2).calls for M in (50, 1000))
    assert small == large
    assert watch(2000, 2).largest < 2000 * 2000 / 10


def test_memory_does_not_grow_with_the_steps():
    """No state is kept once the loop has passed it."""
    import weakref

    states, alive = [], []

    def alpha(t, x):
        states.append(weakref.ref(x))
        alive.append(sum(state() is not None for state in states))
        return 1.0 + 0 * float(t)

    run(SYSTEMS["isotropic"], alpha, T=0.5)
    assert len(alive) > 50
    assert max(alive) <= 4


def test_chunks_get_different_noise_and_pairs_get_opposite_noise():
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), 1.0, 0.1, chunk_size=4, scheme="expanded")
    x0 = torch.arange(7.0)[:, None]
    x = estimator(x0, 0.3, generator=gen(), antithetic=True).x
    torch.testing.assert_close(x[:7] + x[7:], 2 * x0)
    assert len((x[:7] - x0).round(decimals=4).unique()) == 7


def test_an_estimator_can_be_copied():
    estimator, x0 = dk.ScoreEstimator(SYSTEMS["isotropic"], 1.0, 0.01, scheme="expanded"), normal(4, 2)
    torch.testing.assert_close(estimator(x0, 0.02, None, gen()), copy.deepcopy(estimator)(x0, 0.02, None, gen()))


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'lightning', 'hydra', 'pandas', 'matplotlib', 'sklearn'}"
    code = f"import sys, divker_torch; print(sorted({heavy} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )
