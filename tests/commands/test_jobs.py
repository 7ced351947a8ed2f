"""Signals, Slurm, the Trainer's arguments, and what a run prints."""

import io
import itertools
import os
import signal
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback
from running import QUICK, last, train
from truth import normal

import divker_torch as dk
from divker_torch.commands.slurm import requeue
from divker_torch.commands.train import main

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")


class Sends(Callback):
    """A signal to its own process, once."""

    def __init__(self, name):
        self.number = getattr(signal, name)

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 4:
            signal.raise_signal(self.number)


def sending(name):
    return f"+trainer.callbacks=[{{_target_:test_jobs.Sends,name:{name}}}]"


def saved(folder):
    return torch.load(last(folder), weights_only=True)


def test_sigterm_saves_says_how_to_go_on_and_fails(tmp_path, capsys):
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as caught:
        train(tmp_path, *QUICK, sending("SIGTERM"))
    assert (caught.value.code, saved(tmp_path)["global_step"], signal.getsignal(signal.SIGTERM)) == (143, 5, before)
    assert f"To go on, add ckpt_path={last(tmp_path)}" in capsys.readouterr().out


def test_sigterm_during_fit_returns_no_model(monkeypatch):
    monkeypatch.setattr("divker_torch.training.diffusion.StopBeforeMemorising", lambda: Sends("SIGTERM"))
    with pytest.raises(SystemExit, match="143"):
        dk.fit(normal(99, 2), steps=9, paths=16, progress=False)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A job whose `scontrol` writes down what it is asked."""
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "77"}
    variables |= {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, variables):
        yield


def test_one_task_of_an_array_is_requeued(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "77")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    requeue(tmp_path / "last.ckpt")
    assert (tmp_path / "asked").read_text() == "requeue 77_3\n"


def test_training_goes_on_while_its_checkpoint_is_held_open(tmp_path, monkeypatch, capsys):
    """As on Windows, where such a file cannot be replaced."""
    replace, tries = Path.replace, itertools.count()

    def refuses_for_a_while(self, target):
        if 1 <= next(tries) <= 2:
            raise PermissionError
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refuses_for_a_while)
    with warnings.catch_warnings(action="default"):
        train(tmp_path, *QUICK, "checkpoint_every=2", "trainer.max_steps=7")
    assert "in use" in "".join(capsys.readouterr())
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 7


@pytest.mark.slow
def test_a_requeued_job_goes_on_to_the_unbroken_runs_weights(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py", *QUICK, sending("SIGUSR1")])
    with pytest.raises(SystemExit) as caught:
        main()
    assert caught.value.code
    assert (tmp_path / "asked").read_text() == "requeue 77\n"
    main()  # it would be stopped again if it started at step 0
    (folder,) = Path("outputs").iterdir()
    train(tmp_path / "whole", *QUICK)
    torch.testing.assert_close(saved(folder)["state_dict"], saved(tmp_path / "whole")["state_dict"], rtol=0, atol=0)


@pytest.mark.slow
def test_a_restarted_job_refuses_other_data_and_a_new_one_takes_up_nothing(slurm, tmp_path, monkeypatch):
    train(tmp_path, *QUICK)
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(last(tmp_path).read_bytes())
    assert train(tmp_path, *QUICK, "data.noise=0.2", "trainer.max_steps=3")["steps"] == 3
    assert dk.fit(normal(99, 3), steps=2, paths=16, progress=False).history[-1][0] == 2
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with pytest.raises(SystemExit, match="different settings of data"):
        train(tmp_path, *QUICK)


def test_callbacks_a_logger_and_a_profiler_work(tmp_path):
    best = f"{{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:val_loss,dirpath:{tmp_path},filename:best}}"
    logger = f"{{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:{tmp_path},name:own}}"
    words = f"+trainer.callbacks=[{best}]", f"+trainer.logger={logger}", "+trainer.profiler=simple"
    train(tmp_path, *QUICK, *words, "+trainer.val_check_interval=6")
    assert dk.load(tmp_path / "best.ckpt").shape == (2,)
    assert "val_loss" in next((tmp_path / "own").rglob("metrics.csv")).read_text()
    assert "training_step" in (tmp_path / "fit-profile.txt").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+trainer.strategy=ddp_spawn trainer.devices=2", "Try trainer.strategy=ddp"),
        ("+trainer.callbacks=[early_stopping]", "_target_"),
        ("+trainer.logger=wandb", "logger=csv"),
        ("+trainer.profiler=abacus", "trainer settings"),
        ("-m trainer.devices=2 seed=0,1", "one device in a sweep"),
    ],
)
def test_what_cannot_work_is_refused(overrides, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        train(tmp_path, *overrides.split())


def test_the_help_says_what_the_command_does_and_lists_the_settings(tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(tmp_path, "--help", "+experiment=table")
    shown = capsys.readouterr().out
    assert shown.startswith("Train a diffusion model")
    assert ["process: brownian, custom, " in shown, "samples: 20000" in shown] == [True, True]


def test_a_run_ends_on_a_few_figures_that_a_cp1252_stream_can_take(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    train(tmp_path, "+experiment=paper_divker", "study.paths=500", "study.times=[0.1]")
    print(
        dk.check(
            dk.ScoreEstimator(dk.examples.cubic(), 10.0, 0.01, scheme="expanded"), normal(200, 1), 0.1, verbose=False
        ),
        flush=True,
    )
    lines = stream.buffer.getvalue().decode("cp1252").splitlines()
    assert ["under 3 is good" in lines[0], "variance of nu" in lines[1], "metrics.json" in lines[2]] == [True] * 3
    assert any("|nu|" in line for line in lines)
