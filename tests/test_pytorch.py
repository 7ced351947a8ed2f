"""The estimator among PyTorch's modes, layers and compiler."""

import copy
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch._dynamo.utils import counters
from torch.utils._python_dispatch import TorchDispatchMode
from truth import SYSTEMS, assert_mean, drift, gen, isotropic, normal

import divker_torch as dk
from divker_torch.estimator import acceleration
from divker_torch.estimator.erfinv import fusable_erfinv
from divker_torch.estimator.randomness import NoiseStream, increment, probe


def run(sde, alpha=3.0, rows=8, M=2, T=0.03, dt=0.01, **options):
    x0 = normal(rows, M)
    return dk.ScoreEstimator(sde, alpha, dt, **options)(x0, T, -x0, gen())


@pytest.fixture
def tracing(monkeypatch):
    """Trace at once, from an empty cache."""
    monkeypatch.setattr(acceleration, "_TRACE_AFTER", 0)
    monkeypatch.setattr(acceleration, "_cache", type(acceleration._cache)())
    monkeypatch.setattr(acceleration, "_warned", set())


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


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Dropout(0.5), "dropout"),
        (nn.BatchNorm1d(2), "BatchNorm"),
        (lambda x: x - x.mean(0), "other paths"),
        (lambda x: torch.cdist(x, torch.eye(2)), "cdist"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "NumPy"),
        (lambda x: x.detach().sin(), "detach"),
        (lambda x: x.mul_(2), "leaves x unchanged"),
    ],
)
def test_unsound_coefficients_are_refused_with_the_cause(layer, message):
    with pytest.raises(dk.DivkerError, match=message):
        run(dk.SDE(lambda t, x: layer(x), 1.0))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (nn.ReLU(), "relu"),
        (torch.abs, "abs"),
        (lambda x: x.clamp(-1, 1), "clamp"),
        (lambda x: torch.where(x > 0, x, 0), "where"),
        (lambda x: x * (x > 0), "comparison"),
    ],
)
def test_kinks_are_named(function, name):
    with pytest.warns(dk.KinkWarning, match=f"drift.*{name}"), torch.inference_mode():
        run(dk.SDE(lambda t, x: function(x), 1.0))
    with pytest.warns(dk.KinkWarning, match=f"diffusion.*{name}"):
        run(dk.SDE(drift, lambda t, x: 9 + function(x), "diagonal"))


def test_kinks_in_time_or_in_parameters_are_harmless():
    rate = torch.tensor(-2.0)
    with warnings.catch_warnings(action="error", category=dk.KinkWarning):
        run(dk.SDE(lambda t, x: -rate.abs() * t.clamp(min=0.01) * nn.functional.softplus(x), 1.0))


def test_gradients_are_opt_in_and_match_finite_differences():
    x0 = normal(6, 2, dtype=torch.float64)

    def nu(theta, **options):
        sde = dk.SDE(lambda t, x: -theta[0] * x**3, lambda t, x: 1 + theta[1] * x.sin(), "diagonal")
        return dk.ScoreEstimator(sde, 2.0, 0.01, **options)(x0, 0.03, -x0, gen()).nu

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


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_traced_step_gives_the_same_bits(name, tracing):
    traced = run(SYSTEMS[name], rows=33, M=3)
    assert [callable(known.routes[False]) for known in acceleration._cache.values()] == [True]
    torch.testing.assert_close(traced, run(SYSTEMS[name], rows=33, M=3, differentiable=True), rtol=0, atol=0)


def test_a_changed_closure_is_never_served_a_stale_trace(tracing):
    box = {"number": 1.0, "tensor": torch.ones(()), "list": [1.0, 2.0], "array": np.ones(2, np.float32)}

    def changing(t, x):
        return -box["number"] * box["tensor"] * torch.tensor(box["list"]) * torch.from_numpy(box["array"]) * x**3

    changes = [
        lambda: None,
        lambda: box.update(number=0.5),
        lambda: box["tensor"].mul_(0.5),
        lambda: box["array"].fill(2),
    ]
    for change in [*changes, lambda: box.update(tensor=torch.tensor(0.1)), lambda: box.update(list=[3.0, 1.0])]:
        change()
        torch.testing.assert_close(run(dk.SDE(changing, 1.0)), run(dk.SDE(changing, 1.0), differentiable=True))


def test_a_trace_is_made_from_the_function_at_hand_not_from_an_earlier_twin(tracing, monkeypatch):
    rates = [1.0]
    monkeypatch.setattr(acceleration, "_TRACE_AFTER", 1e9)
    expected = run(dk.SDE(lambda t, x: x * -rates[0], 1.0))
    rates[0] = 5.0
    monkeypatch.setattr(acceleration, "_TRACE_AFTER", 0)
    torch.testing.assert_close(run(dk.SDE(lambda t, x: x * -1.0, 1.0)), expected)


@pytest.mark.parametrize(("system", "M"), [(dk.examples.lorenz96(3.0, 2.0), 6), (dk.examples.cubic(), 1)])
def test_compiled_equals_eager_and_compiles_once(system, M):
    gain = torch.tensor(1.0)
    sde = dk.SDE(lambda t, x: gain * system.drift(t, x), system.diffusion)
    with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
        run(sde, M=M, compile=True)
        graphs = counters["stats"]["unique_graphs"]
        for options in ({}, {"alpha": 7.0}, {"dt": 0.003}, {"T": 0.1}, {"rows": 777}, {"rows": 6}, {"rows": 1}):
            gain.mul_(0.9)
            torch.testing.assert_close(
                run(sde, M=M, compile=True, **options), run(sde, M=M, compile=False, **options), rtol=1e-4, atol=1e-4
            )
    assert counters["stats"]["unique_graphs"] == graphs > 0
    assert not any("_orig_mod" in key for key in dk.ScoreEstimator(sde, compile=True).state_dict())


def test_without_a_compiler_it_warns_once_and_goes_on(tracing):
    sde = dk.SDE(lambda t, x: -1.2345 * x, 1.0)
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        results = [run(sde, compile=True) for _ in range(2)]
    assert len([warning for warning in seen if "could not be compiled" in str(warning.message)]) == 1
    torch.testing.assert_close(results[1], run(sde, compile=False))


def test_a_short_job_is_not_compiled(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *args, **kwargs: pytest.fail("compiled"))
    assert run(dk.examples.cubic(), rows=5000, M=1, T=0.5).nu.isfinite().all()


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
    assert torch.equal(fusable_erfinv(u.double()), u.double().erfinv())


def test_chunks_get_different_noise_and_pairs_get_opposite_noise():
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), 1.0, 0.1, chunk_size=4)
    x0 = torch.arange(7.0)[:, None]
    x = estimator(x0, 0.3, generator=gen(), antithetic=True).x
    torch.testing.assert_close(x[:7] + x[7:], 2 * x0)
    assert len((x[:7] - x0).round(decimals=4).unique()) == 7


def test_an_estimator_can_be_copied():
    estimator, x0 = dk.ScoreEstimator(SYSTEMS["isotropic"], 1.0, 0.01), normal(4, 2)
    torch.testing.assert_close(estimator(x0, 0.02, None, gen()), copy.deepcopy(estimator)(x0, 0.02, None, gen()))


def test_importing_the_package_loads_no_heavy_library():
    heavy = "{'lightning', 'hydra', 'pandas', 'matplotlib', 'sklearn'}"
    code = f"import sys, divker_torch; print(sorted({heavy} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == "[]"
    )
