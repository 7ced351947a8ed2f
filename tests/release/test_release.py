"""What was released keeps working. The files here stand for users' programs and checkpoints: never regenerate them."""

import json
from pathlib import Path

import pytest
import torch
from hydra.utils import get_object
from omegaconf import OmegaConf
from release.runs import LAW_IN_A_DOMAIN, MIXED_TABLE, POSES, RUNS, write_data
from running import ROOT, last, train
from truth import gen

import divker_torch as dk
from divker_torch.commands.sample import parser_of_options

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
HERE = Path(__file__).parent
COMMANDS = json.loads((HERE / "commands.json").read_text())
OUTPUTS = {
    folder.name: torch.load(folder / "outputs.pt", weights_only=True) for folder in sorted(HERE.glob("format_*"))
}


def test_the_names_that_released_docs_and_configs_show_remain():
    names = (HERE / "names.txt").read_text().split()
    assert [name for name in names if not callable(get_object(name))] == []


def test_the_euler_chain_is_taken_by_name_and_split_steps_otherwise():
    def ends(grid=None, **options):
        return dk.ScoreEstimator(dk.examples.cubic(), 5.0, **options)(torch.ones(9, 1), 0.01, None, gen(), grid=grid).x

    for named in ({"scheme": "expanded"}, {"scheme": "exact"}, {"scheme": "auto"}, {"solver": "torchsde"}):
        torch.testing.assert_close(ends(**named), ends(dt=0.002, scheme="expanded"))
    for given in ({"dt": 0.002}, {"grid": [0.002 * n for n in range(6)]}):
        torch.testing.assert_close(ends(**given), ends(dt=0.002, scheme="split"))


def test_naming_the_default_formula_changes_nothing():
    sde, x0 = dk.examples.cubic(), torch.ones(9, 1)
    named = dk.ScoreEstimator(sde, 5.0, formula="divergence-kernel", tolerance=0.1)(x0, 0.01, None, gen())
    torch.testing.assert_close(named, dk.ScoreEstimator(sde, 5.0, tolerance=0.1)(x0, 0.01, None, gen()))


def keys_of(section):
    for key, value in section.items():
        yield from (f"{key}.{inner}" for inner in keys_of(value)) if isinstance(value, dict) else [key]


def test_released_config_keys_and_flags_remain():
    def keys_in(name):
        return set(keys_of(OmegaConf.to_container(OmegaConf.load(ROOT / "configs" / f"{name}.yaml"))))

    inherited = keys_in("config") | {f"trainer.{key}" for key in keys_in("trainer/cpu")}
    for name, keys in COMMANDS["configs"].items():
        assert set(keys) <= keys_in(name) | (inherited if name.startswith("experiment/") else set())
    assert set(COMMANDS["sample_flags"]) <= set(parser_of_options()._option_string_actions)


@pytest.mark.parametrize("folder", OUTPUTS)
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_gives_the_same_scores_densities_and_samples(name, folder, request):
    if folder < "format_4":
        request.getfixturevalue("heun")
    model, recorded = dk.load(HERE / folder / f"{name}.ckpt"), OUTPUTS[folder][name]
    x, label = recorded["x"], "a" if model.classes else None
    found = {
        "x": model.sample(4, gen(), label=label),
        "score": model.score(0.2, x, label=label),
        "log_prob": model.log_prob(x, gen(), label=label, traces="probe", steps=16),
    }
    torch.testing.assert_close(found, recorded, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["globe", "torus", "simplex", "underdamped", "boundary", "given"])
def test_a_model_on_a_domain_or_with_given_columns_gives_the_same_samples_and_densities(name, heun):
    model, recorded = dk.load(HERE / "format_3" / f"{name}.ckpt"), OUTPUTS["format_3"]["models"][name]
    given = {"kind": "a", "size": 0.5} if model.given else None
    found = {
        "x": model.sample(4, gen(), given=given),
        "log_prob": model.log_prob(recorded["x"], gen(), given=given, steps=16),
    }
    torch.testing.assert_close(found, recorded, rtol=2e-3, atol=2e-3, equal_nan=True)


