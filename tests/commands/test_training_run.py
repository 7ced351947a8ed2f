"""Trained models: that they learn, and what can be done with them."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from running import QUICK, ROOT, TINY, last, train
from scipy import stats
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.commands import sample

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
MEANS = {"low": 1e6, "high": 1e6 + 400}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A conditional model of a table: a two-class column far from 0, a skewed tiny one that follows it, a constant."""
    folder, rng = tmp_path_factory.mktemp("table"), np.random.default_rng(0)
    kind, z = rng.choice(list(MEANS), 4000), rng.standard_normal((2, 4000))
    columns = {
        "=big": [MEANS[k] for k in kind] + 100 * z[0],
        "$small^$": 1e-5 * np.exp(0.8 * z[0] + 0.6 * z[1]),
        "same": 7,
    }
    pd.DataFrame(columns | {"kind": kind}).to_csv(folder / "in.csv", index=False)
    overrides = [
        "trainer.max_steps=700",
        "network.width=48",
        "network.depth=2",
        "training.batch_size=256",
        "samples=3000",
    ]
    overrides += [
        "process.steps=64",
        "sampler.steps=64",
        "training.lr=0.006",
        "metrics=[marginals]",
        "objective=marginal_ks",
    ]
    metrics = train(
        folder / "run", "+experiment=table", f"data.path={folder / 'in.csv'}", "data.label=kind", *overrides
    )
    (folder / "in.csv").unlink()
    return last(folder / "run"), metrics


def true_log_prob(x):
    z = ((x[:, 0] - MEANS["low"]) / 100).numpy()
    return stats.norm.logpdf(z) - np.log(100) + stats.lognorm.logpdf(x[:, 1], 0.6, scale=1e-5 * np.exp(0.8 * z))


class TestTrainedTable:
    pytestmark = pytest.mark.xdist_group("table")

    def test_the_run_beats_a_gaussian_and_keeps_the_columns(self, trained):
        path, metrics = trained
        assert metrics["marginal_ks"] < metrics["marginal_ks_gaussian"] / 3
        assert metrics["correlation_error"] < 0.07
        samples = pd.read_csv(path.parents[1] / "samples.csv")
        assert list(samples) == ["'=big", "$small^$", "same", "kind"]
        assert samples["same"].tolist() == [7] * 3000

    def test_labels_and_guidance(self, trained):
        model = dk.load(trained[0])
        plain, guided = (model.sample(1000, gen(), label="high", guidance=w)[:, 0] for w in (1.0, 3.0))
        assert plain.mean() == pytest.approx(MEANS["high"], abs=20)
        assert guided.mean() > plain.mean() + 20
        assert (model.sample(1000, gen())[:, 0] > 1e6 + 200).float().mean() == pytest.approx(0.5, abs=0.08)
        with pytest.raises(dk.DivkerError, match="'high', 'low'"):
            model.sample(1, label="middle")

    def test_log_prob_and_score_are_in_the_datas_units(self, trained):
        model = dk.load(trained[0])
        z = normal(2, 1500, dtype=torch.float64)
        x = torch.stack([MEANS["low"] + 100 * z[0], 1e-5 * (0.8 * z[0] + 0.6 * z[1]).exp(), 7 + 0 * z[0]], 1)
        log_ratio = model.log_prob(x, label="low") - torch.from_numpy(true_log_prob(x))
        assert_mean(log_ratio.exp(), 1.0)  # the density is normalised, however well the network is trained
        assert -log_ratio.mean() < 0.1  # and near the truth
        for k, h in ((0, 1e-3), (1, 1e-12)):
            step = h * torch.eye(3, dtype=x.dtype)[k]
            expected = (true_log_prob(x + step) - true_log_prob(x - step)) / (2 * h)
            assert np.median(np.abs(model.score(0.003, x, label="low")[:, k].numpy() - expected)) < 0.3 * np.median(
                np.abs(expected)
            )

    def test_the_sample_command(self, trained, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        path = str(trained[0])
        sample.main([path, "-n", "5", "--seed", "0", "--label", "low"])
        assert torch.equal(dk.read_table("samples.csv").values, dk.load(path).sample(5, gen(), label="low"))
        with pytest.raises(SystemExit, match="--overwrite"):
            sample.main([path])
        sample.main([path, "--log-prob", "samples.csv", "--steps", "8"])
        assert dk.read_table("log_prob.csv").values.shape == (5, 1)
        (tmp_path / "gaps.csv").write_text("$small^$,=big,same\n" + ",1000150.5,\n" * 200)
        sample.main([path, "--impute", "gaps.csv", "--label", "low", "--seed", "0"])
        filled = dk.read_table("imputed.csv").values
        assert filled[:, 1:].unique(dim=0).tolist() == [[1000150.5, 7]]
        assert (filled[:, 0] / 1e-5).log().mean() == pytest.approx(0.8 * 1.505, abs=0.25)

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda model: model.sample(10**12), "whole number|limit"),
            (lambda model: model.sample(0), "whole number"),
            (lambda model: model.sample(1, guidance=2), "Expected a label"),
            (lambda model: model.log_prob(torch.ones(4, 2)), r"shape \(B, 3\)"),
            (lambda model: model.log_prob(torch.full((1, 3), torch.nan)), "impute"),
            (lambda model: model.score(9.0, torch.ones(1, 3)), "from 0 to 4"),
        ],
    )
    def test_bad_calls(self, trained, call, message):
        with pytest.raises(dk.DivkerError, match=message):
            call(dk.load(trained[0]))


