"""What the figures share. They are drawn without pyplot, so no display and no global state are involved."""

import io
import os
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from divker_torch.atomic import replacing

DATA, MODEL, TRUTH = "#1f6fb2", "#d9541e", "#333333"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), dpi=100, layout="constrained")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    with replacing(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:] or "png")


def plain(name: object) -> str:
    """A user's text, safe from being read as mathematics."""
    text = str(name)
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def label(ax: Axes, title: str, x: str = "", y: str = "") -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)


def image_grid(ax: Axes, images: Tensor, low: float, high: float) -> None:
    across = min(10, len(images))
    down = min(7, len(images) // across)
    pixels = ((images[: across * down] - low) / (high - low)).clamp(0, 1).numpy()
    if pixels.shape[1] == 4:  # over a grey that shows both dark and light shapes
        pixels = pixels[:, :3] * pixels[:, 3:] + 0.75 * (1 - pixels[:, 3:])
    pixels = np.pad(
        pixels if pixels.shape[1] == 3 else 1 - pixels[:, :1].repeat(3, 1),
        ((0, 0), (0, 0), (1, 1), (1, 1)),
        constant_values=1,
    )
    _, _, height, width = pixels.shape
    ax.imshow(pixels.reshape(down, across, 3, height, width).transpose(0, 3, 1, 4, 2).reshape(down * height, -1, 3))
    ax.set_axis_off()
