"""Rotations and poses, drawn as the frames of three axes that they stand for."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import SubFigure
from torch import Tensor

from divker_torch.plots import label
from divker_torch.systems.rotations import Rotations

_FRAMES = 500
_LENGTH = 0.05  # of an axis, as a share of the picture's width
_COLOURS = "#d55e00", "#009e73", "#0072b2"


def draw_poses(figure: SubFigure, poses: Sequence[tuple[Tensor, Tensor]], titles: Sequence[str]) -> None:
    """Each is `(quaternions, positions)`. With no positions, a map of the globe shows where each axis points."""
    frames = [Rotations.to_scipy(q).as_matrix() for q, _ in poses]
    if not poses[0][1].shape[1]:
        axes = figure.subplots(1, 2, subplot_kw={"projection": "mollweide"})
        for ax, frame, title in zip(axes, frames, titles, strict=True):
            for (x, y, z), colour in zip(frame[: 10 * _FRAMES].T, _COLOURS, strict=True):
                ax.scatter(np.arctan2(y, x), np.arcsin(z.clip(-1, 1)), s=2, alpha=0.45, color=colour, linewidths=0)
            ax.tick_params(labelleft=False, labelbottom=False)
            ax.set_title(f"{title}: the x, y and z axes in orange, green and blue", fontsize=11)
        return
    positions = poses[0][1].numpy()
    view = np.linalg.eigh(np.cov(positions.T))[1][:, :0:-1]  # the plane in which the data are widest
    length = _LENGTH * np.ptp(positions @ view, axis=0).max()
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, frame, (_, position), title in zip(axes, frames, poses, titles, strict=True):
        start = position[:_FRAMES].numpy() @ view
        for k, colour in enumerate(_COLOURS):
            end = start + length * frame[:_FRAMES, :, k] @ view
            ax.add_collection(LineCollection(list(np.stack([start, end], 1)), color=colour, linewidth=0.8, alpha=0.7))
        ax.autoscale_view()
        ax.set_aspect("equal")
        ax.set_axis_off()
        label(ax, title)
