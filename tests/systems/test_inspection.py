"""Checks on a user's coefficients, and the shortcuts that they allow."""

import threading

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from truth import assert_mean, drift, gen, normal, run, stein_terms

import divker_torch as dk
from divker_torch.systems.inspection import inspect
from divker_torch.systems.kernels import differentiable_kernels

MU = torch.cat([torch.zeros(500, 1), torch.ones(500, 1)])  # the first rows are all alike


def force_of(energy):
    return lambda x: -torch.func.grad(lambda y: energy(y).sum())(x)


def bumped_late(x):
    out = -x
    out[700:] += 1
    return out


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Dropout(0.5), "dropout"),
        (nn.BatchNorm1d(2), "BatchNorm"),
        (lambda x: x - x.mean(0), "other paths"),
        (lambda x: x - x.detach().mean().item(), "detach"),
        (lambda x: x / len(x), "context="),
        (lambda x: MU - x, "context="),
        (lambda x: MU[: len(x)] - x, "context="),
        (lambda x: MU[-len(x) :] - x, "context="),
        (lambda x: torch.as_tensor(MU.numpy()[: len(x)]) - x, "context="),
        (lambda x: x * (torch.arange(len(x)) > 99)[:, None], "context="),
        (bumped_late, "context="),
        (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "NumPy"),
        (lambda x: x.detach().sin(), "detach"),
        (lambda x: x.mul_(2), "leaves x unchanged"),
        (lambda x: torch.autograd.grad(x.requires_grad_().cos().sum(), x)[0], "add create_graph=True"),
    ],
)
def test_unsound_coefficients_are_refused_with_the_cause(layer, message):
    with pytest.raises(dk.DivkerError, match=message):
        run(dk.SDE(lambda t, x: layer(x), 1.0), rows=1000)


def test_rows_mixed_up_only_later_are_refused_too():
    for late in (lambda t, x: t * MU[: len(x)] - x, lambda t, x: -x if t < 0.015 else x.roll(1, 0)):
        with pytest.raises(dk.DivkerError, match="paths"):
            run(dk.SDE(late, 1.0), rows=1000)


def test_values_that_are_alike_on_every_row_are_no_trouble():
    ones = torch.ones(2000, 1)
    torch.testing.assert_close(
        run(dk.SDE(lambda t, x: ones[: len(x)] * torch.ones(2).repeat(len(x), 1) - x, 1.0)),
        run(dk.SDE(lambda t, x: 1 - x, 1.0)),
    )


@pytest.mark.parametrize(
    ("diffusion", "additive", "elementwise"),
    [
        (lambda t, x: torch.ones_like(x) * t.exp(), True, True),
        (lambda t, x: torch.ones_like(x) * np.exp(float(t)), True, True),
        (lambda t, x: (1 + t * x * x).sqrt(), False, True),
        (lambda t, x: torch.ones_like(x) if t < 0.25 else 1 + x * x, False, True),
        (lambda t, x: torch.ones_like(x) if t.tolist() != 0.375 else 2 + x.flip(1).sin(), False, False),
        (lambda t, x: torch.ones_like(x) if x.abs().max() < 50 else 1 + x * x, False, False),
        (lambda t, x: 2 + t * x.flip(1).tanh(), False, False),
        (lambda t, x: 2 + torch.exp(-((x.roll(1, 1) - 40) ** 2)) + 0 * x, False, False),
        (lambda t, x: (2 + x.sin()).index_copy_(1, torch.tensor([0]), 2 + x[:, 1:].cos()), False, False),
    ],
)
def test_shortcuts_are_taken_only_where_they_are_proved(diffusion, additive, elementwise):
    system = inspect(dk.SDE(drift, diffusion, "diagonal"), torch.arange(8) / 8, normal(9, 2), derivatives=2).system
    assert (system.additive, system.noise.elementwise) == (additive, elementwise)


