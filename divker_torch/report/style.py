"""What the figures share. They are drawn without pyplot, so no display and no global state are involved."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

DATA, MODEL, TRUTH = "#1f6fb2", "#d9541e", "#333333"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), dpi=100, layout="constrained")


def plain(name: object) -> str:
    """A user's text, safe from being read as mathematics."""
    text = str(name)
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")


def label(ax: Axes, title: str, x: str = "", y: str = "") -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
