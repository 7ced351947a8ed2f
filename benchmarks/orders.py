"""The error of the score against the step, under both schemes. Prints a table of docs/measurements.md."""

import math
import time
import warnings

import torch
from known_laws import score_error
from tolerance import CASES, Case, crossed_rest

import divker_torch as dk

RUNS = {
    "additive: a double well": (CASES["double well"], 25),
    "one dimension: the paper's system": (CASES["the paper's"], 60),
    "degenerate: an oscillator": (CASES["oscillator"], 40),
    "commuting: log-normal, matrix noise": (CASES["log-normal, matrix noise"], 4),
    "not commuting, 2-D": (crossed_rest(2), 4),
    "not commuting, 20-D": (crossed_rest(20), 4),
}


def run(case: Case, steps: int, scheme: str) -> tuple[float, float, float]:
    """The error with its resolution, and the seconds of a repeated call."""
    x0, score0 = case.start(2_000_000 // (M := case.start(1)[0].shape[1]) * min(M, 4))
    estimator, T = dk.ScoreEstimator(case.sde, dt=case.times[-1] / steps, compile=True, scheme=scheme), case.times[-1]
    estimator(x0, T, score0)
    started, (x, nu) = time.perf_counter(), estimator(x0, T, score0)
    seconds = time.perf_counter() - started
    return *score_error(x, nu, case.scores()[-1](x.double())), seconds


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    print("| noise | steps | error | with twice the steps | order | Euler in that time: steps | error |")
    for name, (case, steps) in RUNS.items():
        (coarse, _, _), (fine, resolution, seconds) = run(case, steps, "split"), run(case, 2 * steps, "split")
        equal = round(8 * steps * seconds / run(case, 8 * steps, "expanded")[2])
        cells = (
            name,
            steps,
            f"{coarse:.2%}",
            f"{fine:.2%} ± {resolution:.2%}",
            f"{math.log2(coarse / max(fine, 1e-9)):.1f}",
        )
        print("|", *(f"{cell} |" for cell in (*cells, equal, f"{run(case, equal, 'expanded')[0]:.2%}")), flush=True)
