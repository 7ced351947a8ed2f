"""Data beside samples, drawn in the natural way of their space: a globe, a ring, a torus or a triangle."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from divker_torch.commands.report.poses import draw_poses
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.coordinates import Composition
from divker_torch.plots import DATA, MODEL, TRUTH, label

_SHOWN = 20_000
_TUBE, _TILT = 0.45, 0.75  # of the torus: its tube's radius over its own, and the angle from which it is seen
_GRID = {"color": "0.82", "linewidth": 0.5, "zorder": 0}


def draw_in_space(
    figure: SubFigure, process: ForwardProcess, rows: Sequence[Tensor], names: list[str], titles: Sequence[str]
) -> bool:
    """The data's `rows` and the samples'. Returns False, and draws nothing, if plain axes suit the space."""
    n = min(_SHOWN, *map(len, rows))
    domain = process.coordinates.domain
    rows, M = [part[part.isfinite().all(1)][:n].double() for part in rows], rows[0].shape[1]
    state = torch.zeros(process.coordinates.shape([M]))
    on_spheres = process.space.on_spheres(state)
    if process.space.has_sheets:
        if on_spheres.sum() != 4 or M not in (4, 7) or any(part.any() for part in domain.circles(rows[0])[1:]):
            return False
        draw_poses(figure, [(part[:, on_spheres], part[:, ~on_spheres]) for part in rows], titles)
        return True
    if on_spheres.all() and process.space.codimension(len(state)) == 1:
        points = [process.coordinates.states(part, None).numpy() for part in rows]
        if points[0].shape[1] == 2:
            _rings(figure, [np.arctan2(part[:, 1], part[:, 0]) for part in points], titles, None)
        elif points[0].shape[1] == 3:
            _globes(figure, points, titles)
        return points[0].shape[1] <= 3
    if isinstance(process.coordinates, Composition) and M == 3:
        _triangles(figure, [part.numpy() for part in rows], names, titles)
        return True
    origin, period = (part.expand(M) for part in domain.circles(rows[0]))
    if M > 2 or not period.all():
        return False
    ends = torch.stack([origin, origin + period], 1).numpy()
    wrapped = [domain.end_step(part).numpy() for part in rows]
    if M == 1:
        _rings(figure, [math.tau * part[:, 0] / np.ptp(ends) for part in wrapped], titles, float(np.ptp(ends)))
    else:
        _tori(figure, wrapped, ends, names, titles)
    return True


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    ax.scatter(x, y, s=min(6, 1 + 4000 / max(len(x), 1)), alpha=0.45, color=colour, linewidths=0)


def _globes(figure: SubFigure, points: list[np.ndarray], titles: Sequence[str]) -> None:
    """Two maps of equal area, and the samples on a globe that faces most of the data."""
    grid = figure.add_gridspec(2, 2)
    for row, (x, title, colour) in enumerate(zip(points, titles, (DATA, MODEL), strict=True)):
        ax = figure.add_subplot(grid[row, 0], projection="mollweide")
        ax.tick_params(labelleft=False, labelbottom=False)
        _dots(ax, np.arctan2(x[:, 1], x[:, 0]), np.arcsin(x[:, 2].clip(-1, 1)), colour)
        ax.set_title(title, fontsize=11)
    some = points[0][:500]
    front = some[(some @ some.T).clip(min=0).sum(1).argmax()]
    east = np.cross([0, 1e-9, 1], front)
    view = np.stack([east, np.cross(front, east), front], 1) / [np.linalg.norm(east), np.linalg.norm(east), 1]
    ax = _bare(figure.add_subplot(grid[:, 1]), titles[1])
    turn = np.linspace(0, math.tau, 361)
    for angle in np.radians(range(-90, 90, 30)):
        for north, along in ((turn, angle + 0 * turn), (angle + 0 * turn, turn)):
            line = np.stack([np.cos(north) * np.cos(along), np.cos(north) * np.sin(along), np.sin(north)], 1) @ view
            ax.plot(*np.where(line[:, 2:] > 0, line[:, :2], np.nan).T, **_GRID)  # type: ignore[arg-type]
    seen = points[1] @ view
    _dots(ax, seen[seen[:, 2] > 0, 0], seen[seen[:, 2] > 0, 1], MODEL)
    ax.plot(np.cos(turn), np.sin(turn), color=TRUTH, linewidth=0.8)


def _tori(figure: SubFigure, rows: list[np.ndarray], ends: np.ndarray, names: list[str], titles: Sequence[str]) -> None:
    """One whole period of each angle, and the samples on the side of a torus that faces the eye."""
    *squares, solid = figure.subplots(1, 3, width_ratios=(1, 1, 1.3))
    for ax, x, title, colour in zip(squares, rows, titles, (DATA, MODEL), strict=True):
        _dots(ax, x[:, 0], x[:, 1], colour)
        ax.set(xlim=ends[0], ylim=ends[1], box_aspect=1, xlabel=names[0], ylabel=names[1])
        ax.set_title(title, fontsize=11)
    turn = np.linspace(0, math.tau, 361)
    for angle in np.radians(range(0, 360, 15)):
        for line in ((turn, angle + 0 * turn), (angle + 0 * turn, turn)):
            solid.plot(*_on_torus(*line), **_GRID)
    across, up = _on_torus(*(math.tau * rows[1] / np.ptp(ends, axis=1)).T)
    _dots(_bare(solid, titles[1]), across, up, MODEL)


def _on_torus(around: np.ndarray, through: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where those points appear in the picture; NaN if the torus hides them."""
    radius = 1 + _TUBE * np.cos(through)
    eye = np.array([0, -math.cos(_TILT), math.sin(_TILT)])
    x = np.stack([radius * np.cos(around), radius * np.sin(around), _TUBE * np.sin(through)], 1)
    ray = x[:, None] + np.geomspace(0.003, 3, 40)[:, None] * eye
    hidden = (np.hypot(np.hypot(ray[..., 0], ray[..., 1]) - 1, ray[..., 2]) < _TUBE).any(1)
    return np.where(hidden, np.nan, x[:, 0]), x @ [0, math.sin(_TILT), math.cos(_TILT)]


def _rings(figure: SubFigure, angles: list[np.ndarray], titles: Sequence[str], period: float | None) -> None:
    bins = np.linspace(0, math.tau, 73)
    ticks = np.arange(8) / 8
    axes = figure.subplots(1, 2, sharey=True, subplot_kw={"projection": "polar"})
    for ax, values, title, colour in zip(axes, angles, titles, (DATA, MODEL), strict=True):
        ax.hist(values % math.tau, bins, density=True, color=colour)
        ax.set_rorigin(-ax.get_rmax())
        ax.set_xticks(math.tau * ticks, [f"{tick * (period or math.tau):.3g}" for tick in ticks])
        ax.set(yticks=[], title=title)


def _triangles(figure: SubFigure, rows: list[np.ndarray], names: list[str], titles: Sequence[str]) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    for ax, x, title, colour in zip(figure.subplots(1, 2), rows, titles, (DATA, MODEL), strict=True):
        _dots(_bare(ax, title), x @ corners[:, 0], x @ corners[:, 1], colour)
        ax.fill(*corners.T, fill=False, color=TRUTH, linewidth=0.8)
        for (across, up), name in zip(corners, names, strict=True):
            ax.text(across, up, name, ha="center", va="bottom" if up else "top")


def _bare(ax: Axes, title: str) -> Axes:
    label(ax, title)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
