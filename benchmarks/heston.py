"""`fit_sde` on Heston's model of the S&P 500 in 2018, with the variance hidden. It needs the extra `returns`.

The reference is a filter on a grid of volatilities, with their exact transitions. Given a day's two ends and the
integral I of its variance, a return is normal. I is taken as log-normal, with the moments of a Brownian bridge.
"""

import math
import time
from typing import Any

import known_fits
import numpy as np
import torch
from arch.data import sp500
from known_fits import Array
from scipy import stats
from torch import Tensor
from torch.distributions import constraints

import divker_torch as dk

GUESS = {"kappa": 5.0, "theta": 0.04, "xi": 0.5, "rho": -0.7}
GROWTH, FIRST_VARIANCE, DAY = 0.05, 0.01, 1 / 252
CELLS, HIGHEST = 90, 0.6  # of the volatility's grid; twice the cells move the log-likelihood by 0.003
SIGNS = np.array([1, 1, 1, -1])  # the reference searches in logarithms, and ρ is negative

LOG_PRICES = np.log(sp500.load()["Adj Close"].to_numpy()[-251:])


def drift(t: Tensor, x: Tensor, c: Tensor) -> Tensor:
    return torch.stack([GROWTH - x[:, 1] / 2, c[:, 0] * (c[:, 1] - x[:, 1])], 1)


def diffusion(t: Tensor, x: Tensor, c: Tensor) -> Tensor:
    root = x[:, 1].sqrt()
    xi, rho = c[:, 2], c[:, 3]
    of_price = torch.stack([root, 0 * root], 1)
    of_variance = torch.stack([xi * rho * root, xi * (1 - rho**2).sqrt() * root], 1)
    return torch.stack([of_price, of_variance], 1)


def log_likelihood(values: Array, log_prices: Array = LOG_PRICES) -> float:
    kappa, theta, xi, rho = values
    width = HIGHEST / CELLS
    b = width * (np.arange(CELLS) + 0.5)  # the volatility at a day's end
    a = np.append(b, math.sqrt(FIRST_VARIANCE))[:, None]  # and at its start
    transitions = known_fits.square_root_law(values[:3], DAY, a * a).pdf(b * b) * 2 * b * width

    mean = DAY * (a * a + a * b + b * b) / 3 + (xi * DAY) ** 2 / 24
    log_variance = np.log1p((xi * DAY) ** 2 / (12 * mean))
    nodes, weights = (part[:, None, None] for part in np.polynomial.hermite_e.hermegauss(3))
    integral = mean * np.exp(nodes * np.sqrt(log_variance) - log_variance / 2)
    shared_noise = (b * b - a * a - kappa * (theta * DAY - integral)) / xi
    returns = stats.norm(GROWTH * DAY - integral / 2 + rho * shared_noise, np.sqrt((1 - rho**2) * integral))

    p = np.eye(len(a))[-1]
    total = 0.0
    for change in np.diff(log_prices):
        p = p @ (transitions * (weights / weights.sum() * returns.pdf(change)).sum(0))
        total += math.log(p.sum())
        p = np.append(p / p.sum(), 0)
    return total


def reference() -> tuple[Array, Array, float]:
    sizes, errors, top = known_fits.maximum(lambda sizes: log_likelihood(SIGNS * sizes), SIGNS * [*GUESS.values()])
    return SIGNS * sizes, errors, top


def fitted(guess: dict[str, float], log_prices: Array = LOG_PRICES, **options: Any) -> dk.SDEFit:
    sde = dk.SDE(drift, diffusion, "general", domain=[None, constraints.positive])
    times = DAY * np.arange(len(log_prices))
    observed = np.column_stack([log_prices, log_prices * np.nan])
    start = [log_prices[0], FIRST_VARIANCE]
    return dk.fit_sde(sde, guess, times, observed, ["kappa", "theta", "xi"], start, **options)


if __name__ == "__main__":
    started = time.perf_counter()
    fit = fitted(GUESS)
    print(f"{fit}\n{time.perf_counter() - started:.0f} s", flush=True)
    values, errors, top = reference()
    print("reference:", values.round(4), "±", errors.round(4), f"at {top:.2f}")
    print("errors:", (([*fit.values.values()] - values) / errors).round(2))
    print("standard errors, over the reference's:", ([*fit.errors.values()] / errors).round(2))
