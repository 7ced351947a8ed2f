"""The examples and the manual's code run."""

import re
import runpy
import warnings
from functools import partial

import pytest
from running import QUICK, ROOT, train

import divker_torch as dk
from divker_torch.diffusion.prior_check import ks_distance


def blocks_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_wrapping_a_torchsde_model():
    found = example("wrap_torchsde")
    assert found["verdict"].ok
    assert abs(found["response"].value + 1) < 4 * found["response"].error


@pytest.mark.slow
def test_the_plain_loop_learns_the_modes():
    found = example("plain_loop")
    assert found["right_share"] == pytest.approx(0.75, abs=0.05)
    assert (found["samples"].abs() - 1).std() == pytest.approx(0.2, abs=0.06)


@pytest.mark.slow
def test_a_network_with_a_symmetry_keeps_it():
    assert example("symmetry")["miss"] < 1e-4


@pytest.mark.slow
def test_the_inverse_problem_finds_the_posterior():
    found = example("inverse_problem")
    weights = found["log_likelihood"](found["data"]).softmax(0)
    assert ks_distance(found["draws"], found["data"][weights.multinomial(10_000, replacement=True)]).max() < 0.1


@pytest.mark.slow
def test_forces_cut_the_gap_by_a_third():
    gaps = example("forces")["gaps"]
    assert gaps["with"] < 2 / 3 * gaps["without"]


@pytest.mark.slow
def test_bridges_of_the_switch():
    found = example("bridges")
    assert found["found"].ess > 0.9
    chain = runpy.run_path(str(ROOT / "benchmarks" / "closed_forms.py"))["PlaneChain"](
        found["sde"], found["start"], 0.04, -1.2, 3.4
    )
    assert (
        abs(found["found"].log_density - chain.log_prob(2.0, found["end"][None])) < 4 * found["found"].log_density_error
    )
    x = chain.sample(2.0, 500)
    assert (found["law"].log_prob(2.0, x) - chain.log_prob(2.0, x)).abs().mean() < 0.05


@pytest.mark.slow
def test_a_process_of_ones_own():
    assert example("own_process")["samples"].mean(0).tolist() == pytest.approx([0.5, 0.25], abs=0.15)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/estimator.md",
        "docs/accuracy.md",
        "docs/tables.md",
        "docs/spaces.md",
        "docs/fitting.md",
        "docs/own-sde.md",
        "docs/own-loop.md",
    ],
)
def test_the_code_on_a_page_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = blocks_of(page)
    exec("\n".join(blocks), {})
    assert capsys.readouterr().out.count("OK: no sign of bias") == "".join(blocks).count("dk.check(")


@pytest.mark.slow
def test_the_tutorial_on_laws_runs(monkeypatch):
    """With fewer paths, steps and observations."""
    monkeypatch.setattr(dk, "learn_law", partial(dk.learn_law, steps=100, paths=256, progress=False))
    code = "\n".join(blocks_of("docs/tutorial.md")).replace("20_000", "500").replace("2000", "50")
    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        exec(code.replace("arange(101)", "arange(21)"), found := {})
    assert found["found"].paths[-1, 0].tolist() == [1, 0]
    assert 0 < found["crossing"].median() < 4
    assert abs(found["fit"].values["noise"] - 1) < 4 * found["fit"].errors["noise"] < 2
    assert len(found["figure"].axes) == 4


@pytest.mark.slow
def test_the_tutorial_on_scores_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks_of("docs/tutorial-scores.md")), found := {})
    assert found["verdict"].ok
    assert (found["network"](found["points"][:, None]) - found["bins"].value).abs().median() < 0.2


@pytest.mark.slow
def test_the_tutorial_on_training_runs(tmp_path, monkeypatch):
    """With a few steps."""
    blocks = blocks_of("docs/tutorial-training.md")
    (tmp_path / "my_process.py").write_text(blocks[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        exec(
            "\n".join(blocks).replace("20_000", "300").replace("steps=2000", "steps=10").replace("1500", "10"),
            found := {},
        )
        words = blocks_of("docs/tutorial-training.md", "sh")[0].replace("\\", "").replace("'", "").split()[2:]
        train(tmp_path / "sweep", *words, *QUICK)
    assert found["samples"].isfinite().all()
    assert (tmp_path / "sweep" / "summary.csv").read_text().count(",ok,") == 6


@pytest.mark.slow
def test_the_page_on_training_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks_of("docs/training.md")), found := {})
    assert found["frame"].shape == (500, 2)


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
