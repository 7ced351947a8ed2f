"""Times the estimator beside its peers and floors. Prints the tables of docs/measurements.md.

    python benchmarks/speed.py [startup] [defaults] [peers] [auto] [scaling] [choosing] [portable]

Needs the `benchmark` extra, and a machine that is doing nothing else.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import peers
import torch
from peers import WORK

import divker_torch as dk
from divker_torch.compiler import native


def medians(
    runs: dict[str, Callable[[], Any]], repeats: int = 5, warm: float = 1
) -> tuple[dict[str, float], dict[str, Any]]:
    """Warm median seconds, the contestants taking turns; and what each returned. Slow ones get fewer turns."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for turn in range(-1, repeats):
        for name, run in runs.items():
            if sum(seconds[name]) < 4:
                started = time.perf_counter()
                results[name] = run()
                while turn < 0 and time.perf_counter() - started < warm:  # long enough for the step to be traced
                    run()
                seconds[name] += [time.perf_counter() - started] * (turn >= 0)
    return {name: statistics.median(values) for name, values in seconds.items()}, results


def disagreement(results: dict[str, Any]) -> float:
    """The largest gap from the compiled estimator, in standard errors, of the means of x², ν·x and ν·sin x."""

    def moments(x: Any, nu: Any) -> tuple[Any, Any]:
        x, nu = np.asarray(x, float), np.asarray(nu, float)
        values = np.stack([(x * x).mean(1), (nu * (x - x.mean(0))).mean(1), (nu * np.sin(x)).mean(1)])
        return values.mean(1), values.var(1) / len(x)

    mean, variance = moments(*results["compiled"])
    others = [moments(*result) for result in results.values() if result is not None]
    return max(float((abs(other - mean) / np.sqrt(spread + variance)).max()) for other, spread in others)


def row(*cells: Any) -> None:
    print("|", *(f"{cell:.2f} |" if isinstance(cell, float) else f"{cell} |" for cell in cells), flush=True)


def header(*names: str) -> None:
    print("\n|", *(f"{name} |" for name in names))
    print("|---" * len(names) + "|")


