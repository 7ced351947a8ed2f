"""The report of a training run: data beside samples, the loss by step and by noise level, α and ν."""

import math
import os
import warnings
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from divker_torch.commands.report.spaces import draw_in_space
from divker_torch.data.coercion import as_dataset
from divker_torch.data.schema.frames import recounted
from divker_torch.errors import DivkerError, DivkerWarning
from divker_torch.plots import DATA, MODEL, TRUTH, image_grid, label, new_figure, plain, save
from divker_torch.solvers.randomness import seeded
from divker_torch.training.model import DiffusionModel

# A close-up reaches 12 times as far as the 8th neighbour of its centre, which takes in a cluster of a hundred rows.
_CLOSE_UP_GAPS, _NEIGHBOUR = 12, 8
_INSET, _CORNERS = 0.35, [(0.02, 0.02), (0.64, 0.02), (0.02, 0.64), (0.64, 0.64)]  # in shares of the axes


def plot_report(
    model: DiffusionModel, data: Any, path: str | os.PathLike[str] | None = None, *, samples: Tensor | None = None
) -> Figure:
    """Draw the figure of a training run: `data` beside samples, the loss by step and by noise level, α and ν.

    Args:
        model: a trained or loaded model.
        data: rows to compare with, in any form that `fit` takes.
        path: a file to save the figure to.
        samples: those to show; by default new ones are drawn.

    Returns:
        The matplotlib figure.
    """
    with warnings.catch_warnings(action="ignore", category=DivkerWarning):  # fit has said what is left out
        is_table = hasattr(data, "iloc") or (bool(model.columns) and isinstance(data, str | os.PathLike))
        dates = is_table and any("clock" in kind for kind in model.schema.types.values())
        gaps = "keep" if model.scaling.keeps_gaps().any() else "fill"
        dataset = as_dataset(data, False, list(model.levels) if is_table else None, gaps=gaps, dates=dates)
    values = model.schema.renumbered(dataset.values, dataset.columns, dataset.levels, strict=False)
    values = recounted(values, dataset.columns, dataset.types, model.schema.types)
    if model.columns and set(model.columns) <= set(dataset.columns):
        values = values[:, [dataset.columns.index(name) for name in model.columns]]
    if values.shape[1:] != model.shape:
        raise DivkerError(
            f"Expected rows of the model's shape, {model.shape}, but got {tuple(values.shape[1:])}. Try the data that "
            "it was trained on."
        )
    if samples is None:
        samples = model.sample(70 if dataset.is_image else 4000, seeded(0))
    figure = draw_report(model, values[torch.randperm(len(values), generator=seeded(0))[:50_000]], samples.cpu())
    if path is not None:
        save(figure, path)
    return figure


def draw_report(model: Any, data: Tensor, samples: Tensor, titles: tuple[str, str] = ("data", "samples")) -> Figure:
    figure = new_figure(12, 7.4)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2)).flat
    if data.ndim == 4:
        for ax, images, title in zip(
            top.subplots(1, 2, gridspec_kw={"wspace": 0.08}), (data, samples), titles, strict=True
        ):
            image_grid(ax, images, float(data.min()), float(data.max()))
            label(ax, title)
    else:
        names = [plain(name) for name in model.columns] or [f"x{k}" for k in range(data[0].numel())]
        has_detail = model.process.has_detail
        rows = model.process.coordinates.domain.canonical(data.flatten(1)), samples.flatten(1)
        if not draw_in_space(top, model.process, rows, names, titles):
            _table_panels(top, rows[0].numpy(), rows[1].numpy(), names, titles, has_detail, _walls(model, rows[0]))
    loss, by_noise, alpha, nu = bottom.subplots(1, 4)
    loss.plot(*zip(*model.history, strict=True), color=TRUTH, linewidth=1)
    label(loss, "learning curve", "step", "loss")
    _loss_by_noise(by_noise, model.curves)
    for ax, name, title in ((alpha, "alpha", "α, mean over paths"), (nu, "nu_rms", "size of ν (root mean square)")):
        if (values := model.curves.get(name)) is None:
            ax.text(0.5, 0.5, "none recorded", ha="center", transform=ax.transAxes)
        else:
            ax.plot(model.curves["times"], values, color=TRUTH)
            ax.set(xscale="log", yscale="log" if values.min() > 0 else "linear")
        label(ax, title, "t")
    return figure


