"""The Lightning module that regresses a score network on a target.

All randomness is derived from (seed, rank, step). So ranks simulate different paths, and a resumed run repeats
the unbroken one exactly, with no generator state to save.
"""

import copy
import math
import time
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from divker_torch.engine.randomness import derive_seed, seed_global_generator, seeded
from divker_torch.errors import SimulationError, check_count, check_number
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.models import checkpoint
from divker_torch.models.diffusion import DiffusionModel, run_network
from divker_torch.training.targets import Examples, Target

_POOL, _STEP = range(2)  # the uses of the seed


@dataclass(frozen=True)
class Recipe:
    """The `training` section of the config; configs/config.yaml explains each field."""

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

    def rate(self, step: int) -> float:
        # It ignores the run's length, so a finished run can be resumed for longer.
        return self.lr * min((step + 1) / self.warmup, 1, math.sqrt(self.decay_after / (step + 1)))


def _draw_evenly(available: int, wanted: int, generator: torch.Generator) -> Tensor:
    """Random indices, none of which is used again before all have been."""
    rounds = [torch.randperm(available, generator=generator) for _ in range(math.ceil(wanted / available))]
    return torch.cat(rounds)[:wanted]


class ScoreRegression(LightningModule):
    """Trains `network`, and keeps its running average in `model.network`."""

    def __init__(
        self,
        model: DiffusionModel,
        target: Target,
        rows: Tensor,
        labels: Tensor | None,
        recipe: Recipe,
        seed: int,
        description: dict[str, Any],
    ) -> None:
        super().__init__()
        self.network = copy.deepcopy(model.network).train()
        self.model, self.target = model.eval().requires_grad_(False), target
        self.rows, self.labels, self.recipe, self.seed, self.description = rows, labels, recipe, seed, description
        size = 2 * max(recipe.paths * model.process.steps, recipe.batch_size * recipe.reuse) * rows.shape[1]
        check_limit("The number of values simulated at once", size, MAX_OUTPUT_VALUES, "lower training.paths")
        self.history: list[tuple[int, float]] = []  # (step, mean loss since the entry before)
        self.simulation_seconds = 0.0
        self._losses: list[float] = []
        self._pool: tuple[int, Examples, Tensor | None] | None = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = "mixed" not in self.trainer.precision  # Lightning cannot clip a fused optimiser's scaled gradients
        return torch.optim.AdamW(
            self.network.parameters(), self.recipe.lr, (0.9, 0.99), weight_decay=self.recipe.weight_decay, fused=fused
        )

    def on_train_start(self) -> None:
        for step, loss in self.history:  # a resumed run's log starts with the steps before
            self._log(step, loss)

    def training_step(self, *_: Any) -> Tensor:
        step = self.global_step
        block, number = divmod(step, self.recipe.reuse)
        if self._pool is None or self._pool[0] != block:
            started = time.perf_counter()
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                self._pool = (block, *self.simulate(seeded(self.seed, _POOL, self.global_rank, block)))
            self.simulation_seconds += time.perf_counter() - started
        pool, labels = self._pool[1:]
        batch = pool.select(number)
        label = None if labels is None else labels[number]
        seed_global_generator(self.device, derive_seed(self.seed, _STEP, self.global_rank, step))  # for dropout
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.recipe.rate(step)
        loss = self.target.loss(lambda x: run_network(self.network, self.model.shape, batch.progress, x, label), batch)
        self._losses.append(loss.item())
        if not math.isfinite(self._losses[-1]):
            raise SimulationError(f"The loss overflowed on training step {step + 1}. Raise α, or lower training.lr.")
        return loss

    def simulate(self, generator: torch.Generator) -> tuple[Examples, Tensor | None]:
        """`reuse` minibatches, stacked, from all the times of one batch of paths; and their labels."""
        recipe, process, P = self.recipe, self.model.process, self.recipe.paths // 2
        chosen = _draw_evenly(len(self.rows), P, generator)
        scaling = self.model.scaling
        x0 = scaling.encode(scaling.dequantise(self.rows[chosen].to(self.device), generator))
        # Only K pairs of each time are used, so only those are brought into the network's terms.
        wanted = recipe.reuse * (recipe.batch_size // 2)
        K = min(P, math.ceil(wanted / process.steps))
        paths = _draw_evenly(P, process.steps * K, generator).view(-1, K)
        rows = torch.cat([paths, paths + P], 1).to(self.device)
        per_time = list(self.target.examples(process, x0.to(self.dtype), rows, generator))
        order = _draw_evenly(paths.numel(), wanted, generator).view(recipe.reuse, -1)
        first = order // K * 2 * K + order % K
        pool = Examples.join(per_time).select(torch.cat([first, first + K], 1).to(self.device))
        labels = None
        if self.labels is not None:
            dropped = torch.rand(order.shape, generator=generator) < recipe.label_dropout
            labels = self.labels[chosen][paths.take(order)].masked_fill(dropped, len(self.model.classes)).repeat(1, 2)
        return pool, None if labels is None else labels.to(self.device)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        step = self.global_step + 1
        super().optimizer_step(*args, **kwargs)
        self._update_average(step)
        if step % self.recipe.log_every == 0:
            self.close_log_entry(step)

    def close_log_entry(self, step: int) -> None:
        if self._losses:
            self.history.append((step, sum(self._losses) / len(self._losses)))
            self._losses.clear()
            self._log(*self.history[-1])

    def _log(self, step: int, loss: float) -> None:
        for logger in self.loggers:
            logger.log_metrics({"loss": loss}, step)

    @torch.no_grad()
    def _update_average(self, step: int) -> None:
        # The window grows with the run, so a run of any length ends on what it learned last.
        weight = min(1.0, 1 / (self.recipe.average_over * step))
        for average, current in zip(self.model.network.parameters(), self.network.parameters(), strict=True):
            average.lerp_(current, weight)
        for kept, buffer in zip(self.model.network.buffers(), self.network.buffers(), strict=True):
            kept.copy_(buffer)

    def on_save_checkpoint(self, contents: dict[str, Any]) -> None:
        for logger in self.loggers:  # the CSV logger would hold its rows back until the end
            logger.save()
        log = {"history": torch.tensor(self.history, dtype=torch.float64).view(-1, 2), "losses": list(self._losses)}
        contents[checkpoint.KEY] = {"format": checkpoint.FORMAT, **self.description, **log}

    def on_load_checkpoint(self, contents: dict[str, Any]) -> None:
        entry = contents[checkpoint.KEY]
        self.history = [(int(step), loss) for step, loss in entry["history"].tolist()]
        self._losses = list(entry["losses"])
