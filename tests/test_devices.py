"""Every public call, on a pretend accelerator with no float64."""

import math
import threading
import traceback
from functools import partial
from unittest import mock

import pandas as pd
import pytest
import torch
from pretend_device import DEVICE, is_there, pretending
from running import QUICK, train
from torch.distributions import Normal, StudentT
from torch.nn.functional import normalize
from truth import SYSTEMS, gen, normal

import divker_torch as dk
from divker_torch.commands import training_run
from divker_torch.laws.module import LawModule
from divker_torch.solvers.randomness import seed_global_generator

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
E, P = dk.examples, dk.processes
SMALL = {"paths": 16, "batch_size": 8, "reuse": 2}
SDES = {"double_well": E.double_well(), "heston": E.heston(), "mueller_brown": E.mueller_brown(0.5, 0.001)}
POSE = [dk.domains.Rotations(), None]
IN_BOXES = {
    "a wall": dk.SDE(lambda t, x: -x - 0.1 * x.flip(1), 1.0, domain=dk.domains.Reflecting(0)),
    "a circle": dk.SDE(lambda t, x: x.flip(1).sin(), 1.0, domain=dk.domains.Periodic()),
}


def start(M=2):
    return (0.2 + 0.02 * normal(120, M)).to(DEVICE)


def estimate(sde, alpha="auto", M=2, T=0.04, score=True, **options):
    x0 = start(M)
    return dk.ScoreEstimator(sde, alpha, 0.01, **{"scheme": "expanded"} | options).to(DEVICE)(
        x0, T, -x0 if score else None, gen()
    )


def with_context(method, **options):
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x, c: -c * x, 0.7), dt=0.01, scheme="expanded").to(DEVICE)
    return method(estimator, start(), 0.04, context=start(1), **options)


def averages():
    x, nu = estimate(E.cubic(), M=1)
    dk.stein_residuals(x, nu)
    return *dk.bin_scores(x, nu, [0.2], 1.0), *dk.linear_response(x[:, 0], nu, [1.0])


def through_stock_torchsde():
    import torchsde

    system, y0 = dk.CovectorSDE(SYSTEMS["isotropic"]).to(DEVICE), torch.cat([start(), start()], 1)
    return torchsde.sdeint(system, y0, torch.tensor([0, 0.02]).to(DEVICE), dt=0.01)


def mapped(sigma, noise="isotropic", score0=None):
    system = dk.RandomMap(lambda x: 0.9 * x + 0.1 * x.flip(1).sin(), sigma, StudentT(5.0), noise)
    return dk.MapScoreEstimator(system).to(DEVICE)(start(), 3, score0, gen())


def modelled(data, process=None, **options):
    module = dk.DiffusionModule(data, process or P.StudentT(steps=16), **SMALL, **options).to(DEVICE)
    model, label = module.model, module.model.classes[0] if module.model.classes else None
    module.loss(module.network, module.simulate(gen(), 2).select(0)).backward()
    model.sampler = mock.Mock(wraps=dk.samplers.Midpoint(8), steps=8, euler_steps=8)
    x = model.sample(3, gen(), label=label)
    model.to_frame(x)
    gappy = x.masked_fill(x == x.flatten()[-1 if x.shape[1] == 5 else 0], torch.nan)  # no part of a quaternion
    return x, model.score(0.1, x), model.log_prob(x, gen(), steps=4, traces="probe"), model.impute(gappy, particles=2)


def in_a_loop(process):
    model, x = dk.ScoreModel(dk.networks.MLP([2], width=8), process, normal(99, 2)).to(DEVICE), start()
    t, noisy, nu = model.noise(x, score0=-x, generator=gen())
    drawn = model.sample(4, gen(), log_likelihood=lambda x: -x.square().sum(1), tolerance=1.0)
    return (
        model.loss(x, generator=gen()),
        nu,
        model.score(t, noisy),
        model.decode(model.encode(x, steps=4), steps=4),
        drawn,
    )


def with_detail():
    module = dk.DiffusionModule((normal(8, 2).repeat(100, 1) + 0.01 * normal(800, 2)), P.StudentT(steps=16), **SMALL)
    module.to(DEVICE).bands.hold(0, module.model.network.state_dict())
    module.loss(module.network, module.bands.with_held_targets(module.simulate(gen(), 2)).select(0)).backward()
    assert module.has_detail
    for weight in module.network.parameters():
        weight.grad = torch.ones_like(weight)  # autograd knows nothing of the pretend device
    optimiser = module.configure_optimizers()
    optimiser.step(), optimiser.step()  # the second finds eigenvectors
    return module.model.sample(3, gen()), module.bands.losses().to(DEVICE)


def of_a_law(sde, point):
    module = LawModule(sde, point, 0.1, 0.01, **{"scheme": "expanded"} | SMALL).to(DEVICE)
    module.round.fill_(1)
    assert module.heldout_loss().isfinite()
    module.loss(module.network, module.source.heldout).backward()
    module.assess()
    law, x = module.model, module.model.sample(3, gen())
    found = law.bridge(x[0], 4, gen())
    wide = x.cpu().double()
    assert law.score(0.1, wide).dtype == law.log_prob(0.1, wide).dtype == torch.float64
    return law.score(0.1, x), law.log_prob(0.1, x), found.paths, found.log_weights


