import pandas as pd
import pytest
from running import ROOT
from truth import normal

import divker_torch as dk


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_one_call_draws_the_report_of_a_saved_model(tmp_path):
    frame = pd.DataFrame(normal(100, 2).numpy(), columns=["a", "b"]).assign(kind=[0, 1] * 50)
    dk.fit(frame, dk.processes.VP(steps=16), labels="kind", steps=3, paths=32, progress=False).save(tmp_path / "m.ckpt")
    figure = dk.plot_report(dk.load(tmp_path / "m.ckpt"), frame, tmp_path / "report.png", samples=normal(50, 2))
    assert {ax.get_xlabel() for ax in figure.axes} == {"a", "b", "step", "t"}
    assert [len(ax.lines) for ax in figure.axes[-4:]] == [1, 2, 1, 1]
    assert (tmp_path / "report.png").read_bytes()[:4] == b"\x89PNG"


def test_a_checkpoint_with_no_curves_still_has_its_learning_curve():
    figure = dk.plot_report(dk.load(ROOT / "tests" / "release" / "format_1" / "moons.ckpt"), normal(50, 2))
    assert [len(ax.lines) for ax in figure.axes[-4:]] == [1, 0, 0, 0]
