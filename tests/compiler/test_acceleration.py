"""Traced and compiled steps."""

import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch._dynamo.utils import counters
from truth import SYSTEMS, gen, normal, run

import divker_torch as dk
from divker_torch.compiler import acceleration, operations
from divker_torch.systems import recording
from divker_torch.systems.inspection import inspect


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_traced_step_gives_the_same_bits(name, tracing):
    traced = run(SYSTEMS[name], rows=33, M=3)
    assert [callable(known["traced"]) for known in acceleration._cache.values()] == [True]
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
    monkeypatch.setattr(acceleration.CompilePolicy, "trace_after", 1e9)
    expected = run(dk.SDE(lambda t, x: x * -rates[0], 1.0))
    rates[0] = 5.0
    monkeypatch.setattr(acceleration.CompilePolicy, "trace_after", 0)
    torch.testing.assert_close(run(dk.SDE(lambda t, x: x * -1.0, 1.0)), expected)


def routes():
    return [route for known in acceleration._cache.values() for route, step in known.items() if callable(step)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "M", "route"),
    [
        (dk.examples.lorenz96(3.0, 2.0), 6, "native"),
        (dk.examples.cubic(), 1, "native"),
        (dk.examples.ring(), 3, "compiled"),
    ],
)
def test_compiled_equals_eager_and_compiles_once(system, M, route, tracing, monkeypatch):
    if route == "compiled":
        monkeypatch.setattr(operations, "MOVES", set())
    gain = torch.tensor(1.0)
    sde = dk.SDE(lambda t, x: gain * system.drift(t, x), system.diffusion)
    monkeypatch.setattr(acceleration.CompilePolicy, "trace_after", 1e9)
    with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
        run(sde, M=M, compile=True)
        graphs = counters["stats"]["unique_graphs"]
        for options in ({}, {"alpha": 7.0}, {"dt": 0.003}, {"T": 0.1}, {"rows": 777}, {"rows": 6}, {"rows": 1}):
            gain.mul_(0.9)
            torch.testing.assert_close(
                run(sde, M=M, compile=True, **options), run(sde, M=M, compile=False, **options), rtol=1e-4, atol=1e-4
            )
    assert (routes(), counters["stats"]["unique_graphs"]) == ([route], graphs)
    assert not any("_orig_mod" in key for key in dk.ScoreEstimator(sde, compile=True).state_dict())


def layered(*layers):
    network = nn.Sequential(nn.Linear(3, 8), *layers, nn.Linear(8, 3)).double()
    return dk.SDE(lambda t, x: network(x), lambda t, x: 1 + x.norm(dim=1))


NATIVE = {
    "general": lambda: SYSTEMS["general"],
    "indexed": lambda: dk.SDE(lambda t, x: -x[:, [1, 1, -1]] * x.abs() ** 1.5, lambda t, x: 2 + x.tanh(), "diagonal"),
    "kinked layers": lambda: layered(nn.ReLU(), nn.Linear(8, 8), nn.LayerNorm(8), nn.ELU(), nn.LeakyReLU()),
    "smooth layers": lambda: layered(nn.SiLU(), nn.GELU(), nn.Softplus(), nn.Sigmoid(), nn.Softmax(1)),
    "two channels": lambda: dk.SDE(
        lambda t, x: x.flip(1).sin(), lambda t, x: x[..., None].cos().repeat(1, 1, 2), "general"
    ),
}


@pytest.mark.parametrize("name", NATIVE)
def test_a_native_step_is_the_plain_one_to_rounding(name, tracing):
    sde, x0 = NATIVE[name](), normal(70, 3, dtype=torch.float64)
    native, plain = (
        dk.ScoreEstimator(sde, 3.0, 0.01, compile=True, differentiable=plainly, scheme="expanded")(x0, 0.03, -x0, gen())
        for plainly in (False, True)
    )
    assert routes() == ["native"]
    torch.testing.assert_close(native, plain, rtol=1e-9, atol=1e-9)


