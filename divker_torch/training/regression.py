"""The Lightning module that regresses a score network on a target.

All randomness is derived from (seed, rank, step). So ranks simulate different paths, and a resumed run repeats
the unbroken one exactly, with no generator state to save.
"""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from divker_torch.devices import left_on_cpu
from divker_torch.diffusion.targets import Examples, Target
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count, check_number
from divker_torch.formats.checkpoint import history_of
from divker_torch.formats.migrations import FORMAT, KEY, upgrade
from divker_torch.solvers.randomness import derive_seed, private_global_generator, seeded
from divker_torch.systems.kernels import full_precision
from divker_torch.training.soap import SOAP

_POOL, _STEP, _HELDOUT = 0, 1, 2  # the uses of the seed
_EPOCH = 100
_FIXED = ("process", "network", "alpha", "target", "law")  # the settings that a resumed run must share
_CHOSEN = ("T", "correlated")  # None leaves these to the library, and so to the checkpoint


@dataclass(frozen=True)
class Recipe:
    """The `training` section of the config, with its defaults; configs/config.yaml explains each field."""

    batch_size: int = 512
    paths: int = 1024
    reuse: int = 100
    lr: float = 3e-3
    warmup: int = 50
    decay_after: int = 1000
    weight_decay: float = 0.0
    average_over: float = 0.1
    label_dropout: float = 0.1
    log_every: int = 25

    def __post_init__(self) -> None:
        for name in ("batch_size", "paths", "reuse", "warmup", "decay_after", "log_every"):
            check_count(f"training.{name}", getattr(self, name), least=2 if name in ("batch_size", "paths") else 1)
        for name in ("lr", "average_over"):
            check_number(f"training.{name}", getattr(self, name), above=0)
        for name in ("weight_decay", "label_dropout"):
            check_number(f"training.{name}", getattr(self, name), least=0)

    def changed(self, changes: dict[str, Any]) -> "Recipe":
        for name in changes:
            check_choice("the argument", name, vars(self))
        return replace(self, **{name: value for name, value in changes.items() if value is not None})

    def rate(self, step: int, last: int = 0) -> float:
        """It falls to 0 at the `last` step. With none it falls as `1/√step`, which suits a run of any length."""
        to_zero = last > self.decay_after
        decay = (last - step) / (last - self.decay_after) if to_zero else math.sqrt(self.decay_after / (step + 1))
        return self.lr * min((step + 1) / self.warmup, 1, decay)


class Run(NamedTuple):
    """How long a training goes on."""

    steps: int
    callbacks: list[Callback]  # that may end it sooner


