"""Learns a law in one call."""

from collections.abc import Callable
from typing import Any

import torch

from divker_torch.errors import check_count
from divker_torch.laws.law import Law
from divker_torch.laws.module import STEPS, LawModule
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.systems.sde import SDE
from divker_torch.training.trainer import train_here


def learn_law(
    sde: SDE,
    start: Any,
    T: float,
    dt: float | None = None,
    seed: int = 0,
    *,
    scheme: str | None = None,
    tolerance: float | None = None,
    detail: bool = True,
    steps: int | None = None,
    network: Callable[..., Any] | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    **training: Any,
) -> Law:
    """Learn the law of an SDE at all times up to T, by training a score network on its paths.

    Args:
        sde: the system, with any noise. Its states must be vectors, of M coordinates.
        start: the state at time 0: a point `(M,)`, rows `(n, M)` to draw from, or a `torch.distributions` object.
        T: the last time.
        dt: the time step of the chain whose law is learned. By default the steps are chosen to meet the `tolerance`.
        seed: of all randomness.
        scheme, tolerance: as for `ScoreEstimator`. The tolerance holds from
            T/32 on.
        detail: look for fine detail in the paths, and if there is any, train with SOAP in place of Adam.
        steps: the number of optimiser steps; by default 3600, and 4200 beyond 16 coordinates. Under
            split steps it stops sooner if the error bound has fallen to 0.3%.
        network: a class or function that makes one from `shape`, as for `fit`; or a module on `(B, M)`, which then
            sees the whitened state alone. By default an MLP whose width grows with M.
        device, progress, training: as for `fit`.

    Returns:
        A `Law`, which gives the score and the density at any time and, from a point, bridges to any end.
    """
    if steps is not None:
        check_count("steps", steps, most=MAX_TRAINING_STEPS)
    module = LawModule(sde, start, T, dt, seed, network, steps or STEPS, scheme, tolerance, detail, **training)
    run = module.run(steps, early_stopping=True)
    train_here(module, run.steps, device, progress, *run.callbacks)
    module.assess()
    return module.model