def test_a_step_with_no_value_that_all_rows_share_is_native_too(tracing):
    x = torch.randn(70, 2, generator=gen())
    accelerate = acceleration.Accelerator("product", True, acceleration.CompilePolicy.of(True), column_major=True)
    net = accelerate(lambda a, b: (a * b,), [x, x.exp()], 2, acceleration.Workload(1, 0))
    assert routes() == ["native"]
    torch.testing.assert_close(net.fast(x, x)[0], x * x)


def test_a_native_step_lets_nan_through_to_be_reported(tracing):
    with pytest.raises(dk.SimulationError, match="drift returned NaN"):
        run(dk.SDE(lambda t, x: (2 - x).log().clamp(max=1) + 90, 1.0), T=0.1, compile=True)


def test_by_default_too_a_missing_compiler_is_named_once(tracing, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(acceleration.CompilePolicy, "native_after", 0)
    sdes = dk.SDE(lambda t, x: -1.5 * x, 1.0), dk.SDE(lambda t, x: -x.tanh(), 1.0)
    with pytest.warns(dk.DivkerWarning, match="no-such-compiler") as seen:
        _ = [run(sde, compile="auto") for sde in sdes]
    assert len(seen) == 1


def test_without_a_compiler_it_warns_once_and_goes_on(tracing, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    sde = dk.SDE(lambda t, x: -1.2345 * x, 1.0)
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        results = [run(sde, compile=True) for _ in range(2)]
    assert len([warning for warning in seen if "could not be compiled" in str(warning.message)]) == 1
    torch.testing.assert_close(results[1], run(sde, compile=False))


def test_short_calls_are_compiled_once_they_add_up_and_a_program_repeats_itself(monkeypatch):
    monkeypatch.setattr(acceleration, "_cache", {})
    sde, programs = dk.examples.cubic(), []
    for _ in range(2):
        acceleration._seconds.clear()
        acceleration._cache.clear()
        programs.append([(run(sde, rows=500, M=1, T=3.0).nu, routes()) for _ in range(4)])
    assert [taken for _, taken in programs[0]] == [[], [], ["native"], ["native"]]
    assert all(torch.equal(first[0], second[0]) for first, second in zip(*programs, strict=True))


@pytest.mark.parametrize("moved", ["torch._functorch.compile_utils", "torch._decomp"])
def test_a_private_module_that_moves_costs_speed_only(moved, tracing, monkeypatch):
    expected = run(SYSTEMS["isotropic"], differentiable=True)
    for ours in ("tracing", "rewrites"):
        monkeypatch.delitem(sys.modules, f"divker_torch.compiler.{ours}", raising=False)
    monkeypatch.setitem(sys.modules, moved, None)
    with pytest.warns(dk.DivkerWarning, match="could not be compiled"):
        torch.testing.assert_close(run(SYSTEMS["isotropic"]), expected)


def test_a_recorder_that_sees_nothing_proves_nothing(tracing, monkeypatch):
    def moved(*_):
        raise AttributeError("_schema")

    expected = run(SYSTEMS["coupled"], M=1)
    monkeypatch.setattr(recording.Recorder, "_record", moved)
    with pytest.warns(dk.DivkerWarning, match="private part of torch"):
        found = inspect(SYSTEMS["coupled"], torch.zeros(1), normal(9, 2), derivatives=2, takes_kinks=True)
    assert not any((found.system.additive, found.system.noise.elementwise, found.traceable))
    with pytest.warns(dk.DivkerWarning, match="private part of torch"):
        torch.testing.assert_close(run(SYSTEMS["coupled"], M=1), expected, rtol=0, atol=0.02)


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
    known["traced"] = lambda *args: args[-3:-1]
    with pytest.warns(dk.DivkerWarning, match="goes on uncompiled"):
        torch.testing.assert_close(run(SYSTEMS["isotropic"]), expected, rtol=0, atol=0)


def test_a_trace_is_checked_on_few_rows(tracing):
    sizes = []
    run(dk.SDE(lambda t, x: sizes.append(x.shape[0]) or -x, 1.0), rows=100)
    assert max(size for size in sizes if isinstance(size, int)) <= 100