class ScoreRegression(LightningModule, ABC):
    """Trains `network`, and keeps its running average in `model.network`. A subclass says where examples come from.

    It simulates its own examples, so its own loaders only count steps: an epoch is 100 of them, and ends with the
    held-out loss. It logs `train_loss` and `val_loss`.
    """

    def __init__(
        self, model: Any, target: Target, recipe: Recipe, seed: int, optimizer: Callable[..., Any] | None = None
    ) -> None:
        super().__init__()
        if optimizer is not None and (isinstance(optimizer, str) or not callable(optimizer)):
            raise DivkerError(
                f"Expected a function of the parameters as the optimizer, but got {optimizer!r:.40}. The network is "
                "copied, so try optimizer=lambda parameters: torch.optim.Adam(parameters)."
            )
        self._make_optimizer = optimizer
        self.network = copy.deepcopy(model.network).train()
        if not any(parameter.requires_grad for parameter in self.network.parameters()):
            self.network.requires_grad_(True)  # that of a loaded model
        self.model = model.eval().requires_grad_(False)
        self.target = target.eval().requires_grad_(False)
        self.recipe = recipe
        self.seed = seed
        self.settings: dict[str, Any] = {}  # a checkpoint that differs in these is not resumed
        self.data_digest = ""
        self.simulation_seconds = 0.0
        self._losses: list[float] = []
        self._unread: list[Tensor] = []
        self._pool: tuple[int, Examples] | None = None

    @property
    @abstractmethod
    def has_detail(self) -> bool:
        """Whether there is fine detail to learn, for which Adam is too slow."""

    @abstractmethod
    def run(self, steps: int | None, early_stopping: bool) -> Run:
        """For Python and the command line alike. `steps` are those that the user asked for, if any."""

    _ddp_params_and_buffers_to_ignore = property(left_on_cpu)

    def learning_rate(self) -> float:
        return self.recipe.rate(self.global_step)

    def start_from_average(self) -> None:
        self.network.load_state_dict(self.model.network.state_dict())

    @abstractmethod
    def simulate(self, generator: torch.Generator, batches: int) -> Examples:
        """That many minibatches, stacked."""

    @abstractmethod
    def heldout_loss(self) -> Tensor:
        """The averaged network's loss on paths that training never sees, the same ones every time."""

    def train_dataloader(self) -> Iterable[int]:
        trainer = self.trainer
        interval = self.trainer.val_check_interval
        steps = min(_EPOCH, trainer.max_steps) if trainer.max_steps > 0 else _EPOCH
        return range(max(steps * trainer.accumulate_grad_batches, interval if isinstance(interval, int) else 0))

    def val_dataloader(self) -> Iterable[int]:
        return range(1)

    @property
    def has_users_optimizer(self) -> bool:
        """Even an override that starts from ours counts, as it may add a schedule."""
        method = getattr(self.configure_optimizers, "__func__", None)
        return self._make_optimizer is not None or method is not ScoreRegression.configure_optimizers

    def configure_optimizers(self) -> Any:
        if self._make_optimizer is None:
            return self.default_optimizer()
        return self._make_optimizer(list(self.network.parameters()))

    def default_optimizer(self) -> torch.optim.Optimizer:
        if self.has_detail:
            return SOAP(self.network.parameters(), self.recipe.lr, self.recipe.weight_decay)
        fused = "mixed" not in self.trainer.precision  # Lightning cannot clip a fused optimiser's scaled gradients
        return torch.optim.AdamW(
            self.network.parameters(), self.recipe.lr, (0.9, 0.99), weight_decay=self.recipe.weight_decay, fused=fused
        )

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """The targets have heavy tails and must not be clipped, so under our optimiser the gradient is, by default."""
        if gradient_clip_val is None and not self.has_users_optimizer:
            gradient_clip_val = 1.0
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_fit_start(self) -> None:
        self.train()  # or Lightning warns of the averaged model, which stays in eval mode from the next hook on

    def on_train_end(self) -> None:
        self._read_losses(self.global_step)

    def on_train_start(self) -> None:
        self.model.eval()
        self.target.eval()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # rows are scaled on the CPU

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        parts = self.trainer.accumulate_grad_batches
        count = self.global_step * parts + batch_idx % parts
        examples = self._from_pool(count) if isinstance(batch, int) else self._from_loader(batch, _POOL, count)
        for group in () if self.has_users_optimizer else self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate()
        with private_global_generator(self.device, derive_seed(self.seed, _STEP, self.global_rank, count)):  # dropout
            loss = self.loss(self.network, examples)
        self._unread.append(loss.detach())
        self.log("train_loss", loss, batch_size=len(examples.input))
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0, *_: Any) -> None:
        if isinstance(batch, int):
            loss = self.heldout_loss()
            rows = 1
        else:
            examples = self._from_loader(batch, _HELDOUT, batch_idx)
            loss = self.loss(self.model.network, examples)
            rows = len(examples.input)
        self.log("val_loss", loss, prog_bar=True, batch_size=rows, sync_dist=True)

    def examples_of(self, batch: Any, generator: torch.Generator) -> Examples:
        raise DivkerError("Expected no loader, as this module has no rows, but got one. Try Trainer.fit(module).")

    def _from_pool(self, count: int) -> Examples:
        block, number = divmod(count, self.recipe.reuse)
        if self._pool is None or self._pool[0] != block:
            self._pool = None
            started = time.perf_counter()
            with torch.no_grad(), full_precision(self.device):
                self._pool = block, self.simulate(seeded(self.seed, _POOL, self.global_rank, block), self.recipe.reuse)
            self.simulation_seconds += time.perf_counter() - started
        return self._batch(self._pool[1], number)

    def _from_loader(self, batch: Any, use: int, number: int) -> Examples:
        with torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
            return self.examples_of(batch, seeded(self.seed, use, self.global_rank, number))

    def _batch(self, pool: Examples, number: int) -> Examples:
        return pool.select(number)

    def loss(self, network: nn.Module, batch: Examples) -> Tensor:
        return self.target.loss(lambda x: self.model.output(network, batch.progress, x, batch.codes), batch)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        step = self.global_step + 1
        super().optimizer_step(*args, **kwargs)
        self._update_average(step)
        if step % self.recipe.log_every == 0:
            self.close_log_entry(step)
            for _, mean in self.model.history[-1:]:  # `log(prog_bar=True)` would wait for the device on every step
                self.trainer.progress_bar_metrics["train_loss"] = mean

    def _read_losses(self, step: int) -> list[float]:
        """Those since the last log entry. Reading waits for the device, so it is not done on every step."""
        if self._unread:
            self._losses = self._losses + torch.stack(self._unread).tolist()
            self._unread = []
        if not all(map(math.isfinite, self._losses)):
            self.on_overflow(step)
        return self._losses

    def on_overflow(self, step: int) -> None:
        """Called when a loss that is not finite has been read."""
        raise SimulationError(
            f"Expected a finite loss, but it overflowed by training step {step}. Try a larger α, or a lower "
            "training.lr."
        )

    def close_log_entry(self, step: int) -> None:
        if self._read_losses(step):
            self.model.history.append((step, sum(self._losses) / len(self._losses)))
            self._losses.clear()

    @torch.no_grad()
    def _update_average(self, step: int) -> None:
        # The window grows with the run, so a run of any length ends on what it learned last.
        weight = min(1.0, 1 / (self.recipe.average_over * step))
        for average, current in zip(self.model.network.parameters(), self.network.parameters(), strict=True):
            average.lerp_(current, weight)
        for kept, buffer in zip(self.model.network.buffers(), self.network.buffers(), strict=True):
            kept.copy_(buffer)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        run = {
            "config": self.settings,
            "data_digest": self.data_digest,
            "losses": list(self._read_losses(self.global_step)),
        }
        contents[KEY] = {"format": FORMAT, **self.model.description(), **run}

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        contents.update(upgrade(contents))
        entry = contents[KEY]
        self.check_resumable(entry)
        self.model.history = history_of(entry)
        self._losses = list(entry["losses"])

    def check_resumable(self, entry: dict[str, Any]) -> None:
        if "config" not in entry:
            raise DivkerError(
                "Expected a checkpoint of a training, but the file holds a saved model, with no state of its "
                "training. Try a run's checkpoints/last.ckpt."
            )
        saved = entry["config"]
        now = self.settings
        changed = [part for part in _FIXED if part in saved and part in now and _differ(saved[part], now[part])]
        same_classes = entry.get("classes", []) == getattr(self.model, "classes", [])
        if entry["data_digest"] != self.data_digest or not same_classes:
            changed.append("data")
        if changed:
            raise DivkerError(
                "Expected the checkpoint's own settings, but it was trained with different settings of "
                f"{' and '.join(changed)}. Try those of that run; on the command line, its .hydra/overrides.yaml lists "
                "them."
            )


def _differ(saved: Any, now: Any) -> bool:
    """Keys that only one side has are passed over, so that a later version may add some."""
    if isinstance(saved, dict) and isinstance(now, dict):
        left_open = {key for key in _CHOSEN if now.get(key) is None}
        return any(_differ(saved[key], now[key]) for key in saved.keys() & now.keys() - {"compile"} - left_open)
    return bool(saved != now)
