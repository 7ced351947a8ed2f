"""A fast step computes what the plain one does, whatever the coefficients' habits; and a net catches it if not."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import random_programs
import torch
from truth import SYSTEMS, gen, normal, run

import divker_torch as dk
from divker_torch.compiler import acceleration, native, operations, safety_net

BASE, F64 = -torch.eye(2, dtype=torch.float64), torch.float64


@pytest.fixture
def no_net(tracing, monkeypatch):
    monkeypatch.setattr(safety_net, "agrees", lambda *_: True)
    monkeypatch.setattr(acceleration.CompilePolicy, "routes", lambda self, *_: ["native", "traced"] * self.allowed)


def routes():
    return {route for known in acceleration._cache.values() for route, step in known.items() if callable(step)}


def assert_as_plain(sde, x0=None, context=None):
    x0 = normal(90, 2, dtype=F64) if x0 is None else x0
    fast, plain = (
        dk.ScoreEstimator(sde, 3.0, 0.1, mode, scheme="expanded")(x0, 0.3, None, gen(), context=context)
        for mode in (True, False)
    )
    torch.testing.assert_close(fast, plain, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_random_programs(seed):
    random_programs.check(seed)


def edited_through_a_view(t, x):
    A = BASE.clone()
    A.diagonal().sub_(0.4)
    return x @ A.T


def one_of_two_copies_edited(t, x):
    slow, fast = BASE[0].clone(), BASE[0].clone()
    fast *= 1.4
    return slow * x + fast * x


def by_columns(t, x):
    out = torch.empty_like(x)
    out[:, 0], out[:, 1] = x[:, 1].sin(), -x[:, 0] * x[:, 1]
    return out


@pytest.mark.parametrize("drift", [edited_through_a_view, one_of_two_copies_edited, by_columns])
def test_edits_in_place_are_kept_and_compiled(drift, no_net):
    assert_as_plain(dk.SDE(drift, 1.0))
    assert routes() == {"native"}


def test_a_tensor_that_outlives_the_call_is_edited_by_the_plain_step_only(no_net):
    scratch = torch.ones(2, dtype=F64)
    assert_as_plain(dk.SDE(lambda t, x: -x, lambda t, x: scratch.fill_(1).add_(t), "diagonal"))
    assert routes() == set()


@pytest.mark.parametrize(
    "wave", [lambda t: torch.tensor([t.cos(), t.sin()]), lambda t: torch.DoubleTensor([t, t]), lambda t: math.sin(t)]
)
def test_a_time_that_is_read_into_a_new_tensor_is_not_frozen(wave, no_net):
    assert_as_plain(dk.SDE(lambda t, x: wave(t) - x, 1.0))


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, label: (label > 0.5).sum(1, keepdim=True) - x,
        lambda t, x, label: torch.cat([x, label], 1)[:, 1:],
        lambda t, x, label: x * (label + 2**53 > 2**53),
    ],
)
def test_whole_numbers_are_not_read_as_floats(drift, no_net):
    assert_as_plain(dk.SDE(drift, 1.0), context=(torch.arange(90) // 70)[:, None])


def test_a_view_with_a_pending_sign(no_net):
    assert_as_plain(dk.SDE(lambda t, x: -x, 1.0), torch.full((90, 1), 1j, dtype=torch.complex128).conj().imag)


def test_indices_and_arrays_may_change_between_calls(no_net):
    box = {"partner": torch.tensor([1, 0]), "rates": np.ones(2)}
    sde = dk.SDE(lambda t, x: x[:, box["partner"]] - torch.as_tensor(box["rates"]) * x, 1.0)
    for change in ("", "box['partner'].fill_(1)", "box['rates'] += 0.4", "box['rates'] = np.ones(2)"):
        exec(change, {"box": box, "np": np})
        assert_as_plain(sde)


def test_new_parameters_need_no_new_step(no_net):
    for rate in (1.0, 2.0):
        assert_as_plain(dk.SDE(lambda t, x, rate=torch.full((2,), rate, dtype=F64): -rate * x, 1.0))  # noqa: B008
    assert len(acceleration._cache) == 1


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["-std=c99", "-std=gnu89", "-ffast-math"])
def test_flags_in_cc_neither_crash_nor_hide_nan(flags, monkeypatch):
    monkeypatch.setenv("CXX", f"{native._compiler()} {flags}")
    program = """
import torch, divker_torch as dk
sde = dk.SDE(lambda t, x: (2 - x).log().clamp(max=1) + 90, 1.0)
try:
    dk.ScoreEstimator(sde, 3.0, compile=True)(torch.zeros(99, 2), 0.1)
except dk.SimulationError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], capture_output=True, text=True)
    assert (done.returncode, "returned NaN" in done.stdout) == (0, True)


@pytest.mark.parametrize("rows", [50, 128, 333])
def test_without_openmp_threads_share_out_the_rows(rows, no_net, monkeypatch):
    monkeypatch.setenv("CXX", f"{native._compiler()} -DNO_THREADS")  # another command, and so a new build
    monkeypatch.setattr(native, "_TUNINGS", ["-fopenmp-simd"])
    monkeypatch.setattr(native.NativeStep, "work_a_thread", 1)
    monkeypatch.setattr(native.NativeStep, "work_a_new_thread", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_as_plain(dk.SDE(lambda t, x: x.sin(), 1.0), normal(rows, 2, dtype=F64))
    assert routes() == {"native"}


def test_the_net_catches_a_small_fault_of_the_compiler(tracing, monkeypatch):
    monkeypatch.setitem(operations._FORMS, "tanh", "F(tanh)({0}) * (real)1.02")
    with pytest.warns(dk.DivkerWarning, match="goes on uncompiled"):
        found = run(SYSTEMS["coupled"], rows=200, compile=True)
    torch.testing.assert_close(found, run(SYSTEMS["coupled"], rows=200, differentiable=True), rtol=0, atol=0)


def test_the_net_looks_at_new_paths_and_in_each_columns_own_units():
    def plain(x):
        return (2 * x,)

    def faulty(x):
        return (2 * x + (x[:, :1] > 990) * torch.tensor([0, 1e-9]),)

    net, x = safety_net.SafetyNet(plain, faulty, 1), torch.arange(1000.0)[:, None] * torch.tensor([1, 1e-12])
    with warnings.catch_warnings(action="error"):
        net.for_new_paths()(x[:500])
    step = net.for_new_paths()
    with pytest.warns(dk.DivkerWarning, match="goes on uncompiled"):
        found = [step(x[500:]), step(x[500:])]
    assert all(torch.equal(result[0], 2 * x[500:]) for result in found)


def test_the_net_allows_for_cancellation():
    x = 1 + torch.rand(50, 1, generator=gen())
    expected, rounded_otherwise = ((x * x - x**2.0000001,), (x * x * 1.0000001 - x**2.0000001,))
    assert safety_net.agrees(rounded_otherwise, expected, lambda x, y: (x * x - y**2.0000001,), [x, x])
