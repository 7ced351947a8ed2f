"""The samplers, on trained models.

    python benchmarks/sampling.py CHECKPOINT ...

Each checkpoint is that of a run of `train.py`, whose config names the data.
"""

import sys
import time
import warnings

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import divker_torch as dk
from divker_torch.commands.config import create
from divker_torch.formats import checkpoint
from divker_torch.solvers.randomness import seeded
from divker_torch.training.metrics import Evaluation, frechet

ROWS = 6000


def quality(run: Evaluation) -> str:
    if run.train.is_image:
        return f"Fréchet ratio {frechet(run)['frechet_ratio']:.2f}"
    samples, heldout, train = run.scaled
    judge = KNeighborsClassifier(50) if samples.shape[1] <= 2 else HistGradientBoostingClassifier(random_state=0)
    real = torch.cat([heldout, train])[:ROWS]
    rows = torch.cat([samples[: len(real)], real]).numpy()
    return f"told apart {cross_val_score(judge, rows, np.arange(len(rows)) < len(real)).mean():.1%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| run | sampler | calls | quality | rows a second |\n" + "|---" * 5 + "|")
    for path in sys.argv[1:]:
        model, config = dk.load(path), checkpoint.read(path)[checkpoint.KEY]["config"]
        data = create(config["data"]).split(config["holdout"])
        for sampler in (dk.samplers.Midpoint(), dk.samplers.ReverseSDE(47), dk.samplers.ReverseSDE()):
            started, samples = time.perf_counter(), model.sample(ROWS, seeded(0), sampler=sampler)
            speed, found = ROWS / (time.perf_counter() - started), quality(Evaluation(model, *data, samples, seeded(0)))
            print(f"| {path} | {type(sampler).__name__} | {sampler.steps + 1} | {found} | {speed:.0f} |", flush=True)
