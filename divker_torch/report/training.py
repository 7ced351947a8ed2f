"""The report of a training run: data beside samples, the learning curve, and α and ν over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from divker_torch.report.style import DATA, MODEL, TRUTH, label, new_figure, plain


@dataclass(frozen=True)
class Curves:
    history: Sequence[tuple[int, float]]
    times: Tensor
    nu_rms: Tensor
    alpha: Tensor | None


def draw_report(
    path: Path, data: Tensor, samples: Tensor, columns: Sequence[str], curves: Curves, titles: tuple[str, str]
) -> None:
    figure = new_figure(12, 7.4)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2)).flat
    if data.ndim == 4:
        for ax, images, title in zip(
            top.subplots(1, 2, gridspec_kw={"wspace": 0.08}), (data, samples), titles, strict=True
        ):
            _image_grid(ax, images, float(data.min()), float(data.max()))
            label(ax, title)
    else:
        names = [plain(name) for name in columns] or [f"x{k}" for k in range(data.shape[1])]
        _table_panels(top, data.numpy(), samples.numpy(), names, titles)
    loss, alpha, nu = bottom.subplots(1, 3)
    loss.plot(*zip(*curves.history, strict=True), color=TRUTH, linewidth=1)
    label(loss, "learning curve", "step", "loss")
    if curves.alpha is None:
        alpha.text(0.5, 0.5, "this target has no α", ha="center", transform=alpha.transAxes)
    else:
        alpha.plot(curves.times, curves.alpha, color=TRUTH)
        alpha.set(xscale="log", yscale="log" if curves.alpha.min() > 0 else "linear")
    label(alpha, "α, mean over paths", "t")
    nu.plot(curves.times, curves.nu_rms, color=TRUTH)
    nu.set(xscale="log", yscale="log" if curves.nu_rms.min() > 0 else "linear")
    label(nu, "size of ν (root mean square)", "t")
    figure.savefig(path)


def _image_grid(ax: Axes, images: Tensor, low: float, high: float) -> None:
    across = min(10, len(images))
    down = min(7, len(images) // across)
    pixels = ((images[: across * down] - low) / (high - low)).clamp(0, 1).numpy()
    pixels = np.pad(
        pixels if pixels.shape[1] == 3 else 1 - pixels[:, :1].repeat(3, 1),
        ((0, 0), (0, 0), (1, 1), (1, 1)),
        constant_values=1,
    )
    _, _, height, width = pixels.shape
    ax.imshow(pixels.reshape(down, across, 3, height, width).transpose(0, 3, 1, 4, 2).reshape(down * height, -1, 3))
    ax.set_axis_off()


def _table_panels(
    figure: SubFigure, data: np.ndarray, samples: np.ndarray, names: list[str], titles: tuple[str, str]
) -> None:
    varying = np.flatnonzero(np.ptp(data, axis=0) > 0)
    low, high = np.quantile(data, [0.002, 0.998], axis=0)
    margin = np.where(high > low, 0.1 * (high - low), 1.0)
    low, high = low - margin, high + margin
    pair, histograms = figure.subfigures(1, 2, squeeze=False, width_ratios=(2 if len(varying) < 4 else 1, 1)).flat
    n = min(len(data), len(samples), 4000)
    for ax, rows, name, colour in zip(
        pair.subplots(1, 2, sharey=True), (data, samples), titles, (DATA, MODEL), strict=True
    ):
        i, j = varying[0], varying[min(1, len(varying) - 1)]
        ax.scatter(rows[:n, i], rows[:n, j], s=3, alpha=0.5, color=colour, linewidths=0)
        ax.set(xlim=(low[i], high[i]), ylim=(low[j], high[j]))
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
