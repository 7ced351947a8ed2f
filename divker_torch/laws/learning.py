"""Learns a law in one call."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from divker_torch.errors import check_count
from divker_torch.laws.law import Law
from divker_torch.laws.module import STEPS, LawModule
from divker_torch.limits import MAX_TRAINING_STEPS
from divker_torch.systems.sde import SDE
from divker_torch.training.trainer import train_here

_WIDE, _WIDE_STEPS = 16, 4200  # coordinates, beyond which the larger network needs some more steps
_SHARP = 0.003  # whitened, so this is about the error bound; the squared error is then typically a tenth of it


class _StopOnceSharp(Callback):
    """Ends the training after a round whose new paths showed the network to be all but exact."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        trainer.should_stop |= pl_module.latest_miss < _SHARP and trainer.global_step % pl_module.recipe.reuse == 0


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
        scheme, tolerance: as for `ScoreEstimator`: a `dt` with no scheme means Euler steps. The tolerance holds from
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
    most = steps or (_WIDE_STEPS if module.model.starts.shape[1] > _WIDE else STEPS)
    may_stop = steps is None and module.model.layout.scheme == "split"
    train_here(module, most, device, progress, *[_StopOnceSharp()] * may_stop)
    module.assess()
    return module.model
