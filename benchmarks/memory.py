"""Peak memory of `dk.fit` as a map-style Dataset grows. Prints the table of docs/measurements.md.

python benchmarks/memory.py
"""

import resource
import subprocess
import sys

import numpy as np
import torch

import divker_torch as dk

COLUMNS = 256


class Rows(torch.utils.data.Dataset):
    """Makes each row when it is asked for, as a reader of files would."""

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, number: int) -> np.ndarray:
        return np.random.default_rng(number).standard_normal(COLUMNS, np.float32)


if __name__ == "__main__":
    if sys.argv[1:]:
        dk.fit(Rows(int(sys.argv[1])), steps=300, progress=False)
        sys.exit(print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10))
    print("| rows | the data, MB | peak memory, MB | over the first |\n|---|---|---|---|")
    peaks = []
    for rows in (10**4, 10**5, 10**6):
        peaks.append(float(subprocess.check_output([sys.executable, __file__, str(rows)])))
        print(f"| {rows:,} | {rows * COLUMNS * 4 / 2**20:.0f} | {peaks[-1]:.0f} | {peaks[-1] / peaks[0]:.2f} |")
