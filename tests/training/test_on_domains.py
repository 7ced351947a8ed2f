"""Diffusion models of data on intervals, circles, spheres and simplices, and under degenerate noise."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from known_spaces import SPACES
from running import QUICK, last, start, train
from torch.nn.functional import normalize
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.diffusion.prior_check import ks_distance
from divker_torch.diffusion.processes.prior import FittedPrior
from divker_torch.domains import Periodic, Reflecting, Sphere
from divker_torch.systems.box import Box, Side
from divker_torch.systems.domain import as_space

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P, SHORT = dk.processes, {"steps": 48}
TINY = {"steps": 3, "paths": 32, "batch_size": 16, "reuse": 3, "progress": False, "detail": False}
BRIEF = {"steps": 400, "paths": 1024, "progress": False, "detail": False}
SHARES = torch.rand(300, 3, generator=gen())
DIRECTIONS = normalize(normal(300, 3) + 1)


def midpoints(low, high, n):
    return low + (high - low) * (torch.arange(n).double() + 0.5) / n


def cells(name, n=24):
    """Rows that cover the space, and the measure that each stands for."""
    a, b = torch.cartesian_prod(midpoints(0, 1, n), midpoints(0, 1, n)).T
    if name == "sphere":
        ring, height = (math.pi * a).sin(), (math.pi * a).cos()
        return torch.stack(
            [ring * (math.tau * b).cos(), ring * (math.tau * b).sin(), height], 1
        ), ring * math.pi * math.tau / n**2
    if name == "torus":
        return math.tau * torch.stack([a, b], 1), (math.tau / n) ** 2
    p, q = (
        (part * math.pi / 2).sin() ** 2 for part in (a, b)
    )  # closer together at the edges, where a density is steep
    area = (a * math.pi).sin() * (b * math.pi).sin() * (math.pi / 2 / n) ** 2
    if name == "box":
        return torch.stack([p, q], 1), area
    return torch.stack([p, (1 - p) * q, (1 - p) * (1 - q)], 1), (1 - p) * area


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_a_known_density_is_learned_and_integrates_to_one(name):
    known = SPACES[name]()
    new, x = np.split(known.draw(6400, np.random.default_rng(0)), [400])
    model = dk.fit(x, known.process(**SHORT), **BRIEF)
    assert (known.log_density(new) - model.log_prob(torch.tensor(new)).numpy()).mean() < 0.35  # from 1 to 2 at first
    rows, measure = cells(name, 48)
    assert (model.log_prob(rows).exp() * measure).sum() == pytest.approx(1, abs=0.03)
    samples = model.sample(2000, gen())
    model.process.coordinates.check(samples)
    assert ks_distance(samples, torch.tensor(x)).max() < 0.08


def test_between_two_walls_the_first_guess_at_the_score_fades_as_the_law_becomes_uniform():
    """Or the network would have to cancel it, and the probability flow would add up what it leaves."""
    model, x = dk.fit(SHARES / 2, P.Reflected(**SHORT), **TINY), SHARES[:50]
    early, late = (model.process.reference_score(torch.tensor(t), math.pi * x).abs().mean() for t in (0.01, 4.0))
    assert late < 0.1 < 0.5 < early


RATES = torch.distributions.Gamma(3.0, 100.0)


@pytest.fixture(scope="module")
def of_rates():
    torch.manual_seed(0)
    sde = dk.SDE(lambda t, x: 200 * (0.05 - x), lambda t, x: 3 * x.sqrt(), "diagonal", domain=(0, None))
    x = RATES.sample((4000, 1))
    return dk.fit(x, sde, **BRIEF), x


@pytest.mark.slow
@pytest.mark.xdist_group("rates")
def test_a_square_root_process_in_its_own_units_finds_its_time(of_rates):
    model, x = of_rates
    assert 0.1 < 200 * model.process.T < 10  # a leg follows, so it need not have forgotten the data
    samples = model.sample(2000, gen())
    assert samples.min() >= 0
    assert ks_distance(samples, x) < 0.05


@pytest.mark.slow
@pytest.mark.xdist_group("rates")
def test_an_exponential_tail_beyond_a_wall_is_not_cut_off(of_rates):
    tail = torch.linspace(0.07, 0.11, 9)  # from the 97% quantile to the 99.9% one
    assert (RATES.log_prob(tail) - of_rates[0].log_prob(tail[:, None], steps=64)).abs().max() < 1


@pytest.mark.slow
@pytest.mark.xdist_group("rates")
def test_the_density_under_a_square_root_process_is_right_point_by_point(of_rates):
    model, x = of_rates
    assert (RATES.log_prob(x[:400, 0]) - model.log_prob(x[:400], steps=64)).abs().mean() < 0.1


OSCILLATOR = dk.SDE(lambda t, x: x @ torch.tensor([[0.0, -1], [1, -2]]), torch.tensor([[0.0], [2]]), "general")


@pytest.mark.slow
@pytest.mark.parametrize("process", [P.Underdamped(**SHORT), OSCILLATOR], ids=["hidden velocities", "one's own"])
def test_degenerate_noise(process):
    truth = torch.distributions.MultivariateNormal(torch.tensor([50.0, 0]), torch.tensor([[4.0, 160], [160, 10_000]]))
    x = truth.sample((4000,))
    model = dk.fit(x, process, scaling="standard", **BRIEF | {"steps": 800})
    samples = model.sample(3000, gen())
    assert samples.shape == (3000, 2)
    assert samples.T.corrcoef()[0, 1] == pytest.approx(0.8, abs=0.05)
    assert abs((truth.log_prob(x[:300]) - model.log_prob(x[:300], gen())).mean()) < 0.1
    if process is OSCILLATOR:
        with pytest.raises(dk.DivkerError, match="degenerate noise"):
            model.impute(torch.tensor([[52.0, math.nan]]))
        return
    model.sampler = dk.samplers.ReverseSDE(96)
    filled = model.impute(torch.tensor([52.0, math.nan]).repeat(200, 1), gen())
    assert filled[:, 1].mean() == pytest.approx(80, abs=20)  # with a spread of 60


def test_hidden_velocities_give_a_bound_that_is_called_one():
    model = dk.fit(SHARES, P.Underdamped(**SHORT), **TINY)
    with pytest.warns(dk.DivkerWarning, match="lower bound"):
        model.log_prob(SHARES[:2], steps=8)
    with pytest.raises(dk.DivkerError, match="hidden velocities"):
        model.score(1.0, SHARES[:2])


def test_the_closed_form_of_underdamped_is_that_of_its_sde():
    process, x0 = P.Underdamped(T=0.7, power=1), torch.stack([torch.ones(20_000), 0.2 * normal(20_000)], 1)
    x, score = process.noised(torch.tensor(0.7), x0, normal(20_000, 2, seed=2))
    moments = [torch.cat([y, y * y, y * y.flip(1)], 1) for y in (x, process.endpoints(x0, gen()))]
    assert_mean(moments[0] - moments[1])
    assert_mean(torch.cat([score * x + 1, score * x.flip(1)], 1))


def swing(t, x):
    return torch.stack([5 * x[:, 0].deg2rad().sin(), -0.01 * x[:, 1]], 1)


def rotations(t, x):
    return torch.stack([torch.linalg.cross(x, axis.expand_as(x)) for axis in torch.eye(3).to(x)], 2)


MODELS = {
    "degrees": (P.Torus(0, 360, **SHORT), 360 * SHARES),
    "bounds": (
        P.Reflected([0.1, -7e5, 0], [0.3, 0, 1e-6], **SHORT),
        SHARES * torch.tensor([0.19, -7e5, 1e-6]) + torch.tensor([0.101, 0, 0]),
    ),
    "proportions": (P.Jacobi(**SHORT), SHARES.round(decimals=1)),
    "shares": (P.Simplex(**SHORT), SHARES / SHARES.sum(1, keepdim=True)),
    "directions": (P.Spherical(**SHORT), normalize(normal(300, 5))),
    "places": (P.Spherical(degrees=True, **SHORT), 80 * SHARES[:, :2]),
    "mixed": (
        dk.SDE(swing, torch.tensor([10.0, 1e-4]), "diagonal", domain=[Periodic(0, 360), Reflecting(0)]),
        SHARES[:, :2] * torch.tensor([360, 1e-3]),
    ),
    "rotations": (dk.SDE(lambda t, x: x.roll(1, 1), rotations, "general", domain=Sphere()), DIRECTIONS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_method_keeps_to_the_space_and_survives_saving(name, tmp_path):
    (process, x), given = MODELS[name], normal(300)
    model = dk.fit(x, process, given=given, sampler=dk.samplers.ReverseSDE(24), **TINY)
    model.save(tmp_path / "model.ckpt")
    loaded = dk.load(tmp_path / "model.ckpt", process=process if isinstance(process, dk.SDE) else None)
    samples, gappy = loaded.sample(100, gen(), given=0.5), x[:4].index_fill(1, torch.tensor([1]), math.nan)
    assert torch.equal(samples, model.sample(100, gen(), given=0.5))
    filled, coordinates = loaded.impute(gappy, gen(), particles=2), model.process.coordinates
    assert torch.equal(filled[:, 0], gappy[:, 0])
    for rows in (samples, filled):
        coordinates.check(rows.double())
        torch.testing.assert_close(coordinates.domain.end_step(rows), rows)
    assert loaded.log_prob(x[:5], given=0.5, steps=16).isfinite().all()
    assert loaded.score(loaded.process.T / 4, samples[:5]).isfinite().all()


@pytest.mark.slow
def test_imputed_angles_follow_the_known_ones_across_the_seam():
    first = math.tau * torch.rand(4000, 1, generator=gen())
    model = dk.fit(torch.cat([first, (first + 0.3 * normal(4000, 1)) % math.tau], 1), P.Torus(**SHORT), **BRIEF)
    model.sampler = dk.samplers.ReverseSDE(64)
    filled = model.impute(torch.tensor([0.0, math.nan]).repeat(200, 1), gen())[:, 1]
    assert filled.cos().mean() > 0.9
    assert 0.35 < (filled > math.pi).float().mean() < 0.65


def test_radians_come_back_in_the_range_that_they_came_in():
    x = math.tau * SHARES[:, :2] - torch.tensor([0, math.pi])
    samples = dk.fit(x, P.Torus(**SHORT), **TINY).sample(500, gen())
    torch.testing.assert_close(torch.stack(samples.aminmax(dim=0)), torch.stack(x.aminmax(dim=0)), atol=0.2, rtol=0)
    with pytest.raises(dk.DivkerError, match=r"Torus\(0, 360\)"):
        dk.DiffusionModule(360 * SHARES, P.Torus(**SHORT))


@pytest.mark.parametrize(
    ("process", "x"), [(P.Reflected(), SHARES), (P.Jacobi(), SHARES), MODELS["shares"], (P.Spherical(), DIRECTIONS)]
)
def test_a_row_outside_the_space_is_refused_by_its_number(process, x):
    with pytest.raises(dk.DivkerError, match="row 17 has"):
        dk.fit(x.index_fill(0, torch.tensor([17]), 1.5), process)


@pytest.mark.parametrize("name", ["sphere", "box", "torus"])
def test_a_fitted_prior_is_a_density_and_gives_its_own_samples(name):
    space = {"sphere": as_space(Sphere()), "box": Reflecting(0, 1), "torus": Box([Side(0, math.tau, True)])}[name]
    prior, (rows, measure) = FittedPrior(space), cells(name, 100)
    prior.fit(torch.tensor(SPACES[name]().draw(1000, np.random.default_rng(0))))
    mass = prior.log_prob(rows).exp() * measure
    assert mass.sum() == pytest.approx(1, abs=0.005)
    assert_mean(prior.sample(rows[:1].expand(4000, -1), 0).sin(), mass @ rows.sin() / mass.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "x"),
    [
        (P.Spherical(**SHORT), DIRECTIONS),
        (P.Spherical(**SHORT), normalize(DIRECTIONS[:, :2])),
        (P.Torus(**SHORT), 6 * SHARES[:, :2]),
        (P.Torus(0, 24, **SHORT), 24 * SHARES[:, :1]),
        MODELS["shares"],
        MODELS["bounds"],
    ],
)
def test_the_report_draws_every_space(process, x):
    figure = dk.plot_report(dk.fit(x, process, **TINY), x, samples=x)
    assert sum(len(ax.collections) + len(ax.patches) > 0 for ax in figure.axes) >= 2


@pytest.mark.slow
def test_the_command_trains_places_on_two_processes(tmp_path):
    pd.DataFrame(80 * SHARES[:, :2].numpy(), columns=["north", "east"]).to_csv(tmp_path / "places.csv", index=False)
    words = [word for word in QUICK if not word.startswith("data.rows")]
    words += ["+experiment=table", f"data.path={tmp_path / 'places.csv'}", "process=spherical", "process.degrees=true"]
    output = (run := start(tmp_path / "run", *words, "trainer=ddp_cpu")).communicate()[0]
    assert run.returncode == 0, output
    assert dk.load(last(tmp_path / "run")).sample(50)[:, 0].abs().max() <= 90


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reflected", "jacobi", "simplex", "underdamped"])
def test_the_command_takes_each_process(name, tmp_path):
    pd.DataFrame(MODELS["shares"][1].numpy(), columns=list("abc")).to_csv(tmp_path / "shares.csv", index=False)
    words = [word for word in QUICK if not word.startswith("data.rows")]
    train(tmp_path / "run", *words, "+experiment=table", f"data.path={tmp_path / 'shares.csv'}", f"process={name}")
    assert list(pd.read_csv(tmp_path / "run" / "samples.csv")) == ["a", "b", "c"]