def _walls(model: DiffusionModel, rows: Tensor) -> np.ndarray:
    """The axes end there."""
    return torch.stack(model.process.coordinates.domain.walls(rows)).numpy()


def _loss_by_noise(ax: Axes, curves: dict[str, Tensor]) -> None:
    """Where the training rows' loss lies well below the held-out rows', they are being memorised."""
    if "band_times" in curves:
        ax.semilogx(curves["band_times"], curves["training_loss"], "o-", color=DATA, label="training rows")
        ax.semilogx(curves["band_times"], curves["heldout_loss"], "o-", color=TRUTH, label="held-out rows")
        ax.legend(frameon=False)
    else:
        ax.text(0.5, 0.5, "none recorded", ha="center", transform=ax.transAxes)
    label(ax, "loss by noise level", "t")


def _close_up(ax: Axes, rows: np.ndarray, data: np.ndarray, colour: str) -> None:
    """An inset of the `rows`, in two columns, around the densest spot of the `data`."""
    data = data[np.isfinite(data).all(1)][:4000]
    if len(data) < _NEIGHBOUR or not data.std(0).all():
        return
    scaled = torch.from_numpy(data / data.std(0))
    gap, centre = torch.cdist(scaled[:500], scaled, p=math.inf).kthvalue(_NEIGHBOUR).values.min(0)
    if gap > 0:
        reach = _CLOSE_UP_GAPS * float(gap) * data.std(0)
        left, bottom = data[int(centre)] - reach
        right, top = data[int(centre)] + reach
        seen = ax.transLimits.transform(data)  # from 0 to 1 across the axes
        corner = min(_CORNERS, key=lambda low: ((seen > low) & (seen < np.add(low, _INSET))).all(1).sum())
        inset = ax.inset_axes((*corner, _INSET, _INSET), xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[])
        inset.scatter(rows[:, 0], rows[:, 1], s=2, alpha=0.5, color=colour, linewidths=0)
        ax.indicate_inset_zoom(inset, edgecolor="0.3")


def _table_panels(
    figure: SubFigure,
    data: np.ndarray,
    samples: np.ndarray,
    names: list[str],
    titles: tuple[str, str],
    close_up: bool,
    walls: np.ndarray,
) -> None:
    varying = np.flatnonzero((np.nanmax(data, 0) > np.nanmin(data, 0)) | np.isnan(data).any(0))
    low, high = np.nanquantile(data, [0.002, 0.998], axis=0)
    margin = np.where(high > low, 0.1 * (high - low), 1.0)
    low = np.maximum(low - margin, walls[0])
    high = np.minimum(high + margin, walls[1])
    pair, histograms = figure.subfigures(1, 2, squeeze=False, width_ratios=(2 if len(varying) < 4 else 1, 1)).flat
    n = min(len(data), len(samples), 4000)
    for ax, rows, name, colour in zip(
        pair.subplots(1, 2, sharey=True), (data, samples), titles, (DATA, MODEL), strict=True
    ):
        i = varying[0]
        j = varying[min(1, len(varying) - 1)]
        ax.scatter(rows[:n, i], rows[:n, j], s=3, alpha=0.5, color=colour, linewidths=0)
        ax.set(xlim=(low[i], high[i]), ylim=(low[j], high[j]))
        if close_up:
            _close_up(ax, rows[: min(len(data), len(samples)), [i, j]], data[:, [i, j]], colour)
        label(ax, name, names[i], names[j] if rows is data else "")
    shown = varying[:9]
    across = 1 + (len(shown) - 1) // 3
    for position, k in enumerate(shown):
        ax = histograms.add_subplot(-(-len(shown) // across), across, position + 1)
        bins = np.linspace(low[k], high[k], 41).tolist()
        ax.hist(data[:, k], bins, density=True, color=DATA, alpha=0.45)
        ax.hist(samples[:, k], bins, density=True, color=MODEL, histtype="step")
        ax.set_yticks([])
        ax.tick_params(labelsize=8)
        label(ax, "", names[k])
