import errno
import os
import signal
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from running import QUICK, ROOT, last, start, train
from truth import gen

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
FORMAT_1 = ROOT / "tests" / "release" / "format_1" / "moons.ckpt"


class OwnNetwork(torch.nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(shape[0], 8), torch.nn.Dropout(0.5), torch.nn.Linear(8, shape[0])
        )

    def forward(self, t, x):
        return 0.1 * self.layers(x).tanh() * t[:, None]


OWN = [
    *(word for word in QUICK if not word.startswith("network")),
    "network=custom",
    "network._target_=test_checkpoints.OwnNetwork",
]


def contents(folder):
    return torch.load(last(folder), weights_only=True)


def assert_same_run(first, second):
    for part in (lambda saved: saved["state_dict"], lambda saved: saved["optimizer_states"][0]["state"]):
        torch.testing.assert_close(part(contents(first)), part(contents(second)), rtol=0, atol=0)
    pd.testing.assert_frame_equal(pd.read_csv(first / "metrics.csv"), pd.read_csv(second / "metrics.csv"))


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["kill -9", "ctrl-c"])
def test_a_stopped_run_resumes_to_the_unbroken_runs_weights(how, tmp_path):
    every = 7 if how == signal.SIGKILL else 13
    process = start(tmp_path / "broken", *QUICK, "trainer.max_steps=1000000", f"checkpoint_every={every}")
    try:
        wait_for(last(tmp_path / "broken"), process)
        time.sleep(0.05)
        process.send_signal(how)
        output = process.communicate(timeout=60)[0]
    finally:
        process.kill()
    stopped = contents(tmp_path / "broken")["global_step"]
    assert len(pd.read_csv(tmp_path / "broken" / "metrics.csv")) >= stopped // 4
    if how == signal.SIGINT:
        assert process.returncode == 0
        assert f"Stopped after step {stopped}. To go on, add ckpt_path=" in output
        assert "Traceback" not in output
    train(tmp_path / "broken", *QUICK, f"trainer.max_steps={stopped + 9}", f"ckpt_path={last(tmp_path / 'broken')}")
    train(tmp_path / "whole", *QUICK, f"trainer.max_steps={stopped + 9}")
    assert_same_run(tmp_path / "broken", tmp_path / "whole")


@pytest.mark.slow
def test_a_finished_run_with_dropout_goes_on_as_if_unbroken_and_its_network_needs_consent(tmp_path):
    train(tmp_path / "first", *OWN, "trainer.max_steps=7")
    train(tmp_path / "second", *OWN, f"ckpt_path={last(tmp_path / 'first')}")
    train(tmp_path / "whole", *OWN)
    assert_same_run(tmp_path / "second", tmp_path / "whole")
    with pytest.raises(dk.DivkerError, match=r"OwnNetwork.*trust=True"):
        dk.load(last(tmp_path / "whole"))
    passed, trusted = (
        dk.load(last(tmp_path / "whole"), network=OwnNetwork([2])),
        dk.load(last(tmp_path / "whole"), trust=True),
    )
    assert torch.equal(passed.sample(4, gen()), trusted.sample(4, gen()))
    with pytest.raises(SystemExit, match="different settings of process"):
        train(tmp_path / "other", *OWN, "process=vp", f"ckpt_path={last(tmp_path / 'first')}")


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    calls, fsync = [], os.fsync

    def fills_up(descriptor):
        calls.append(fsync(descriptor))
        if len(calls) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fills_up)
    with pytest.raises(SystemExit, match=r"No space left.*intact"):
        train(tmp_path, *QUICK, "checkpoint_every=5")
    assert contents(tmp_path)["global_step"] == 5
    assert os.listdir(tmp_path / "checkpoints") == ["last.ckpt"]


def test_a_new_run_in_an_old_folder_keeps_the_old_checkpoint(tmp_path):
    last(tmp_path).parent.mkdir()
    last(tmp_path).write_text("precious")
    train(tmp_path, *QUICK)
    assert (tmp_path / "checkpoints" / "earlier-1.ckpt").read_text() == "precious"


def test_format_1_opens_whole(heun):
    """The fixture must never be regenerated: it stands for the files that users hold."""
    model, recorded = dk.load(FORMAT_1), torch.load(FORMAT_1.with_name("moons_outputs.pt"), weights_only=True)
    assert (model.columns, model.classes) == (["x", "y"], ["0", "1"])
    torch.testing.assert_close(model.score(0.2, recorded["x"], label=1), recorded["score"], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(model.log_prob(recorded["x"], steps=64), recorded["log_prob"], rtol=1e-4, atol=1e-4)


def test_format_1_resumes(tmp_path):
    assert (
        train(tmp_path, *QUICK, "data.conditional=true", "trainer.max_steps=44", f"ckpt_path={FORMAT_1}")["steps"] == 44
    )


def edited(change):
    def write(path):
        saved = torch.load(FORMAT_1, weights_only=True)
        change(saved["divker_torch"])
        torch.save(saved, path)

    return write


def flipped(path):
    data = bytearray(FORMAT_1.read_bytes())
    data[data.index(dk.load(FORMAT_1).network.first.weight.numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_bytes(FORMAT_1.read_bytes()[:3000]), "cut short"),
        (flipped, "damaged"),
        (lambda path: path.write_text("hello"), "not a divker_torch checkpoint"),
        (lambda path: torch.save({"state_dict": {}}, path), "not a divker_torch checkpoint"),
        (lambda path: torch.save(Path("an object"), path), "not a divker_torch checkpoint"),
        (edited(lambda entry: entry.update(format=5)), "format 5.*upgrading"),
        (edited(lambda entry: entry["network"].update(width=9)), "could not be rebuilt"),
        (edited(lambda entry: entry["network"].update(_target_="this.s")), "trust=True"),
        (
            edited(lambda entry: entry["process"].update(df={"_target_": "divker_torch.formats.checkpoint.os.getpid"})),
            "trust=True",
        ),
    ],
)
def test_a_bad_file_gets_a_sentence_and_nothing_is_imported(write, message, tmp_path):
    write(tmp_path / "bad.ckpt")
    with pytest.raises(dk.DivkerError, match=message) as caught:
        dk.load(tmp_path / "bad.ckpt")
    assert "\n" not in str(caught.value)
    assert "this" not in sys.modules


@pytest.mark.slow
def test_two_processes_simulate_different_paths_and_end_with_the_same_weights(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import atexit, os, torch, divker_torch as dk\n"
        "class Spy(dk.networks.MLP):\n"
        "    def forward(self, t, x):\n"
        "        if self.training and not hasattr(self, 'first_input'):\n"
        "            self.first_input = x.clone()\n"
        "            name = f'rank{os.environ[\"LOCAL_RANK\"]}.pt'\n"
        "            atexit.register(lambda: torch.save((self.first_input, self.state_dict()), name))\n"
        "        return super().forward(t, x)\n"
    )
    process = start(tmp_path / "run", *QUICK, "trainer=ddp_cpu", "network._target_=spy.Spy")
    try:
        output = process.communicate(timeout=180)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    (first_input, first), (second_input, second) = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first_input, second_input)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert torch.equal(contents(tmp_path / "run")["state_dict"]["network.last.weight"], first["last.weight"])
    assert [path.name for path in tmp_path.iterdir() if path.is_dir() and path.name != "__pycache__"] == ["run"]