@pytest.mark.parametrize("folder", OUTPUTS)
def test_a_model_under_a_users_sde_keeps_its_times_with_the_bare_sde_and_when_saved_again(folder, tmp_path):
    recorded, sde = OUTPUTS[folder]["custom"], dk.examples.double_well()
    dk.load(HERE / folder / "custom.ckpt", process=sde).save(tmp_path / "again.ckpt")
    model = dk.load(tmp_path / "again.ckpt", process=sde)
    assert model.process.T == 1
    torch.testing.assert_close(model.sample(4, gen()), recorded["x"], rtol=2e-3, atol=2e-3)
    torch.testing.assert_close(model.score(0.2, recorded["x"]), recorded["score"], rtol=2e-3, atol=2e-3)


def test_a_model_of_poses_gives_the_same_scores_and_samples_and_resumes(tmp_path):
    path, recorded = HERE / "format_4" / "poses.ckpt", OUTPUTS["format_4"]["poses"]
    model = dk.load(path)
    found = {"x": model.sample(4, gen()), "score": model.score(0.2, recorded["x"])}
    torch.testing.assert_close(found, recorded, rtol=2e-3, atol=2e-3)
    assert train(tmp_path, *POSES, "trainer.max_steps=15", f"ckpt_path={path}")["steps"] == 15


@pytest.mark.parametrize("folder", ["format_2", "format_3"])
def test_a_law_gives_the_same_scores(folder):
    law, recorded = dk.load(HERE / folder / "law.ckpt"), OUTPUTS[folder]["law"]
    torch.testing.assert_close(law.score(0.1, recorded["x"]), recorded["score"], rtol=2e-3, atol=2e-3)


def test_a_law_in_a_domain_gives_the_same_scores_and_resumes(tmp_path, monkeypatch):
    path = HERE / "format_2" / "law_in_a_domain.ckpt"
    recorded = torch.load(path.with_suffix(".pt"), weights_only=True)
    torch.testing.assert_close(dk.load(path).score(0.1, recorded["x"]), recorded["score"], rtol=1e-4, atol=0)
    monkeypatch.setattr("divker_torch.commands.training_run.evaluate_law", lambda *_: {})
    assert train(tmp_path, *LAW_IN_A_DOMAIN, "trainer.max_steps=15", f"ckpt_path={path}")["steps"] == 15


@pytest.mark.parametrize("folder", OUTPUTS)
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(name, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)
    resume = ["trainer.max_steps=15", f"ckpt_path={HERE / folder / f'{name}.ckpt'}"]
    assert train(tmp_path / "run", *RUNS[name], *resume)["steps"] == 15


@pytest.mark.slow
def test_a_run_that_left_out_text_and_dates_and_filled_its_gaps_resumes_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)
    train(tmp_path / "once", *MIXED_TABLE, "trainer.max_steps=15", f"ckpt_path={HERE / 'format_3' / 'mixed.ckpt'}")
    train(tmp_path / "twice", *MIXED_TABLE, "trainer.max_steps=20", f"ckpt_path={last(tmp_path / 'once')}")
    model = dk.load(last(tmp_path / "twice"))
    assert model.columns == ["size", "count", "same", "wave"]
    assert model.sample(200, gen()).isfinite().all()


@pytest.mark.parametrize(("folder", "dt"), [("format_1", 0.02), ("format_3", None)])
def test_a_released_fit_of_alpha_loads(folder, dt):
    recorded, estimator = (
        OUTPUTS[folder]["estimator"],
        dk.ScoreEstimator(dk.examples.ring(), "auto", dt, scheme="expanded" if dt else None),
    )
    estimator.load_state_dict(recorded["state"])
    nu = estimator(recorded["x0"], 0.1, -recorded["x0"], gen()).nu
    torch.testing.assert_close(nu, recorded["nu"], rtol=1e-4, atol=1e-4)
