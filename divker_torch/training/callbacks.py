"""Safe checkpoints, stopping, and the progress bar."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm.auto import tqdm

from divker_torch.errors import DivkerError, check_count, notify
from divker_torch.formats.checkpoint import write


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write(path, checkpoint)


class GracefulStop(Callback):
    """On one of these signals it ends the run after the current step, on every rank."""

    def __init__(self, signals: Sequence[int] = (signal.SIGINT, signal.SIGTERM)) -> None:
        self.signals = signals
        self.received = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        previous = self._listen()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _listen(self) -> dict[int, Any]:
        def note(number: int, _: Any) -> None:
            self.received = number
            signal.signal(signal.SIGINT, signal.default_int_handler)  # a further Ctrl-C stops at once

        in_main = threading.current_thread() is threading.main_thread()
        return {number: signal.signal(number, note) or signal.SIG_DFL for number in self.signals if in_main}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._listen()  # in place of Lightning's handlers, which exit with 0 and save past our checks

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        heard = self.received
        if trainer.strategy.reduce_boolean_decision(bool(heard), all=False):
            trainer.should_stop = True
            if trainer.world_size > 1:
                self.received = int(
                    trainer.strategy.all_gather(torch.tensor(heard, device=trainer.strategy.root_device)).max()
                )


class Checkpointing(Checkpoint):
    """Saves every `every` steps and at the end, and keeps the loss log in step with the model's history."""

    def __init__(self, path: Path, every: int, logger: Logger) -> None:
        self.path = path
        self.every = check_count("checkpoint_every", every)
        self.logger = logger
        self.logged = 0  # from 0 in a resumed run too, whose log so starts with the steps before

    def write_log(self, module: Any) -> None:
        for step, loss in module.model.history[self.logged :]:
            self.logger.log_metrics({"loss": loss}, step)
        self.logged = len(module.model.history)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        self.write_log(pl_module)
        if trainer.global_step % self.every == 0:
            try:
                self.on_train_end(trainer, pl_module)
            except DivkerError as error:
                if not (isinstance(error.__cause__, PermissionError) and self.path.exists()):
                    raise
                notify(f"{self.path} is in use, so it was not replaced. Training goes on, and will try again.")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.logger.save()  # the CSV logger would hold its rows back until the end
        trainer.save_checkpoint(self.path, weights_only=False)


class StepProgress(Callback):
    """One bar over the whole run."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            desc=f"training on {trainer.strategy.root_device}",
            mininterval=0.5,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if pl_module.model.history:
            self.bar.set_postfix_str(f"loss {pl_module.model.history[-1][1]:.4f}", refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
