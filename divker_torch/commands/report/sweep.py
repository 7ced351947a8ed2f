"""Figures that compare the runs of a sweep."""

from pathlib import Path

import pandas as pd

from divker_torch.plots import DATA, MODEL, TRUTH, label, new_figure, plain, save


def draw_summary(path: Path, runs: pd.DataFrame, objective: str) -> None:
    """The objective and one more figure against the setting: a dot for each run, and a mean with its standard error."""
    settings = list(dict.fromkeys(runs["setting"]))
    figure = new_figure(11, 1.4 + 0.3 * min(len(settings), 100))
    axes = figure.subplots(1, 2, sharey=True)
    row = runs["setting"].map(settings.index)
    failed = runs["status"] != "ok"
    other = "error" if runs["objective"].equals(runs["variance"]) else "variance"
    axes[0].errorbar(runs["setting_mean"], row, xerr=runs["setting_standard_error"], fmt="|", color=TRUTH, capsize=4)
    for ax, column, title in zip(axes, ("objective", other), (objective.replace("_", " "), other), strict=True):
        values = runs[column].astype(float)
        ax.plot(values[~failed], row[~failed], "o", color=DATA, alpha=0.6)
        ax.plot(values[failed], row[failed], "x", color=MODEL)
        if (values.dropna() > 0).all() and values.max() > 10 * values.min():
            ax.set_xscale("log")
        ax.grid(axis="y", alpha=0.3)
        label(ax, title)
    marked = set(runs["setting"][failed])
    axes[0].set_yticks(
        range(len(settings)), [plain(name) + (" (failed)" if name in marked else "") for name in settings]
    )
    axes[0].set_ylim(len(settings) - 0.5, -0.5)
    save(figure, path)


def draw_tails(path: Path, tails: list[tuple[str, pd.DataFrame]]) -> None:
    """How often the radius exceeds each value, in the data and under each run's model."""
    figure = new_figure(7, 4.5)
    ax = figure.subplots()
    data = tails[0][1].dropna(subset="data")
    ax.plot(data["data"], data["probability"], "o", color=TRUTH, markersize=4, label="data", zorder=3)
    settings = list(dict.fromkeys(name for name, _ in tails))
    for k, (name, tail) in enumerate(tails):
        first = k == [other for other, _ in tails].index(name)
        ax.plot(
            tail["samples"], tail["probability"], color=f"C{settings.index(name)}", label=plain(name) if first else None
        )
    ax.set(xscale="log", yscale="log")
    low, high = ax.get_xlim()
    ticks = [tick for tick in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100) if low < tick < high]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    label(ax, "tails: a line for each run", "radius, in standard deviations", "probability of a larger radius")
    ax.legend(frameon=False)
    save(figure, path)
