"""The paper's figures."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from divker_torch.plots import DATA, MODEL, TRUTH, label, new_figure, save
from divker_torch.scores.checks.quadrature import Density
from divker_torch.scores.checks.statistics import BinScores


def draw_bins(path: Path, width: float, paths: int, panels: Sequence[tuple[float, Tensor, BinScores, Density]]) -> None:
    """For each time, the paper's picture (log h with the scores as slopes), and the scores against the truth."""
    figure = new_figure(10, 3.6 * len(panels))
    for (left, right), (t, points, bins, truth) in zip(
        figure.subplots(len(panels), 2, squeeze=False), panels, strict=True
    ):
        near = truth.x.abs() <= points.max() + width / 2
        score = bins.value[:, 0]
        log_h = (bins.paths / (paths * width)).log()
        left.plot(truth.x[near], truth.h[near].log(), color=TRUTH, linewidth=1, label="quadrature")
        left.plot(points, log_h, "o", color=DATA, label="paths in each bin")
        offsets = torch.tensor([[-0.3], [0.3]]) * width
        left.plot(points + offsets, log_h + offsets * score, color=MODEL)[0].set_label("estimated slope")
        left.set_ylim(float(log_h.min()) - 2, float(log_h.max()) + 0.6)
        label(left, f"log h at T = {t:g}", "x")
        left.legend(edgecolor="none", loc="lower center")
        right.plot(truth.x[near], truth.score(truth.x[near]), color=TRUTH, linewidth=1, label="quadrature")
        right.plot(points, truth.bin_means(points, width)[1], "_", color=TRUTH, markersize=16, label="its bin means")
        right.errorbar(points, score, 2 * bins.error[:, 0], fmt="o", color=MODEL, markersize=4, label="mean ν ± 2 s.e.")
        label(right, f"score at T = {t:g}", "x")
        right.legend(edgecolor="none")
    save(figure, path)


def draw_response(path: Path, orbit: Tensor, deviations: Tensor, times: Tensor, nu_rms: Tensor) -> None:
    figure = new_figure(12, 3.6)
    first, second, third = figure.subplots(1, 3)
    first.plot(orbit[:, 0], orbit[:, 1], color=DATA, linewidth=0.7)
    label(first, "an orbit of length 3", "x⁰", "x¹")
    second.hist(deviations, 60, color=DATA)
    error = deviations.std() / len(deviations) ** 0.5
    label(second, f"mean {deviations.mean():.2f} ± {error:.2f}; 0 is right", "Φ ν·v + 1", "paths")
    third.plot(times, nu_rms, color=MODEL)
    third.set_ylim(0, 1.1 * float(nu_rms.max()))
    label(third, "|ν| (root mean square)", "t")
    save(figure, path)
