"""What a shared file reveals, and what a failed write leaves."""

import errno
import os

import pytest
import torch
from release.runs import RUNS, write_data
from running import ROOT, last, train
from truth import gen, normal

import divker_torch as dk
from divker_torch.atomic import write_text

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
PROCESSES = [dk.processes.VP(steps=8), None, dk.processes.Mixture(), dk.SDE(lambda t, x: -x - x**3, 1.0)]


def stored_rows(path, model, rows):
    """The training rows that the file holds, as they are or scaled."""
    width, found = rows.shape[1], set()
    for tensor in torch.load(path, weights_only=True)["state_dict"].values():
        if tensor.numel() and tensor.numel() % width == 0:
            for form in (rows.double(), model.schema.encode(rows)):
                distances = torch.cdist(form, tensor.double().reshape(-1, width), p=torch.inf)
                found |= set((distances < 1e-4).nonzero()[:, 0].tolist())
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "process"), [*(((6,), process) for process in PROCESSES), ((1, 4, 4), None)])
def test_a_saved_model_holds_no_training_row(shape, process, tmp_path):
    data = normal(300, *shape)
    model = dk.fit(data, process, steps=1, progress=False, detail=False)
    model.save(tmp_path / "m.ckpt")
    assert stored_rows(tmp_path / "m.ckpt", model, data.flatten(1)) == set()


@pytest.mark.parametrize("name", ["table", "images"])
def test_saving_an_older_file_again_drops_its_row_and_keeps_its_constants(name, tmp_path):
    model = dk.load(ROOT / "tests" / "release" / "format_3" / f"{name}.ckpt")
    model.save(tmp_path / "m.ckpt")
    template = torch.load(tmp_path / "m.ckpt", weights_only=True)["state_dict"]["model.scaling.template"]
    assert template[template != 0].tolist() == {"table": [3], "images": []}[name]
    assert torch.equal(dk.load(tmp_path / "m.ckpt").sample(3, gen()), model.sample(3, gen()))


@pytest.mark.slow
def test_a_runs_checkpoint_names_no_folder(tmp_path):
    (home := tmp_path / "someone").mkdir()
    write_data(home)
    words = [*RUNS["table"], f"data.path={home}/table.csv"]
    train(home / "first", *words)
    train(home / "second", *words, f"ckpt_path={last(home / 'first')}")
    assert [run for run in ("first", "second") if b"someone" in last(home / run).read_bytes()] == []


def test_a_failed_write_leaves_the_old_file_and_a_private_one_stays_private(tmp_path, monkeypatch):
    def is_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out.csv").touch(0o600)
    write_text(path, "old")
    monkeypatch.setattr(os, "fsync", is_full)
    with pytest.raises(dk.DivkerError, match="intact"):
        write_text(path, "new")
    assert (os.listdir(tmp_path), path.read_text(), path.stat().st_mode & 0o777) == (["out.csv"], "old", 0o600)
