"""Times the estimator beside its peers and floors. Prints the tables of docs/speed.md.

    python benchmarks/speed.py [peers] [auto] [scaling] [startup]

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
from typing import Any

import numpy as np
import peers
import torch
from peers import WORK


def medians(runs: dict[str, Callable[[], Any]], repeats: int = 5) -> tuple[dict[str, float], dict[str, Any]]:
    """Warm median seconds, the contestants taking turns; and what each returned. Slow ones get fewer turns."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for turn in range(-1, repeats):
        for name, run in runs.items():
            if sum(seconds[name]) < 8:
                started = time.perf_counter()
                results[name] = run()
                while turn < 0 and time.perf_counter() - started < 2:  # long enough for the step to be traced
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


def against_peers() -> None:
    columns = ("JAX", "NumPy", "torchsde", "uncompiled", "Euler", "normals")
    header("work", "compiled, s", *columns, "largest gap, s.e.")
    for name, work in WORK.items():
        runs = {
            "compiled": peers.ours(work, compile=True),
            "uncompiled": peers.ours(work, compile=False),
            **{generator: peers.jax_scan(work, generator) for generator in ("threefry2x32", "rbg")},
            "NumPy": peers.numpy_by_hand(work),
            "torchsde": peers.stock_torchsde(work),
            "Euler": peers.euler_alone(work),
            "normals": peers.normals_alone(work),
        }
        seconds, results = medians({key: run for key, run in runs.items() if run})
        seconds["JAX"] = min(seconds["threefry2x32"], seconds["rbg"])
        gap = disagreement(results)
        ratios = (seconds[key] / seconds["compiled"] if key in seconds else "–" for key in columns)
        row(name, f"{seconds['compiled']:.3f}", *ratios, f"{gap:.1f}")
        if gap > 5:
            sys.exit(f"The contestants disagree on {name}.")


def cost_of_auto() -> None:
    header("work", "paths", "auto / constant α")
    for name, work in list(WORK.items())[:3]:
        large = replace(work, paths=20 * work.paths, steps=50)
        seconds, _ = medians({str(alpha): peers.ours(large, alpha, compile=True) for alpha in ("auto", 10)}, 3)
        row(name, f"{large.paths:,}", seconds["auto"] / seconds["10"])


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


def in_new_process(code: str, **environment: str) -> float:
    """The seconds that `code` takes after `import torch`."""
    timed = f"import time, torch; started = time.perf_counter(); {code}; print(time.perf_counter() - started)"
    options = {"cwd": os.path.dirname(os.path.abspath(__file__)), "env": os.environ | environment}
    return float(subprocess.run([sys.executable, "-c", timed], check=True, capture_output=True, **options).stdout)


def startup() -> None:
    header("in a new process", "s")
    row(
        "`import divker_torch` after `import torch`",
        statistics.median(in_new_process("import divker_torch") for _ in range(5)),
    )
    first_call = "import peers; peers.{}()".format
    row("first Lorenz 96 call, uncompiled", in_new_process(first_call("ours(peers.WORK['Lorenz 96'], compile=False)")))
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "warm"):
            code = first_call("ours(peers.WORK['Lorenz 96'], compile=True)")
            row(
                f"first Lorenz 96 call, compiled, {state} disk cache",
                in_new_process(code, TORCHINDUCTOR_CACHE_DIR=cache),
            )
    row("first Lorenz 96 call, JAX", in_new_process(first_call("jax_scan(peers.WORK['Lorenz 96'], 'rbg')")))
    million = in_new_process(
        "import dataclasses; " + first_call("ours(dataclasses.replace(peers.WORK['Lorenz 96'], paths=10**6))")
    )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    row(f"a million Lorenz 96 paths (peak memory {peak:.2f} GB)", million)


# `startup` goes first: a child process starts with its parent's peak memory.
PARTS = {"startup": startup, "peers": against_peers, "auto": cost_of_auto, "scaling": scaling}

if __name__ == "__main__":
    torch.manual_seed(0)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