def best_jax_form(work: peers.Work) -> tuple[str, int | None]:
    """The fastest generator and size of chunks."""
    sizes = [rows for n in (13, 16, 19) if 16 <= (rows := 2 ** (n - work.M.bit_length())) < work.paths]
    forms = [(generator, rows) for generator in ("threefry2x32", "rbg") for rows in (*sizes, work.paths // 2, None)]
    return _fastest(peers.jax_scan, work, forms)


def best_numpy_form(work: peers.Work) -> tuple[int]:
    """The fastest size of chunks."""
    return _fastest(peers.numpy_by_hand, work, [(2**n,) for n in range(14, 19)])


def _fastest(peer: Callable[..., peers.Run], work: peers.Work, forms: list[Any]) -> Any:
    short = replace(work, steps=max(8, min(work.steps, 2**24 // (work.paths * work.M))))
    seconds, _ = medians({str(form): peer(short, *form) for form in forms}, 2, warm=0)
    return min(forms, key=lambda form: seconds[str(form)])


def against_peers() -> None:
    columns = ("JAX", "NumPy", "torchsde", "uncompiled", "Euler", "normals")
    header("work", "compiled, s", *columns, "largest gap, s.e.")
    for name, work in WORK.items():
        runs = {
            "compiled": peers.ours(work, compile=True),
            "uncompiled": peers.ours(work, compile=False),
            "JAX": peers.jax_scan(work, *best_jax_form(work)),
            "NumPy": peers.numpy_by_hand(work, *best_numpy_form(work)) if work.coefficients in peers.BY_HAND else None,
            "torchsde": peers.stock_torchsde(work),
            "Euler": peers.euler_alone(work),
            "normals": peers.normals_alone(work),
        }
        seconds, results = medians({key: run for key, run in runs.items() if run})
        gap = disagreement(results)
        ratios = (seconds[key] / seconds["compiled"] if key in seconds else "–" for key in columns)
        row(name, f"{seconds['compiled']:.3f}", *ratios, f"{gap:.1f}")
        if gap > 5:
            sys.exit(f"The contestants disagree on {name}.")


def cost_of_auto() -> None:
    header("auto / constant α", "paths × steps", "a call like the last", "with a new pilot")
    for name, usual in list(WORK.items())[:3]:
        for work in (usual, replace(usual, paths=20 * usual.paths, steps=50)):
            runs = {str(alpha): peers.ours(work, alpha) for alpha in ("auto", 10)}
            estimator, (x0, nu0) = dk.ScoreEstimator(work.sde(), dt=work.dt, scheme="expanded"), work.start()
            runs["new"] = partial(anew, estimator, x0, work.steps * work.dt, nu0)
            seconds, _ = medians(runs, 3)
            row(name, f"{work.paths:,} × {work.steps}", seconds["auto"] / seconds["10"], seconds["new"] / seconds["10"])


def anew(estimator: dk.ScoreEstimator, *arguments: Any) -> None:
    estimator.alpha = dk.alpha.Auto()
    estimator(*arguments)


def scaling() -> None:
    base = replace(WORK["ring"], paths=10_000, steps=100)
    larger = {
        "paths": replace(base, paths=100_000),
        "steps": replace(base, steps=1000),
        "dimension": replace(base, M=120),
    }
    seconds, _ = medians({name: peers.ours(work, compile=True) for name, work in {"base": base, **larger}.items()}, 3)
    header("ring, with 10 times the", "time")
    for name in larger:
        row(name, seconds[name] / seconds["base"])
    exact = dk.ScoreEstimator(dk.examples.double_well(), 10.0, scheme="exact")
    seconds, _ = medians({str(M): partial(exact, torch.randn(4000, M), 0.2) for M in (50, 500)}, 3)
    row("dimension, for the exact scheme on separate double wells", seconds["500"] / seconds["50"])


def in_new_process(code: str) -> list[float]:
    """The seconds from `import torch` to each `lap()` in `code`, with empty caches."""
    start = "import time, torch; started = time.perf_counter(); lap = lambda: print(time.perf_counter() - started)"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache}
        options = {"cwd": os.path.dirname(os.path.abspath(__file__)), "env": environment, "capture_output": True}
        done = subprocess.run([sys.executable, "-c", f"{start}\n{code}"], check=True, **options)
    return list(map(float, done.stdout.split()))


def startup() -> None:
    header("in a new process", "s")
    row("`import divker_torch` after `import torch`", in_new_process("import divker_torch; lap()")[0])
    million = "dataclasses.replace(peers.WORK['Lorenz 96'], paths=10**6)"
    (seconds,) = in_new_process(f"import dataclasses, peers; peers.ours({million})(); lap()")
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    row(f"a million Lorenz 96 paths (peak memory {peak:.2f} GB)", seconds)


def defaults() -> None:
    """The time up to the end of the 1st, 5th and 25th call."""
    ways = {"default": "ours(work)", "True": "ours(work, compile=True)", "False": "ours(work, compile=False)"}
    ways |= {generator: f"jax_scan(work, {generator!r})" for generator in ("threefry2x32", "rbg")}
    header("work", "calls", "default, s", "`compile=True`", "`compile=False`", "JAX")
    for name in list(WORK)[:3]:
        start = f"import peers; work = peers.WORK[{name!r}]"
        laps = {
            key: in_new_process(f"{start}; run = peers.{way}\nfor _ in range(25): run(); lap()")
            for key, way in ways.items()
        }
        for n in (0, 4, 24):
            others = laps["True"][n], laps["False"][n], min(laps["threefry2x32"][n], laps["rbg"][n])
            row(name, n + 1, laps["default"][n], *(seconds / laps["default"][n] for seconds in others))


def choosing() -> None:
    """Chosen steps against the same steps given as a grid, with `alpha="auto"`."""
    header("work", "steps", "a first call in a new process", "a repeated call")
    for name, work in list(WORK.items())[:3]:
        estimator, (x0, nu0), T = dk.ScoreEstimator(work.sde()), work.start(), work.steps * work.dt
        estimator(x0, T, nu0)
        grid, given = estimator.steps.times, dk.ScoreEstimator(work.sde(), scheme="split")
        warm, _ = medians({"chosen": partial(estimator, x0, T, nu0), "given": partial(given, x0, T, nu0, grid=grid)}, 9)
        call = f"import peers, divker_torch as dk; w = peers.WORK[{name!r}]; x0, nu0 = w.start()\n"
        call += f"dk.ScoreEstimator(w.sde(), scheme='split')(x0, {T}, nu0, grid={{}}); lap()"
        first = [min(in_new_process(call.format(times))[0] for _ in range(2)) for times in (None, grid.tolist())]
        row(name, len(grid) - 1, first[0] / first[1], warm["chosen"] / warm["given"])
    header("1-D, tolerance", "steps", "peak memory, GB")
    for tolerance in (0.01, 0.0001):
        call = (
            f"import peers, divker_torch as dk; e = dk.ScoreEstimator(peers.WORK['1-D'].sde(), tolerance={tolerance})"
        )
        call += "; e(torch.randn(10**6, 1), 3.0); print(len(e.steps.times) - 1)"
        steps, peak = in_new_process(call + "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])")
        row(str(tolerance), round(steps), peak / 2**20)


def portable() -> None:
    """With the flags for macOS, which give no OpenMP, and told that it is Clang, which has no vector libm."""
    waves = dk.SDE(lambda t, x: x.sin() - x.roll(1, 1).tanh() + (-x * x).exp(), 1.0)
    runs = {name: partial(peers.ours, work) for name, work in list(WORK.items())[:3]}
    runs["sin, tanh and exp"] = lambda compile: partial(
        dk.ScoreEstimator(waves, 3.0, 0.02, compile), torch.randn(10_000, 8), 1.0
    )
    header("work", "`compile=False` over `compile=True`")
    with mock.patch.object(native, "_TUNINGS", ["-fopenmp-simd -D__clang__"]):
        for name, run in runs.items():
            seconds, _ = medians({str(mode): run(compile=mode) for mode in (True, False)}, 3)
            row(name, seconds["False"] / seconds["True"])


# `startup` goes first: a child process starts with its parent's peak memory. `portable` goes last, as its builds are
# cached, and the other parts would be timed on them.
PARTS = {
    "startup": startup,
    "defaults": defaults,
    "peers": against_peers,
    "auto": cost_of_auto,
    "scaling": scaling,
    "choosing": choosing,
    "portable": portable,
}

if __name__ == "__main__":
    torch.manual_seed(0)
    for part in sorted(sys.argv[1:] or PARTS, key=list(PARTS).index):
        PARTS[part]()
