"""The Lightning module under a user's own Trainer."""

import subprocess
import sys

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from truth import normal

import divker_torch as dk
from divker_torch.diffusion.targets import Sliced

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning", "error:.*eval mode")
X = (normal(300, 2) + 4 * normal(300, 1, seed=2).sign()).float()
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
BARE = QUIET | {"logger": False, "enable_checkpointing": False}


def module(data=X, **options):
    torch.manual_seed(0)
    network = dk.networks.MLP([2], width=16, depth=1)
    return dk.DiffusionModule(data, dk.processes.VP(steps=16), network, paths=128, batch_size=64, reuse=50, **options)


def test_loggers_and_checkpoints_follow_the_held_out_loss(tmp_path):
    best, trained = ModelCheckpoint(tmp_path, monitor="val_loss"), module()
    untrained = trained.heldout_loss()
    Trainer(max_steps=300, logger=CSVLogger(tmp_path, "", ""), callbacks=[best], **QUIET).fit(trained)
    log = pd.read_csv(tmp_path / "metrics.csv")
    assert log[["train_loss", "val_loss"]].count().tolist() == [6, 3]
    assert best.best_model_score < 0.9 * untrained
    assert not trained.model.training
    again = module()
    again.model.load_state_dict(dk.load(best.best_model_path).state_dict())
    assert again.heldout_loss() == pytest.approx(float(best.best_model_score))


def test_early_stopping():
    trainer = Trainer(max_steps=5000, callbacks=[EarlyStopping("val_loss", min_delta=10, patience=1)], **BARE)
    trainer.fit(module())
    assert trainer.global_step == 200


def test_it_gives_the_weights_of_fit_and_resumes_to_them(tmp_path):
    whole, resumed, trainer = module(), module(), Trainer(max_steps=7, **BARE)
    Trainer(max_steps=12, **BARE).fit(whole)
    trainer.fit(module())
    trainer.save_checkpoint(tmp_path / "part.ckpt")
    Trainer(max_steps=12, **BARE).fit(resumed, ckpt_path=tmp_path / "part.ckpt")
    parts = dk.processes.VP(steps=16), module().network
    fitted = dk.fit(X, *parts, steps=12, paths=128, batch_size=64, reuse=50, progress=False)
    for model in (resumed.model, fitted):
        torch.testing.assert_close(model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    with pytest.raises(dk.DivkerError, match="different settings of data"):
        Trainer(max_steps=12, **BARE).fit(module(X + 1), ckpt_path=tmp_path / "part.ckpt")


def test_accumulated_batches_differ():
    trained, seen = module(), []
    trained.network.register_forward_pre_hook(lambda _, inputs: seen.append(float(inputs[1].sum())))
    Trainer(max_steps=3, accumulate_grad_batches=2, **BARE).fit(trained)
    assert len(set(seen)) == 6


@pytest.mark.parametrize("options", [{}, {"target": Sliced()}])
def test_validate_runs_under_inference_mode(options):
    (found,) = Trainer(**BARE).validate(module(**options), verbose=False)
    assert found["val_loss"] == pytest.approx(float(module(**options).heldout_loss()))


@pytest.mark.slow
def test_two_spawned_processes_train_one_model(tmp_path):
    (tmp_path / "own.py").write_text(
        "import lightning, torch, divker_torch as dk\n"
        "if __name__ == '__main__':\n"
        "    module = dk.DiffusionModule(torch.randn(100, 2), dk.processes.VP(steps=16), paths=32, batch_size=16)\n"
        "    trainer = lightning.Trainer(max_steps=4, accelerator='cpu', devices=2, strategy='ddp_spawn')\n"
        "    trainer.fit(module)\n"
        "    saved = dk.load(trainer.checkpoint_callback.best_model_path).network.last.weight\n"
        "    assert saved.any() and torch.equal(saved, module.model.network.last.weight)\n"
        "    assert trainer.callback_metrics['val_loss'] > 0 and not module.model.training\n"
    )
    done = subprocess.run([sys.executable, "own.py"], cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
