"""The time that each way takes to reach a given error in the score.

    python benchmarks/work_precision.py [the beginnings of some names]

Needs the `benchmark` extra, and a machine that is doing nothing else.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import peers
import torch
from known_laws import fokker_planck, score_error, slope_of
from speed import best_jax_form, best_numpy_form, header, medians, row
from torch import Tensor

import divker_torch as dk
from divker_torch.plots import DATA, MODEL, TRUTH, label, new_figure

TARGET = 0.005

# Each with its α, and a number of split steps that leaves an error of some percent. Times are those of speed.py.
SYSTEMS = {
    "1-D": (replace(peers.WORK["1-D"], paths=2**20), 10.0, 20),
    "Lorenz 96": (replace(peers.WORK["Lorenz 96"], paths=2**16), 10.0, 4),
    "ring": (replace(peers.WORK["ring"], paths=2**17), 10.0, 5),
    "stiff well": (peers.Work(peers.stiff_well, 1, 2**20, 150), 75.0, 40),
}


def in_steps(work: peers.Work, steps: int) -> peers.Work:
    return replace(work, steps=steps, dt=work.steps * work.dt / steps)


def judge(work: peers.Work, alpha: float) -> Callable[[Tensor, Tensor], float]:
    """In 1-D against the Fokker-Planck equation. Otherwise against a fine run, on functions of nearby coordinates."""
    F, sigma = work.coefficients(torch)
    if work.M == 1:
        (log_h,) = fokker_planck(lambda t, x: F(x), lambda t, x: sigma(x), (0, 1), [work.steps * work.dt], (-7, 7))
        return lambda x, nu: score_error(x, nu, slope_of(log_h)(x))[0]
    fine = peers.ours(replace(in_steps(work, 100), paths=4 * work.paths), alpha, scheme="split", compile=True)()
    centre, spread = fine[0].mean(), fine[0].std()

    def regression(x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its coefficients, their sampling variance in the norm of the fit, and the features' Gram matrix."""
        gram, sums = 0, []
        for u, w in zip(((x - centre) / spread).chunk(64), nu.chunk(64), strict=True):
            near = [u.roll(k, 1) for k in (-2, -1, 1, 2)]
            phi = [u**0, u, *near, *((2 * (u - k)).tanh() for k in (-1.8, -0.9, 0, 0.9, 1.8)), near[1] * near[2]]
            features = torch.stack(phi, 2).flatten(0, 1).double()
            own = features.T @ features / len(features)
            gram, sums = (
                gram + own / 64,
                [*sums, torch.linalg.solve(own, features.T @ w.flatten().double() / len(features))],
            )
        fits = torch.stack(sums)
        return fits.mean(0), (fits.T.cov() @ gram).trace() / len(fits), gram

    truth, its_variance, gram = regression(*fine)

    def error(x: Tensor, nu: Tensor) -> float:
        fit, variance, _ = regression(x, nu)
        square = (fit - truth) @ gram @ (fit - truth) - variance - its_variance
        return float((square.clamp(min=0) / (truth @ gram @ truth)).sqrt())

    return error


def time_to_target(runs: list[tuple[int, float, float]], order: int) -> tuple[int, float]:
    """The steps that just meet the target, by the runs that came near it; and their seconds, between those of runs."""
    counts, seconds, errors = map(np.array, zip(*sorted(runs), strict=True))
    near = np.abs(np.log(errors / TARGET + 1e-9)) <= max(0.7, np.abs(np.log(errors / TARGET + 1e-9)).min())
    steps = math.ceil(np.median((counts * (errors / TARGET) ** (1 / order))[near]))
    return steps, float(np.interp(steps, counts, seconds)) * max(1, steps / counts[-1])


def curve(way: Any, work: peers.Work, steps: int, order: int, error: Any) -> list[tuple[int, float, float]]:
    """`(steps, seconds, error)` of runs that close in on the target. The last meets it to within a tenth."""
    found: list[tuple[int, float, float]] = []
    for turn in range(8):
        run = way(in_steps(work, steps))
        seconds = []
        while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds[1:]) < 2):  # the first run compiles
            started, result = time.perf_counter(), run()
            seconds.append(time.perf_counter() - started)
        found.append((steps, min(seconds), error(*(torch.as_tensor(np.asarray(part)) for part in result))))
        excess = found[-1][2] / TARGET
        steps = math.ceil(steps * min(max(excess, 0.5), 8 if turn else 2) ** (1 / order))
        if (turn and 0.85 < excess < 1.1) or (excess < 1.1 and steps in [n for n, _, _ in found]):
            break
    return found


def main() -> None:
    names = [name for name in SYSTEMS if name.startswith(tuple(sys.argv[1:]) or "")]
    figure = new_figure(3.2 * len(names), 3.4)
    header("work", "split: steps", "s", *(f"{way}: steps | ratio" for way in ("Euler", "JAX", "NumPy")), "defaults")
    for name, ax in zip(names, figure.subplots(1, len(names), sharey=True, squeeze=False)[0], strict=True):
        work, alpha, steps = SYSTEMS[name]
        error, form, chunks, cells = judge(work, alpha), best_jax_form(work), best_numpy_form(work), []
        ways = {
            "split": (lambda w, a=alpha: peers.ours(w, a, scheme="split", compile=True), steps, 2, MODEL),
            "Euler": (lambda w, a=alpha: peers.ours(w, a, compile=True), 4 * steps, 1, DATA),
            "JAX": (lambda w, a=alpha, f=form: peers.jax_scan(w, *f, a), 4 * steps, 1, TRUTH),
            "NumPy": (lambda w, a=alpha, f=chunks: peers.numpy_by_hand(w, *f, a), 4 * steps, 1, "0.6"),
        }
        for way, (make, first, order, colour) in ways.items():
            runs = sorted(curve(make, work, first, order, error))
            needed, seconds = time_to_target(runs, order)
            cells += [needed, seconds / (cells[1] if cells else 1)]
            ax.loglog([run[1] for run in runs], [100 * run[2] for run in runs], "o-", color=colour, label=way)
        estimator, (x0, nu0) = dk.ScoreEstimator(work.sde(), tolerance=TARGET), work.start()
        default, _ = medians({"": lambda e=estimator, w=work, a=x0, b=nu0: e(a, w.steps * w.dt, b)}, 3)
        row(name, *cells, f"{default[''] / cells[1]:.2f} ({len(estimator.steps.times) - 1} steps)")
        ax.axhline(100 * TARGET, color="0.7", linewidth=0.8, zorder=0)
        label(ax, name, "seconds", "error of the score, %" * (name == names[0]))
        ax.set_yticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
        ax.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    figure.axes[0].legend(frameon=False)
    if len(names) == len(SYSTEMS):
        figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "work_precision.png")


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore", dk.DivkerWarning)
    main()
