"""Traced and compiled steps."""

import warnings

import numpy as np
import pytest
import torch
from torch._dynamo.utils import counters
from truth import SYSTEMS, run

import divker_torch as dk
from divker_torch.engine import acceleration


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


def test_drifts_that_run_the_same_operations_keep_their_own_steps(tracing):
    def scaled_backward(factor):
        class Scaled(torch.autograd.Function):
            forward = staticmethod(lambda x: x.sin())
            setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
            backward = staticmethod(lambda ctx, w: factor * w * ctx.saved_tensors[0].cos())

        return lambda t, x: Scaled.apply(x)

    chosen = [lambda t, x, k=k: (-x, x - x**3)[k] for k in (0, 1)]
    for drift in (*chosen, scaled_backward(1.0), scaled_backward(1.01)):
        torch.testing.assert_close(
            run(dk.SDE(drift, 1.0)), run(dk.SDE(drift, 1.0), differentiable=True), rtol=0, atol=0
        )
    assert len(acceleration._cache) == 4


def test_a_cached_step_is_checked_when_a_call_takes_it_up(tracing):
    expected = run(SYSTEMS["isotropic"])
    (known,) = acceleration._cache.values()
    known.routes[False] = lambda clock, row, x, nu, bits: (x, nu)
    torch.testing.assert_close(run(SYSTEMS["isotropic"]), expected, rtol=0, atol=0)


def test_a_trace_is_checked_on_few_rows(tracing):
    sizes = []
    run(dk.SDE(lambda t, x: sizes.append(x.shape[0]) or -x, 1.0), rows=100)
    assert max(size for size in sizes if isinstance(size, int)) <= 100