def test_the_sweep_of_schemes_finds_split_steps_nearer_the_sde(tmp_path):
    train(tmp_path, "-m", "+experiment=schemes", "alpha.value=10", "study.paths=200000", "study.dt=0.05")
    euler, split = (json.loads((tmp_path / job / "metrics.json").read_text())["error"] for job in "01")
    assert split < euler / 3


TESTED_APART = {"schemes", "fit", "rates"}
OF_IMAGES = "digits", "mnist", "images", "reaction_diffusion"
SINGLE_RUNS = sorted({path.stem for path in (ROOT / "configs" / "experiment").glob("*.yaml")} - TESTED_APART)


@pytest.mark.slow
@pytest.mark.parametrize("name", SINGLE_RUNS)
def test_every_experiment_leaves_a_full_run_folder(name, tmp_path):
    if name.startswith(("paper", "lorenz96")) and name != "lorenz96_score":
        overrides = ["study.paths=300", "study.dt=0.01", *["study.T=0.3"] * ("lorenz" in name)]
        expected = ["samples.npz"]
    else:
        np.save(tmp_path / "in.npy", np.random.default_rng(0).random((40, 6, 6) if name == "images" else (40, 3)))
        overrides = [*TINY, *[f"data.path={tmp_path / 'in.npy'}"] * (name in ("table", "images"))]
        overrides += ["network.channels=[4,4]" if name in OF_IMAGES else "network.width=8"]
        overrides += ["metrics=[nearest]", "process.steps=16"] * (name in ("mnist", "images"))
        if name.startswith("law"):
            overrides += ["law.T=0.02", "law.dt=0.004", "law.bridges=20"]
        expected = [
            "checkpoints/last.ckpt",
            "metrics.csv",
            "samples.npy" if name in OF_IMAGES else "samples.csv",
        ]
        expected += ["paths.png"] * (name == "reaction_diffusion")
    metrics = train(tmp_path / "run", f"+experiment={name}", *overrides)
    assert np.isfinite(metrics["objective"])
    assert [file for file in ["report.png", *expected] if not (tmp_path / "run" / file).stat().st_size] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "process=vp target=closed_form sampler=probability_flow",
        "process=ve",
        "process=ve target=denoising sampler=predictor_corrector",
        "process=student_t target=sliced data.conditional=true",
        "process=sinh data=sinh_mixture target=antithetic_denoising metrics=[score_error] objective=score_error",
        "process=geometric data=mixture data.weights=[1] data.dimension=3 alpha=noise_scaled alpha.value=1",
        "process=custom process.sde._target_=divker_torch.examples.double_well process.T=1 alpha=safe",
        "alpha=piecewise logger=tensorboard",
        "alpha=matrix alpha.value=[[4,1],[1,4]]",
        "alpha=gaussian",
    ],
)
def test_the_options_train_and_load(overrides, tmp_path):
    words = overrides.split()
    if "process=geometric" in words:
        np.save(tmp_path / "in.npy", np.random.default_rng(0).lognormal(size=(200, 2)))
        words = [word for word in words if not word.startswith("data")] + [
            "data=table",
            f"data.path={tmp_path / 'in.npy'}",
        ]
    train(tmp_path / "run", *(word for word in QUICK if "data=table" not in words or word != "data.rows=200"), *words)
    samples = dk.load(last(tmp_path / "run")).sample(50, gen())
    assert samples.isfinite().all()
    assert "process=geometric" not in words or (samples > 0).all()
    assert "logger=tensorboard" not in words or list((tmp_path / "run").rglob("events.out.*"))


def test_mixed_precision_keeps_the_targets_in_float32(tmp_path, monkeypatch):
    pools, simulate = [], dk.DiffusionModule.simulate
    monkeypatch.setattr(dk.DiffusionModule, "simulate", lambda *a, **k: pools.append(simulate(*a, **k)) or pools[-1])
    for precision in ("32-true", "bf16-mixed"):
        train(tmp_path / precision, *QUICK, "process=mixture", "trainer.max_steps=3", f"trainer.precision={precision}")
    assert {pool.target.dtype for pool in pools} == {torch.float32}
    assert torch.equal(pools[0].target, pools[len(pools) // 2].target)
    full, half = (dk.load(last(tmp_path / precision)).network.last.weight for precision in ("32-true", "bf16-mixed"))
    assert not torch.equal(full, half)


def test_a_short_run_keeps_what_it_learned_and_the_raw_weights_too(tmp_path):
    train(tmp_path, *QUICK, "trainer.max_steps=30")
    state = torch.load(last(tmp_path), weights_only=True)["state_dict"]
    raw, average = state["network.last.weight"], state["model.network.last.weight"]  # both start at zero
    assert 0 < (average - raw).norm() < 0.3 * raw.norm()
