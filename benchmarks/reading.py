"""Reading clean CSV files of 10⁵ and 10⁶ rows of 20, beside pandas. Prints the figures of docs/measurements.md.

python benchmarks/reading.py
"""

import subprocess
import sys
import tempfile
from pathlib import Path

WRITE = "pandas.DataFrame(numpy.random.randn({}, 20).round(5)).add_prefix('x').to_csv(path, index=False)"
PROGRAM = """
import resource, sys, time, numpy, pandas, divker_torch as dk
peak, path = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, sys.argv[1]
dk.read_table  # its imports are no more timed than pandas'
before, started = peak(), time.perf_counter()
{}
print(time.perf_counter() - started, peak() - before)
"""


def cost(code: str, path: Path) -> list[float]:
    """Seconds and megabytes, in a process of its own."""
    done = subprocess.run([sys.executable, "-c", PROGRAM.format(code), path], check=True, capture_output=True)
    return list(map(float, done.stdout.split()))


if __name__ == "__main__":
    for rows in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            cost(WRITE.format(rows), path := Path(folder) / "clean.csv")
            turns = [[cost(code, path) for code in ("pandas.read_csv(path)", "dk.read_table(path)")] for _ in range(3)]
        theirs, ours = map(min, zip(*turns, strict=True))
        for unit, own, other in zip(("s", "MB"), ours, theirs, strict=True):
            print(f"{rows:,} rows: {own:.2f} {unit} against pandas' {other:.2f}: {own / other:.2f} times")