def of_a_fit(sde, rows, **options):
    fit = dk.fit_sde(sde, {"rate": 1.0}, [0, 0.1, 0.2], torch.tensor(rows).to(DEVICE), **options)
    return fit.paths(2), fit.forecast([0.3], 2)


def sampled(sampler):
    return sampler(SYSTEMS["coupled"], lambda t, x: -x, start(), [0.1, 0.11, 0.12], gen())


CALLS = {
    **{name: partial(estimate, sde) for name, sde in SYSTEMS.items()},
    **{name: partial(estimate, getattr(E, name)(), score=False) for name in ("underdamped", "heston", "sir")},
    "constant noise, safe": partial(estimate, E.relaxation([1, 2]), dk.alpha.Safe()),
    "a matrix": partial(estimate, E.ring(), dk.alpha.Matrix([[3, 1], [1, 3]]), scheme="exact"),
    "a gain": partial(estimate, E.switch(), dk.alpha.Gain(torch.eye(2)), traces="exact"),
    "a kink": partial(estimate, dk.SDE(lambda t, x: -x.relu(), 1.0), lambda t, x: 3.0),
    "the kernel formula": partial(estimate, E.double_well(), dk.alpha.Beta(lambda t: 1 + t), formula="kernel"),
    "the torchsde solver": partial(estimate, E.ring(), 3.0, solver="torchsde"),
    "a distribution's score": lambda: dk.ScoreEstimator(E.ring(), 3.0)(start(), 0.01, Normal(torch.zeros(2), 1.0)),
    "context_score": partial(with_context, dk.ScoreEstimator.context_score),
    "joint scores": partial(with_context, dk.ScoreEstimator.context_score, joint=True),
    "directional": partial(with_context, dk.ScoreEstimator.directional, v=torch.ones(2)),
    "check": lambda: with_context(dk.check).residuals.value.float().to(DEVICE),
    "averages": averages,
    "stock torchsde": through_stock_torchsde,
    "a map": partial(mapped, 0.3, score0=Normal(0.2, 0.02)),
    "a map with a gain": partial(mapped, lambda x: x[:, :, None].cos() * torch.eye(2, 1, device=x.device), "general"),
    **{name: partial(sampled, getattr(dk.samplers, name)()) for name in set(dk.samplers.__all__) - {"Sampler"}},
    "levels and labels": lambda: modelled(torch.cat([normal(99, 2), normal(99, 1).sign()], 1), labels=[0, 1, 2] * 33),
    "a loop under an SDE": lambda: in_a_loop(P.Custom(E.cubic(), steps=16)),
    "a loop under vp": lambda: in_a_loop(P.VP(steps=16)),
    "fine detail": with_detail,
    "images": lambda: modelled(normal(30, 1, 4, 4)),
    **{
        name: lambda name=name: modelled(normal(99, 2).exp(), getattr(P, name)(steps=16))
        for name in ("VE", "Mixture", "Geometric")
    },
    "a prior": lambda: modelled(normal(99, 2), P.Custom(E.relaxation([1, 1]), Normal(torch.zeros(2), 1.0), steps=16)),
    "a density": lambda: modelled(normal(99, 2), P.Langevin(Normal(torch.zeros(2), 1.0), steps=16)),
    **{name: partial(estimate, sde, score=False) for name, sde in IN_BOXES.items()},
    **{
        name: lambda name=name: modelled(normal(99, 3).softmax(1), getattr(P, name)(steps=16))
        for name in ("Torus", "Reflected", "Simplex")
    },
    "places": lambda: modelled(20 * normal(99, 2), P.Spherical(degrees=True, steps=16)),
    "a fitted prior": lambda: modelled(normal(99, 2).exp(), P.Custom(IN_BOXES["a wall"], steps=32)),
    "a law at a wall": partial(of_a_law, IN_BOXES["a wall"], [0.1, 0.1]),
    "a law on a sphere": partial(of_a_law, dk.SDE(lambda t, x: 0 * x, 1.0, domain=dk.domains.Sphere()), [1.0, 0, 0]),
    "poses": lambda: modelled(torch.cat([normalize(normal(99, 4)), normal(99, 1)], 1), P.Brownian(POSE, steps=16)),
    "a law of poses": partial(of_a_law, dk.SDE(lambda t, x: -x, 1.0, domain=POSE), [0, 0, 0, 1.0, 0]),
    "a bridge": lambda: dk.bridge(E.underdamped(), torch.ones(2).to(DEVICE), [1.1, 1.0], 0.1, 4).paths,
    "a fit": partial(
        of_a_fit,
        dk.SDE(lambda t, x, c: -c * x, 1.0),
        [[1.0, math.nan], [0.9, 0.2], [0.8, math.nan]],
        start=Normal(torch.zeros(2), 1.0),
        measurement=0.1,
    ),
    "a law": partial(of_a_law, E.underdamped(), [1.0, 0.0]),
    "a law in a domain": partial(of_a_law, E.cir(), [0.04]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(CALLS))
def test_it_mixes_no_devices_and_sends_no_float64(name):
    with pretending() as seen:
        results = CALLS[name]()
        assert all(map(is_there, results if isinstance(results, tuple) else [results]))
    assert seen.faults == set()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [3.0, "auto", dk.alpha.Matrix([[3, 1], [1, 3]])], ids=str)
