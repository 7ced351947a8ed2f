"""The picture of a fit: the data with the model's bands, and the residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from divker_torch.fitting.filtering import stages
from divker_torch.fitting.measurement import no_validation
from divker_torch.fitting.paths import as_seen
from divker_torch.fitting.planning import Plan
from divker_torch.plots import DATA, MODEL, TRUTH, label, new_figure, plain
from divker_torch.solvers.randomness import derive_seed, normal_like, private_global_generator, seeded, systematic

_PARTICLES, _PATHS = 512, 200
_QUANTILES = 0.025, 0.5, 0.975
_MOST_COLUMNS, _MOST_SERIES = 6, 12


@torch.no_grad()
def predictions(plan: Plan) -> tuple[Tensor, Tensor]:
    """For each row, from those before it: quantiles `(3, rows, columns)`, and the residuals `(rows, columns)`.

    A residual is the normal score of the row's rank among its predictions, and so is standard normal under any model
    that is right.
    """
    problem = plan.problem
    crossing = plan.crossing
    generator = seeded(0, device=problem.like.device)
    space = crossing.stepper.system.space
    bands = torch.full((3, *problem.rows.values.shape), torch.nan)
    residuals = torch.full(problem.rows.values.shape, torch.nan)
    for stage in stages(crossing, problem.rows.segments, 1, _PARTICLES, 0, plan.progress):
        if stage.before is None:
            continue
        x, weights = stage.before
        x = x.gather(2, systematic(weights, _PARTICLES, generator).expand_as(x))
        seed = derive_seed(1, int(stage.rows[0]))
        y = problem.rows.values[stage.rows].to(x)[:, None]
        drawn = _measured(plan, stage.rows, crossing(stage.rows, x[None], seed, observes=False).x[0], seed)
        gaps = space.difference(drawn, y) if problem.measurement.function is None else drawn - y
        bands[:, stage.rows] = (y + gaps).cpu().float().nanquantile(torch.tensor(_QUANTILES), 1)
        ties = torch.special.ndtr(normal_like(y[:, 0], generator)) * ((gaps == 0).sum(1) + 1)  # as for counts
        residuals[stage.rows] = torch.special.ndtri(((gaps < 0).sum(1) + ties) / (_PARTICLES + 1)).cpu().float()
    return bands, residuals.where(~problem.rows.values.isnan(), torch.nan)


def _measured(plan: Plan, rows: np.ndarray, x: Tensor, seed: int) -> Tensor:
    """Rows of data, `(G, N, columns)`, from the particles `(M, G, N)`."""
    problem = plan.problem
    x = as_seen(plan.crossing, x.movedim(0, 2))
    if problem.measurement.function is None:
        noise = problem.noise(plan.point[None], rows)[0, :, None].to(x)
        return x + noise * normal_like(x, seeded(seed, 1, device=x.device))
    x = x.where(x.isfinite(), x.nanmedian(1, keepdim=True).values)
    with private_global_generator(x.device, seed), no_validation():
        laws = (
            problem.measurement.law(x.new_full((), problem.rows.times[row]), own, problem.context(row[None], len(own)))
            for row, own in zip(rows, x, strict=True)
        )
        return torch.stack([law.sample().reshape(x.shape[1], -1) for law in laws]).to(x)


def draw_fit(plan: Plan, paths: Callable[..., Any]) -> Figure:
    """One line of panels for each observed column, and then one for each coordinate that is never seen."""
    problem = plan.problem
    data = plan.problem.data
    rows = plan.problem.rows
    bands, residuals = predictions(plan)
    is_direct = problem.measurement.function is None
    is_seen = (~rows.values[~rows.is_first].isnan()).any(0)
    seen = is_seen.nonzero()[:, 0].tolist()[:_MOST_COLUMNS]
    hidden = [k for k in range(problem.start.size) if not (is_direct and is_seen[k])][:_MOST_COLUMNS]
    figure = new_figure(11, 0.4 + 2.5 * (len(seen) + len(hidden)))
    grid = figure.add_gridspec(len(seen) + len(hidden), 3, width_ratios=[3, 2, 0.6])
    shown = [(rows.series == k).numpy() for k in range(min(len(data.series), _MOST_SERIES))]
    times = None if data.schedule is None else np.linspace(rows.times.min(), rows.times.max(), 100)
    drawn = paths(_PATHS * (1 if times is None else 10), times, seeded(0)) if hidden or times is not None else []
    drawn = drawn if isinstance(drawn, list) else [drawn]
    clocks = [one.times.numpy() for one in data.series] if times is None else [times]
    overlapping = min(len(clocks), _MOST_SERIES)

    def draw_paths(ax: Axes, k: int) -> None:
        for t, x in zip(clocks[:_MOST_SERIES], drawn, strict=False):
            _band(ax, t, x[..., k].cpu().float().nanquantile(torch.tensor(_QUANTILES), 1), overlapping)

    for line, k in enumerate(seen):
        ax = figure.add_subplot(grid[line, 0])
        name = plain(data.columns[k])
        if times is not None and is_direct:
            draw_paths(ax, k)
        elif times is not None:
            _band(
                ax,
                np.unique(rows.times),
                torch.stack([bands[:, rows.times == t, k].nanmean(1) for t in np.unique(rows.times)], 1),
            )
        for own in shown if times is None else []:
            own = own & ~bands[1, :, k].isnan().numpy()
            _band(ax, rows.times[own], bands[:, own, k], overlapping)
        for one in data.series if times is not None else data.series[:_MOST_SERIES]:
            ax.plot(one.times, one.values[:, k], ".", color=DATA, markersize=3)
        label(ax, f"{name}, and the 95% band of " + ("the population" if times is not None else "each next value"), "t")
        _draw_residuals(
            figure.add_subplot(grid[line, 1]), figure.add_subplot(grid[line, 2]), rows.times, residuals[:, k]
        )
    for line, k in enumerate(hidden, len(seen)):
        draw_paths(ax := figure.add_subplot(grid[line, 0]), k)
        label(ax, f"{plain(data.columns[k]) if is_direct else f'coordinate {k}'}, not seen: median and 95% band", "t")
    return figure


def _band(ax: Axes, t: Any, quantiles: Tensor, among: int = 1) -> None:
    """One `among` several that may overlap, and must still let the data show."""
    ax.fill_between(t, quantiles[0], quantiles[2], color=MODEL, alpha=0.25 / among, linewidth=0)
    ax.plot(t, quantiles[1], color=MODEL, linewidth=0.8)


def _draw_residuals(ax: Axes, side: Axes, times: np.ndarray, residuals: Tensor) -> None:
    ax.plot(times, residuals, ".", color=DATA, markersize=3)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color=TRUTH, linewidth=0.6, linestyle="--" if level else "-")
    ax.set_ylim(-4, 4)
    label(ax, "residuals: standard normal if the model is right", "t")
    z = np.linspace(-4, 4, 81)
    side.hist(
        residuals[~residuals.isnan()].clamp(-4, 4),
        z[::4].tolist(),
        density=True,
        orientation="horizontal",
        color=DATA,
        alpha=0.6,
    )
    side.plot(np.exp(-z * z / 2) / np.sqrt(2 * np.pi), z, color=TRUTH, linewidth=0.8)
    side.set_ylim(-4, 4)
    side.axis("off")
