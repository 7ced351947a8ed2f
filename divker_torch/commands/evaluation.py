"""After training: draws samples, measures them, and fills the run's folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from divker_torch.atomic import write_text
from divker_torch.commands.report.paths import draw_paths
from divker_torch.commands.report.training import draw_report
from divker_torch.data.dataset import Dataset
from divker_torch.data.writing import write_pictures, write_samples
from divker_torch.diffusion.targets import EXPLODED
from divker_torch.errors import DivkerError, check_choice, check_count, check_number, say
from divker_torch.limits import MAX_OUTPUT_VALUES
from divker_torch.plots import save
from divker_torch.solvers.randomness import seeded
from divker_torch.training.diffusion import DiffusionModule
from divker_torch.training.metrics import METRICS, Evaluation, tail_radii
from divker_torch.training.model import DiffusionModel

_EVALUATION = 8  # a use of the seed
_PATHS_SHOWN = 6
_MEASURED_BY = {"negative_log_likelihood": ["likelihood"], "sliced_wasserstein": ["sliced_wasserstein"]}


def check_evaluation(config: dict[str, Any], dataset: Dataset) -> None:
    """Refuse before training what would fail after it."""
    check_count("samples", config["samples"], least=16, most=MAX_OUTPUT_VALUES // dataset.rows.shape[1])
    check_number("guidance", config["guidance"])
    if not isinstance(config["metrics"], list):
        raise DivkerError(f"Expected metrics to be a list, but got {config['metrics']!r}. Try metrics=[tails,nearest].")
    for name in config["metrics"]:
        check_choice("metrics", name, METRICS)
    needs = {
        "classifier": (dataset.labels is not None, "labelled data"),
        "mode_weights": (dataset.truth is not None, "data=mixture"),
        "stein": (dataset.scaling == "none", "unscaled data, as data=point gives"),
    }
    for name, (met, what) in needs.items():
        if name in config["metrics"] and not met:
            raise DivkerError(
                f"Expected {what} for the {name} metric, but got other data. Try removing it from `metrics`."
            )


@torch.no_grad()
def evaluate(config: dict[str, Any], module: DiffusionModule, folder: Path) -> dict[str, Any]:
    model = module.model.eval()
    generator = seeded(config["seed"], _EVALUATION)
    n = config["samples"]
    train = module.train_data
    heldout = module.heldout_data
    labels = None
    if train.codes is not None:
        labels = [train.classes[k] for k in train.codes[torch.randint(len(train.codes), (n,), generator=generator)]]
    given = None if train.given is None else train.given[torch.randint(len(train.given), (n,), generator=generator)]
    asked = labels or given
    progress = config["trainer"].get("enable_progress_bar", True)
    guidance = 1.0 if asked is None else config["guidance"]
    samples = model.sample(n, generator, label=labels, given=given, guidance=guidance, progress=progress).cpu()
    file = folder / ("samples.npy" if train.is_image else "samples.csv")
    write_samples(file, samples, model.schema, model.condition.as_columns(asked, n))
    if train.is_image and samples.shape[1] in (1, 3, 4):
        write_pictures(folder / "samples.png", samples[:400], float(train.values.min()), float(train.values.max()))
        if model.process.learns_flow:
            save(draw_paths(model, train.rows[:_PATHS_SHOWN], generator), folder / "paths.png")
    variance = float(model.curves["variance"].mean())
    shown = (train.values, samples)
    titles = ("data", "samples")
    if (train.rows == train.rows[0]).all():
        shown = _halfway(model, train.rows[:1].repeat(n, 1), generator)
        titles = "paths at T/2", "reversed from T to T/2"
    save(draw_report(model, *shown, titles), folder / "report.png")
    run = Evaluation(model, train, heldout, samples, generator)
    metrics: dict[str, Any] = {"loss": model.history[-1][1], "variance": variance}
    objective = config["objective"]
    for name in dict.fromkeys([*config["metrics"], *_MEASURED_BY.get(objective, ())]):
        metrics |= METRICS[name](run)
    if "tails" in config["metrics"]:
        _write_tails(folder / "tails.csv", *tail_radii(run))
    if objective not in metrics:  # the loss will not do, as it holds the variance of the target
        say(f"The objective {objective!r} is not among the metrics, so sliced_wasserstein stands in for it.")
        objective = "sliced_wasserstein"
        metrics = METRICS[objective](run) | metrics
    metrics["objective"] = metrics["error"] = metrics[objective]
    metrics["objective_name"] = objective
    if variance > EXPLODED:
        metrics["failure"] = f"The targets exploded (mean square {variance:.3g}). Raise α, or use alpha=auto."
    return metrics


def _halfway(model: DiffusionModel, starts: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """From one start point there are no data to show; instead, the paths forward and backward at about T/2."""
    process = model.process
    starts = starts.to(next(model.network.parameters()))
    times = process.times()
    states = [x for *_, x in process.walk(starts, generator)]
    half = int((times < process.T / 2).sum())
    return states[half].cpu(), model.sampler(process.sde(), model.score, states[-1], times[half:], generator).cpu()


def _write_tails(path: Path, samples: Tensor, data: Tensor) -> None:
    probability = np.geomspace(0.5, 1e-4, 38)
    columns = {
        name: np.where(probability * len(radii) >= 1, np.quantile(radii.numpy(), 1 - probability), np.nan)
        for name, radii in (("data", data), ("samples", samples))
    }
    write_text(path, pd.DataFrame({"probability": probability, **columns}).to_csv(index=False))