@pytest.mark.parametrize("name", SDES)
def test_a_step_neither_copies_nor_waits(name, alpha):
    with pretending() as seen:
        counts = []
        for T in (0.1, 0.1, 0.3):
            seen.waits.clear()
            estimate(SDES[name], alpha, T=T)
            counts.append(seen.waits.copy())
    assert {place: more for place, more in (counts[2] - counts[1]).items() if more >= 20} == {}


@pytest.mark.slow
@pytest.mark.parametrize("words", [[], ["data=sinh_mixture", "process=sinh"]])
def test_the_end_of_a_run_samples_on_the_device_and_says_which_it_took(words, tmp_path, monkeypatch, capsys):
    def on_the_device(config, module, folder):
        with pretending() as seen:
            found = evaluate(config, module.to(DEVICE), folder)
        assert seen.faults == set()
        assert seen.waits
        return found

    evaluate = training_run.evaluate
    monkeypatch.setattr(training_run, "evaluate", on_the_device)
    train(tmp_path, *QUICK, *words, f"metrics=[two_sample,likelihood{',score_error,stein' * bool(words)}]")
    assert len(pd.read_csv(tmp_path / "samples.csv")) == 32
    assert "Training on cpu" in capsys.readouterr().out


@pytest.mark.parametrize(
    "call", [torch.linalg.qr, torch.linalg.matrix_rank, torch.special.log_ndtr, lambda A: A.to("cpu", torch.float64)]
)
def test_the_pretence_minds_what_mps_would(call):
    with pretending() as seen:
        call(start())
    assert len(seen.faults) == 1


def test_two_threads_leave_the_choice_of_attention_kernel_as_they_found_it():
    """The first thread in is the first out, so each would put back what the other had set."""
    inside, go_on = (threading.Event(), threading.Event()), (threading.Event(), threading.Event())
    seen = []

    def call(k):
        def drift(t, x):
            inside[k].set()
            go_on[k].wait(30)
            seen.append(torch.backends.cuda.flash_sdp_enabled())
            return -x

        dk.ScoreEstimator(dk.SDE(drift, 1.0), 3.0, 0.1, scheme="expanded")(normal(9, 1), 0.1)

    threads = [threading.Thread(target=call, args=(k,)) for k in range(2)]
    for thread, entered in zip(threads, inside, strict=True):
        thread.start()
        assert entered.wait(30)
    for thread, released in zip(threads, go_on, strict=True):
        released.set()
        thread.join()
    assert set(seen) == {False}
    assert torch.backends.cuda.flash_sdp_enabled()


def test_seeding_reaches_the_device_that_is_named(monkeypatch):
    generators = torch.Generator().manual_seed(1), torch.Generator().manual_seed(1)
    monkeypatch.setattr(torch.cuda, "default_generators", generators)
    seed_global_generator(DEVICE, 7)
    assert [generator.initial_seed() for generator in generators] == [1, 7]


def test_ddp_would_broadcast_no_buffer_from_the_cpu():
    rows = normal(200, 2)
    core = dk.ScoreModel(dk.networks.MLP([2], width=8), E.cubic(), rows, detail=False)
    for module in core, dk.DiffusionModule(rows, P.VP(steps=8), detail=False):
        assert module._ddp_params_and_buffers_to_ignore == []
        behind = [name for name, buffer in module.to("meta").named_buffers() if buffer.device.type == "cpu"]
        assert behind == module._ddp_params_and_buffers_to_ignore != []


def test_lightning_does_not_read_the_loss_on_every_step():
    item, readers = torch.Tensor.item, []

    def counted(tensor):
        readers.append(any("logger_connector" in frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)))
        return item(tensor)

    with mock.patch.object(torch.Tensor, "item", counted):
        dk.fit(normal(200, 2), P.VP(steps=16), steps=50, batch_size=8, detail=False, progress=False)
    assert sum(readers) < 10


@pytest.mark.parametrize("call", ["estimator", "loss"])
def test_rounded_products_do_not_reach_the_paths(call):
    seen = set()
    sde = dk.SDE(lambda t, x: seen.add(torch.get_float32_matmul_precision()) or -x, 1.0)
    rows = normal(99, 2)
    torch.set_float32_matmul_precision("high")
    try:
        if call == "loss":
            dk.ScoreModel(dk.networks.MLP([2], width=8), sde, rows, detail=False).loss(rows)
        else:
            dk.ScoreEstimator(sde)(rows, 0.1)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"}
