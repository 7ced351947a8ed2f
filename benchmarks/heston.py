"""`fit_sde` on Heston's model of the S&P 500 in 2018, with the variance hidden. It needs the extra `returns`.

The reference is a plain particle filter on the variance's exact transitions. Given its path, a return is normal.
"""

import math
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from hidden_fits import Array, Random, maximum_near, resampled
from scipy import special, stats
from torch import Tensor
from torch.distributions import constraints

import divker_torch as dk

GUESS = {"kappa": 5.0, "theta": 0.04, "xi": 0.5, "rho": -0.7}
GROWTH, FIRST_VARIANCE, DAY = 0.05, 0.01, 1 / 252
PARTICLES, STEPS, REACH = 20_000, 4, 1.5  # of the reference: steps in a day, and standard errors

FILE = Path(find_spec("arch").origin).parent / "data" / "sp500" / "sp500.csv.gz"
LOG_PRICES = np.log(pd.read_csv(FILE)["Adj Close"].to_numpy()[-251:])


def drift(t: Tensor, x: Tensor, c: Tensor) -> Tensor:
    return torch.stack([GROWTH - x[:, 1] / 2, c[:, 0] * (c[:, 1] - x[:, 1])], 1)


def diffusion(t: Tensor, x: Tensor, c: Tensor) -> Tensor:
    root = x[:, 1].sqrt()
    xi, rho = c[:, 2], c[:, 3]
    of_price = torch.stack([root, 0 * root], 1)
    of_variance = torch.stack([xi * rho * root, xi * (1 - rho**2).sqrt() * root], 1)
    return torch.stack([of_price, of_variance], 1)


def log_likelihood(values: Array, rng: Random) -> float:
    kappa, theta, xi, rho = values
    dt = DAY / STEPS
    scale = -(xi**2) * math.expm1(-kappa * dt) / (4 * kappa)
    v = np.full(PARTICLES, FIRST_VARIANCE)
    total = 0.0
    for change in np.diff(LOG_PRICES):
        path = [v]
        for _ in range(STEPS):
            centrality = path[-1] * math.exp(-kappa * dt) / scale
            path.append(scale * rng.noncentral_chisquare(4 * kappa * theta / xi**2, centrality))
        integral = np.trapezoid(path, dx=dt, axis=0)
        shared_noise = (path[-1] - v - kappa * (theta * DAY - integral)) / xi
        mean = GROWTH * DAY - integral / 2 + rho * shared_noise
        logs = stats.norm.logpdf(change, mean, np.sqrt((1 - rho**2) * integral))
        total += special.logsumexp(logs) - math.log(PARTICLES)
        v = path[-1][resampled(logs, rng)]
    return total


if __name__ == "__main__":
    sde = dk.SDE(drift, diffusion, "general", domain=[None, constraints.positive])
    times = DAY * np.arange(len(LOG_PRICES))
    observed = np.column_stack([LOG_PRICES, LOG_PRICES * np.nan])
    started = time.perf_counter()
    fit = dk.fit_sde(sde, GUESS, times, observed, ["kappa", "theta", "xi"], [LOG_PRICES[0], FIRST_VARIANCE])
    print(f"{fit}\n{time.perf_counter() - started:.0f} s", flush=True)
    values, errors, top = maximum_near(fit, log_likelihood, REACH)
    print("reference:", values.round(4), "±", errors.round(4), f"at {top:.2f}")
    print("errors:", (([*fit.values.values()] - values) / errors).round(2))
    print("standard errors, over the reference's:", ([*fit.errors.values()] / errors).round(2))