def test_a_branch_on_t_is_one_sde_with_its_where_spelling_for_samplers_and_langevin_too():
    def branching(t, x):
        return torch.ones_like(x) if t > 0.5 or t < 0.2 else 2 + x.flip(1).sin()

    def selecting(t, x):
        return torch.where((t > 0.5) | (t < 0.2), 1.0, 2 + x.flip(1).sin())

    def results(sigma):
        sde, process = dk.SDE(drift, sigma, "diagonal"), dk.processes.Langevin(lambda x: -x * x, sigma, "diagonal")
        process.fit(normal(9, 2), gen())
        sampled = dk.samplers.ProbabilityFlow()(
            dk.SDE(lambda t, x: -x, sigma, "diagonal"), lambda t, x: -x, normal(9, 2), torch.linspace(0, 1, 41)
        )
        return run(sde, T=0.4), sampled, process.drift(torch.tensor(0.3), normal(9, 2))

    torch.testing.assert_close(results(branching), results(selecting))


KINKS = {
    "relu": nn.ReLU(),
    "abs": torch.abs,
    "clamp": lambda x: x.clamp(-1, 1),
    "where": lambda x: torch.where(x > 0.3, x - 0.3, 0),
    "comparison": lambda x: x * (x > 0),
    "huber_loss_backward": force_of(lambda y: F.huber_loss(y, torch.zeros_like(y), reduction="none", delta=0.5)),
    "smooth_l1_loss_backward": force_of(lambda y: F.smooth_l1_loss(y, torch.zeros_like(y), reduction="none")),
    "elu_backward": force_of(F.elu),
    "threshold_backward": force_of(lambda y: y.relu() ** 2 / 2),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_right_in_the_drift_and_rounded_or_refused_in_the_diffusion(name):
    x0, sde = normal(20_000, 1), dk.SDE(lambda t, x: 3 * KINKS[name](x) - 3 * x, lambda t, x: 1 + 0.3 * x.sin())
    assert_mean(stein_terms(*dk.ScoreEstimator(sde, 5.0, 0.005, scheme="expanded")(x0, 0.2, -x0, gen())))
    sde = dk.SDE(drift, lambda t, x: 2 + KINKS[name](x) / 2, "diagonal")
    estimator = dk.ScoreEstimator(sde, 5.0, 0.01)
    if name in ("relu", "abs", "clamp"):
        assert_mean(stein_terms(*estimator(x0, 0.1, -x0, gen())))
    else:
        with pytest.raises(dk.SimulationError, match=f"diffusion.*{name}"), torch.inference_mode():
            estimator(x0, 0.1, -x0, gen())


@pytest.mark.parametrize(
    "jump",
    [torch.sign, torch.floor, lambda x: torch.where(x > 0.2, 1.0, 0.5) - x, force_of(torch.abs), force_of(F.relu)],
)
def test_a_jump_is_refused_just_where_paths_meet_it(jump):
    with pytest.raises(dk.SimulationError, match="no jump in the drift"):
        run(dk.SDE(lambda t, x: jump(x), 1.0))
    with pytest.raises(dk.SimulationError, match="no jump in the diffusion"):
        run(dk.SDE(drift, lambda t, x: 9 + jump(x), "diagonal"))
    assert run(dk.SDE(lambda t, x: jump(x / 100 + 0.6), 1.0)).nu.isfinite().all()


def test_a_jump_that_few_paths_meet_is_refused():
    with pytest.raises(dk.SimulationError, match="no jump in the drift"):
        dk.ScoreEstimator(dk.SDE(lambda t, x: -5.0 * (x > 3.5), 1.0), 3.0, 0.1)(
            torch.zeros(50_000, 1), 1.0, None, gen()
        )


@pytest.mark.parametrize(
    "smooth",
    [
        lambda t, x: torch.tensor(-2.0).abs() * t.clamp(min=0.01) * F.softplus(x),
        lambda t, x: force_of(lambda y: (y - 5).norm(dim=1).sin())(x),
        lambda t, x: F.elu(x),
    ],
)
def test_what_is_smooth_in_x_passes(smooth):
    assert run(dk.SDE(drift, lambda t, x: 9 + smooth(t, x), "diagonal"), scheme="exact").nu.isfinite().all()


class HiddenCube(torch.autograd.Function):
    """Its backward is right, but cannot itself be differentiated."""

    generate_vmap_rule = True
    forward = staticmethod(lambda x: x**3)
    setup_context = staticmethod(lambda ctx, inputs, output: ctx.save_for_backward(*inputs))
    backward = staticmethod(lambda ctx, w: 3 * w * ctx.saved_tensors[0].detach() ** 2)


@pytest.mark.parametrize("term", [lambda x: 2 * torch.cdist(x, 3 * torch.eye(2)).sin(), lambda x: -HiddenCube.apply(x)])
def test_a_drift_needs_no_second_derivative(term):
    x0 = normal(20_000, 2)
    assert_mean(
        stein_terms(
            *dk.ScoreEstimator(dk.SDE(lambda t, x: term(x), 1.0), 8.0, 0.004, scheme="expanded")(x0, 0.1, -x0, gen())
        )
    )
    with pytest.raises(dk.DivkerError, match="no second derivative"):
        run(dk.SDE(drift, lambda t, x: 99 + term(x), "diagonal"))


def guarded(x):
    return x if x.requires_grad else x.requires_grad_()


def assigned(x):
    x.requires_grad = True
    return x


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (torch.Tensor.requires_grad_, {}),
        (lambda x: x.detach().requires_grad_(True), {"scheme": "exact"}),
        (guarded, {"alpha": "auto", "rows": 40}),
        (assigned, {}),
    ],
)
def test_forces_from_autograd(prepare, options, mode, request):
    """Every habit under every option, and under its own also traced."""

    def force(t, x):
        x = prepare(x)
        return -torch.autograd.grad((x**4).sum() / 4 + x.prod(1).sum(), x, create_graph=True)[0]

    by_hand = dk.SDE(lambda t, x: -(x**3) - x.flip(1), 1.0)
    with mode():
        for each in ({}, {"scheme": "exact"}, {"alpha": "auto", "rows": 40}):
            torch.testing.assert_close(run(dk.SDE(force, 1.0), **each), run(by_hand, **each), rtol=1e-3, atol=1e-3)
        expected = run(by_hand, **options)
        request.getfixturevalue("tracing")
        torch.testing.assert_close(run(dk.SDE(force, 1.0), **options), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("solver", ["fused", "torchsde"])
def test_t_may_go_through_numpy_everywhere(solver, tracing):
    def results(ramp):
        return run(
            dk.SDE(lambda t, x: ramp(t) - x, lambda t, x: ramp(t) + 0 * x[:, 0]), lambda t, x: ramp(t), solver=solver
        )

    torch.testing.assert_close(results(lambda t: float(np.interp(t, [0, 1], [1, 9]))), results(lambda t: 1 + 8 * t))
    torch.testing.assert_close(
        *(
            run(dk.SDE(drift, 1.0), a)
            for a in (lambda t, x: float(np.interp(t, [0, 1], [1, 9])), lambda t, x: 1 + 8 * t)
        )
    )


def test_overlapping_threads_leave_the_attention_kernels_as_they_were():
    inside, leave = threading.Event(), threading.Event()

    def other():
        with differentiable_kernels(torch.device("cpu")):
            inside.set()
            leave.wait(10)

    thread = threading.Thread(target=other)
    with differentiable_kernels(torch.device("cpu")):
        thread.start()
        inside.wait(10)
    assert not torch.backends.cuda.flash_sdp_enabled()
    leave.set()
    thread.join()
    assert torch.backends.cuda.flash_sdp_enabled()
