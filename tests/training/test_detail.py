"""Fine detail: finding it, learning it, keeping it in a checkpoint, and not memorising it."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.diffusion.detail import draw_waves, find_detail
from divker_torch.laws.module import LawModule
from divker_torch.training.soap import SOAP
from divker_torch.training.stopping import StopBeforeMemorising

pytestmark = [pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning"), pytest.mark.xdist_group("detail")]
P, D = dk.processes, torch.distributions
CENTRES, WIDTHS = normal(8, 2, seed=5), torch.logspace(-2, -1, 8)
TRUTH = D.MixtureSameFamily(D.Categorical(torch.ones(8)), D.Independent(D.Normal(CENTRES, WIDTHS[:, None]), 1))
SMALL = {"paths": 128, "batch_size": 64, "reuse": 10}


def clusters(n, seed=1):
    part = torch.randint(8, (n,), generator=gen(seed))
    return CENTRES[part] + WIDTHS[part, None] * normal(n, 2, seed=seed + 1)


def small_network(shape):
    return dk.networks.MLP(shape, width=48, depth=2)


def trainer(steps, *callbacks, **options):
    quiet = dict.fromkeys(("enable_progress_bar", "enable_model_summary", "logger", "enable_checkpointing"), False)
    return Trainer(max_steps=steps, callbacks=list(callbacks), accelerator="cpu", **quiet, **options)


@pytest.fixture(scope="module")
def sharp():
    return dk.fit(clusters(6000), network=small_network, steps=1200, scaling="standard", progress=False)


@given(st.integers(0, 10**6), st.integers(2, 5000), st.integers(1, 6))
def test_a_gaussian_has_no_detail_that_needs_waves(seed, rows, M):
    x = normal(rows, M, seed=seed) @ normal(M, M, seed=seed + 1)
    assert find_detail(x, list(range(M)), gen())[0] == []


@given(st.permutations(range(5)), st.integers(-6, 6))
def test_waves_go_to_the_columns_with_detail_in_any_order_and_units(order, power):
    units = 10.0 ** (power * torch.linspace(-1, 1, 5))
    x = torch.cat([clusters(4000), normal(4000, 3, seed=9)], 1)[:, order] * units
    details, finest = find_detail(x, list(range(5)), gen())
    fastest = (draw_waves(details, x, 128) * x.std(0)).abs().amax(0)
    assert 1 / 256 <= finest <= 1 / 32
    assert [speed > 20 for speed in fastest] == [column < 2 for column in order]


@pytest.mark.slow
@pytest.mark.parametrize(("width", "is_fine"), [(0.3, False), (0.1, False), (0.003, True)])
def test_the_rim_of_a_sphere_is_no_detail_but_small_clusters_on_it_are(width, is_fine):
    centres = torch.cat([torch.eye(3), -torch.eye(3)]).repeat(3000, 1)  # each on a rim, or at a column's end
    x = torch.nn.functional.normalize(centres + width * normal(18_000, 3))
    module = dk.DiffusionModule(x, P.Spherical(), **SMALL)
    assert (module.usual_steps, module.model.network.waves is not None) == ((6000, True) if is_fine else (2000, False))


def test_repeated_rows_and_few_rows_are_no_detail():
    assert find_detail(normal(300, 2).repeat(20, 1), [0, 1], gen()) == ([], None)
    assert find_detail(clusters(12), [0, 1], gen()) == ([], None)


@pytest.mark.slow
def test_smooth_data_train_as_without_the_search():
    found = [dk.fit(normal(500, 2), steps=3, detail=detail, progress=False, **SMALL) for detail in (True, False)]
    torch.testing.assert_close(*(model.state_dict() for model in found), rtol=0, atol=0)


@pytest.mark.slow
def test_the_density_is_near_the_truth(sharp):
    """With detail=False the same training stays about a nat away."""
    x = clusters(500, seed=7)
    assert -0.05 < (TRUTH.log_prob(x) - sharp.log_prob(x)).mean() < 0.2


@pytest.mark.slow
def test_log_prob_takes_enough_steps(sharp):
    x = clusters(100, seed=7)
    assert (sharp.log_prob(x) - sharp.log_prob(x, steps=1024)).abs().mean() < 0.02


@pytest.mark.slow
def test_the_density_integrates_to_one(sharp):
    """By importance sampling from a law that is wider than each cluster, and than all of them."""
    centres, widths = torch.cat([CENTRES, torch.zeros(1, 2)]), torch.cat([1.5 * WIDTHS, torch.tensor([2.0])])
    proposal = D.MixtureSameFamily(D.Categorical(torch.ones(9)), D.Independent(D.Normal(centres, widths[:, None]), 1))
    x = proposal.sample((6000,))
    weights = (sharp.log_prob(x) - proposal.log_prob(x)).exp()
    assert weights.std() / len(x) ** 0.5 < 0.015
    assert_mean(weights, 1.0)


@pytest.mark.slow
def test_samples_lie_no_nearer_to_the_rows_than_new_rows_do(sharp):
    ours, new = (
        torch.cdist(x.double(), clusters(6000).double()).amin(1) for x in (sharp.sample(2000, gen()), clusters(2000, 7))
    )
    assert 0.5 - 4 * (0.5 / 2000) ** 0.5 < (ours > new.median()).float().mean() < 0.65


@pytest.mark.slow
def test_a_saved_model_keeps_its_waves_times_and_losses(sharp, tmp_path):
    sharp.save(tmp_path / "sharp.ckpt")
    loaded = dk.load(tmp_path / "sharp.ckpt")
    assert torch.equal(loaded.sample(20, gen()), sharp.sample(20, gen()))
    assert torch.equal(loaded.curves["heldout_loss"], sharp.curves["heldout_loss"])
    by_noise = next(ax for ax in dk.plot_report(loaded, clusters(600)).axes if ax.get_title() == "loss by noise level")
    assert by_noise.lines[1].get_ydata().tolist() == sharp.curves["heldout_loss"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "process", [P.VP(), P.VE(), P.StudentT(), P.Geometric(), dk.SDE(lambda t, x: -x - x**3, 1.0)], ids=type
)
def test_any_process_gets_times_that_resolve_the_narrowest_cluster(process):
    model = dk.fit(clusters(3000) + 5, process, steps=2, progress=False, **SMALL)
    times, x = model.process.times(), model.schema.encode(clusters(500) + 5, gen()).float()
    first = next(iter(model.process.walk(x, gen())))[-1]
    assert (times.diff() > 0).all()
    assert times[-1] == model.process.T
    assert ((first - x).std(0) / x.std(0)).max() < 0.01
    assert model.log_prob(model.sample(5, gen())).isfinite().all()


def test_a_band_that_is_held_learns_no_more_from_the_data():
    module = dk.DiffusionModule(clusters(3000), P.VP(), small_network, scaling="standard")
    before = module.bands.losses()
    for band in range(4):
        module.bands.hold(band, {name: value.clone() for name, value in module.model.network.state_dict().items()})
    trainer(250).fit(module)
    change = module.bands.losses() / before - 1
    assert change[:3].abs().max() < 0.02
    assert change[4] < -0.1


def test_a_run_resumes_to_the_same_weights_with_a_band_held(tmp_path):
    def run(steps, path=None):
        module, stop = (
            dk.DiffusionModule(clusters(3000), P.VP(steps=16), small_network, **SMALL),
            StopBeforeMemorising(),
        )
        if path is None:
            held = {"loss": 0, "step": 0, "worse": 9, "weights": copy.deepcopy(module.network.state_dict())}
            stop.state["bands"] = [held]
        (loop := trainer(steps, stop)).fit(module, ckpt_path=path)
        loop.save_checkpoint(tmp_path / f"{steps}.ckpt")
        assert isinstance(loop.optimizers[0], SOAP)
        return module.model.state_dict()

    run(25)
    torch.testing.assert_close(run(45, tmp_path / "25.ckpt"), run(45), rtol=0, atol=0)


def test_the_stop_counts_steps_and_not_their_parts():
    module, looks = dk.DiffusionModule(normal(300, 2), P.VP(steps=16), small_network, **SMALL), []
    module.bands.losses = lambda heldout=True: looks.append(module.global_step) or torch.ones(8)
    trainer(110, StopBeforeMemorising(), accumulate_grad_batches=3).fit(module)
    assert [step for step in looks if step < 110] == [50, 100]


def test_a_run_without_waves_resumes_without_them(tmp_path):
    """As one from an earlier release does."""
    modules = [dk.DiffusionModule(clusters(3000), P.VP(steps=16), detail=detail, **SMALL) for detail in (0, 1, 0)]
    (first := trainer(5)).fit(modules[0])
    first.save_checkpoint(tmp_path / "plain.ckpt")
    trainer(9).fit(modules[1], ckpt_path=tmp_path / "plain.ckpt")
    trainer(9).fit(modules[2])
    torch.testing.assert_close(modules[1].model.state_dict(), modules[2].model.state_dict(), rtol=0, atol=0)


def test_soap_solves_a_badly_conditioned_problem_that_adam_does_not():
    A = torch.linalg.qr(normal(12, 12))[0] * torch.logspace(0, -2, 12) @ torch.linalg.qr(normal(12, 12, seed=2))[0]

    def miss(kind):
        weight, generator = torch.nn.Parameter(normal(12, 12, seed=3)), gen()
        optimiser = kind([weight], 0.02)
        for _ in range(1000):
            optimiser.zero_grad()
            (weight @ A @ torch.randn(12, 16, generator=generator)).square().sum().backward()
            optimiser.step()
        return weight.detach().norm()

    assert miss(SOAP) < miss(torch.optim.Adam) / 3


def test_a_law_has_detail_on_a_thin_ring_and_none_in_a_bowl():
    ring = dk.SDE(lambda t, x: 30 * (1 - (x * x).sum(1, True)) * x, 0.2)
    angles = 2 * math.pi * torch.rand(4000, generator=gen())
    start = torch.stack([angles.cos(), angles.sin()], 1)
    assert LawModule(ring, start, 0.1, 0.005, scheme="expanded").has_detail
    assert not LawModule(ring, start, 0.1, 0.005, detail=False, scheme="expanded").has_detail
    assert not LawModule(dk.SDE(lambda t, x: -x, 0.2), [1.0, 0.0], 0.1, 0.005, scheme="expanded").has_detail


@pytest.mark.slow
def test_log_prob_says_once_that_it_mixes_probabilities_with_densities():
    x = normal(600, 2).clamp(min=0)
    mixed, plain = (dk.fit(x, steps=1, scaling=scaling, progress=False, **SMALL) for scaling in ("table", "standard"))
    with pytest.warns(dk.DivkerWarning, match="probability at those.*scaling='standard'"):
        mixed.log_prob(x[:3], steps=4)
    with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
        mixed.log_prob(x[:3], steps=4)
        plain.log_prob(x[:3], steps=4)
