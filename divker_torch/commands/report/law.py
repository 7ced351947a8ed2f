"""The report of a learned law: its density beside that of new paths, and its bridges."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from divker_torch.laws.bridges import Bridges
from divker_torch.laws.law import Law
from divker_torch.plots import DATA, MODEL, TRUTH, label, new_figure

_PATHS, _TIMES, _SHOWN = 200_000, 20, 12


@torch.no_grad()
def draw_law(law: Law, bridges: Sequence[Bridges], generator: torch.Generator) -> Figure:
    figure = new_figure(12, 3.9 * (1 + bool(bridges)))
    rows = list(figure.subfigures(1 + bool(bridges), 1, squeeze=False).flat)
    (_density_in_time if law.starts.shape[1] == 1 else _density_at_the_end)(rows[0], law, generator)
    if bridges:
        _bridges(rows[1], law, bridges[:3], generator)
    return figure


def _density_in_time(figure: SubFigure, law: Law, generator: torch.Generator) -> None:
    evenly = torch.linspace(0, law.T, _TIMES + 1).to(law.times)[1:].clamp(min=law.earliest)
    steps = torch.searchsorted(law.times, evenly).clamp(law.layout.first, len(law.times) - 1).unique()
    states = [x[:, 0] for n, x in enumerate(law.chain.walk(_PATHS, generator)) if n in steps]
    low, high = np.quantile(torch.stack(states)[:, :5000], [0.0005, 0.9995])
    edges = np.linspace(low, high, 101)
    points = torch.tensor((edges[1:] + edges[:-1]) / 2)[:, None]
    times = law.times[steps]
    learned = np.stack([law.log_prob(t, points, rare="guess").exp() for t in times])
    counted = np.stack([np.histogram(x, edges)[0] for x in states]) / (_PATHS * (edges[1] - edges[0]))
    left, middle, right = figure.subplots(1, 3)
    for ax, density, title in ((left, learned, "the learned density"), (middle, counted, f"{_PATHS:,} new paths")):
        ax.pcolormesh(times, points[:, 0], density.T, cmap="Blues", vmin=0, vmax=np.quantile(counted, 0.995))
        label(ax, title, "t", "x")
    for k, shade in zip((len(times) // 10, len(times) // 3, -1), (0.35, 0.65, 1.0), strict=True):
        right.plot(points, learned[k], color=MODEL, alpha=shade, label=f"t = {times[k]:.3g}")
        right.plot(points[::3], counted[k, ::3], ".", color=TRUTH, alpha=shade, markersize=4)
    right.legend(frameon=False)
    label(right, "learned (lines) and counted (dots)", "x")


def _density_at_the_end(figure: SubFigure, law: Law, generator: torch.Generator) -> None:
    x = law.sample(_PATHS // law.starts.shape[1], generator)
    left, middle, right = figure.subplots(1, 3)
    counts, across, up = np.histogram2d(x[:, 0], x[:, 1], 70, np.quantile(x[:, :2], [0.0005, 0.9995], axis=0).T)
    shades = {
        "cmap": "Blues",
        "vmin": 0,
        "vmax": (counts.max() / len(x) / (across[1] - across[0]) / (up[1] - up[0])) ** 0.5,
    }
    middle.pcolormesh(across, up, (counts.T / counts.max()) ** 0.5 * shades["vmax"], **shades)
    label(middle, f"{len(x):,} new paths at T", "x0", "x1")
    if x.shape[1] == 2 and not law.sde.space.codimension(2):
        grid = torch.cartesian_prod(*(torch.tensor((edges[1:] + edges[:-1]) / 2) for edges in (across, up)))
        left.pcolormesh(across, up, (law.log_prob(law.T, grid, rare="guess") / 2).exp().view(70, 70).T, **shades)
        label(left, "the learned density at T", "x0", "x1")
    else:
        left.scatter(x[:3000, 0], law.score(law.T, x[:3000])[:, 0], s=3, alpha=0.5, color=MODEL, linewidths=0)
        label(left, "the learned score at T", "x0", "∂ log h / ∂x0")
    right.plot(*zip(*law.history, strict=True), color=TRUTH, linewidth=1)
    label(right, "learning curve", "step", "loss")


def _bridges(figure: SubFigure, law: Law, bridges: Sequence[Bridges], generator: torch.Generator) -> None:
    in_plane = law.starts.shape[1] == 2 and len(bridges) < 3
    axes = list(figure.subplots(1, len(bridges) + in_plane, squeeze=False).flat)
    for ax, found, colour in zip(axes[in_plane:], bridges, (MODEL, DATA, TRUTH), strict=False):
        weights = found.log_weights.softmax(0).nan_to_num(1 / len(found.log_weights))
        shown = found.paths[:, torch.multinomial(weights + 1e-30, min(_SHOWN, len(weights)), generator=generator)]
        mean = (found.paths * weights[:, None]).sum(1)
        ax.plot(found.times, shown[..., 0], color=colour, linewidth=0.6, alpha=0.6)
        ax.plot(found.times, mean[:, 0], color="black", linewidth=1.5)
        label(ax, f"bridges and their mean; ESS {found.ess:.0%}", "t", "x0")
        if in_plane:
            axes[0].plot(*shown[:, :4].unbind(2), color=colour, linewidth=0.5, alpha=0.7)
            axes[0].plot(*mean.T, "o-", color="black", linewidth=1.5, markevery=[0, -1])
    if in_plane:
        _landscape(axes[0], law)
        label(axes[0], "bridges over the drift", "x0", "x1")


def _landscape(ax: Axes, law: Law) -> None:
    """The potential's contours if the drift is a gradient, and its streamlines if not."""
    across, up = (np.linspace(*limits, 121) for limits in (ax.get_xlim(), ax.get_ylim()))
    grid: Tensor = torch.cartesian_prod(torch.tensor(up), torch.tensor(across)).flip(1).to(law.starts)
    u, v = law.chain.system.F(law.times[-1].to(grid), grid).T.reshape(2, 121, 121).nan_to_num(0, 0, 0)
    rows, columns = (
        torch.nn.functional.pad(torch.cumulative_trapezoid(part, dx=axis[1] - axis[0]), (1, 0))
        for part, axis in ((u, across), (v.T, up))
    )
    first = -(rows[0] + columns.T)
    second = -(columns[0, :, None] + rows)
    if (first - second).std() < 0.02 * first.std():  # the two ways round agree, but for the grid's own error
        ax.contourf(
            across, up, first, np.linspace(first.min(), first.quantile(0.8), 20), cmap="Greys_r", alpha=0.45, zorder=0
        )
    else:
        ax.streamplot(across, up, u.numpy(), v.numpy(), color="0.75", linewidth=0.6, arrowsize=0.6, zorder=0)
    ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
