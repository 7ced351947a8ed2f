"""Makes an untrained law: reads its start, and measures the paths' moments, by which its network is whitened."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from divker_torch import networks
from divker_torch.paths.randomness import draw_evenly, draw_seed, private_global_generator, seeded
from divker_torch.errors import DivkerError
from divker_torch.estimator.coercion import as_initial_score, check_sde, check_start
from divker_torch.estimator.first_steps import open_paths
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.laws.law import Law
from divker_torch.laws.whitening import VIEWS, measure
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.precision import check_range, check_steps, check_system, in_enough_precision
from divker_torch.systems.sde import SDE
from divker_torch.systems.units import spread_of
from divker_torch.training.setup import make_network

_SETUP = 7  # a use of the seed, apart from those of the training loop
_TABLE_PATHS = 32_768  # for the moments
_UNDER_WAY = 16  # steps, after which every coordinate moves


@dataclass(frozen=True)
class Start:
    """Where a law's paths begin."""

    source: Tensor | Distribution  # rows (n, M), or what draws them
    has_score: bool

    def draw(self, n: int, generator: torch.Generator, like: Tensor) -> tuple[Tensor, Tensor | None]:
        """n start points and their score, if that is known, in the dtype and on the device of `like`."""
        if isinstance(self.source, Tensor):
            return self.source[draw_evenly(len(self.source), n, generator)].to(like.dtype).to(like.device), None
        x0 = _draw(self.source, n, generator)
        nu0 = as_initial_score(self.source, x0) if self.has_score else None
        return x0.to(like), None if nu0 is None else nu0.to(like)


def untrained_law(
    sde: SDE, start: Any, T: float, dt: float, seed: int, network: Callable[..., Any] | None
) -> tuple[Law, Start]:
    """From the arguments of `learn_law`."""
    generator = seeded(seed, _SETUP)
    rows = _draw(start, _TABLE_PATHS, generator) if isinstance(start, Distribution) else _as_rows(start)
    M, views = rows.shape[1], 1 if isinstance(network, nn.Module) else VIEWS
    with private_global_generator(torch.device("cpu"), seed):
        default = partial(networks.MLP, width=min(512, max(96, 32 * math.ceil(M / 8) + 96)), depth=2)
        made = make_network(default if network is None else network, {"shape": [views * M], "classes": 0})
    law = Law(copy.deepcopy(check_sde(sde)).cpu().eval(), made, T, dt, views)
    check_limit("The size of the paths' covariances", len(law.times) * M * M, MAX_OUTPUT_VALUES // 8, "raise dt")
    starts = rows[draw_evenly(len(rows), min(len(rows), _TABLE_PATHS), generator)]
    has_score = isinstance(start, Distribution) and _has_score(start, starts)
    # A list of numbers has no dtype of its own. It gets the usual one, unless that turns out too narrow.
    usual = rows.dtype if isinstance(start, Tensor | Distribution) else torch.float32
    in_enough_precision(partial(_measure, law, starts, has_score, generator), usual)
    return law, Start(start if isinstance(start, Distribution) else rows, has_score)


@torch.no_grad()
def _measure(
    law: Law, starts: Tensor, has_score: bool, generator: torch.Generator, dtype: torch.dtype, checks: bool
) -> None:
    """Give the law its start in this dtype; find from when there is a density, and the paths' moments from then on."""
    law.starts = starts.to(dtype)
    if checks:
        check_range("the start", law.starts)
    system, times = law.system, law.times
    if checks:
        check_system(system, times, law.starts[:32], law.starts)
    if not has_score:
        grid, opening = (
            open_paths(system, times, times[-1:], law.starts, None, 0) if system.gain_form else (times, None)
        )
        law.first = 1 if opening is None else opening.last + len(grid) - len(times)
    if law.first + 2 > len(times):
        raise DivkerError(f"T = {law.T:g} is too few steps of {law.dt:g} for the law to have a density. Lower dt.")
    paths = max(2048, min(1024 * max(8, law.starts.shape[1]), _TABLE_PATHS, 2**23 // len(times)))
    for law.by_noise in (True, False) if not (system.additive or system.gain_form) else (False,):
        rows = []
        for n, x in enumerate(law.walk(paths, times, generator)):
            t = times[n].to(x)
            if checks and n in (max(law.first, _UNDER_WAY), len(times) - 1):
                check_steps(system, t, law.dt, len(times) - 1, x[:32], spread_of(x, torch.zeros_like(x[0])))
            if n >= law.first:
                rows.append(measure(system, t, x, law.by_noise))
                if not all_finite(rows[-1]) or (law.by_noise and _changes_sign(system.sigma(t, x[:1024]))):
                    break
        else:
            law.table = torch.stack(rows)
            law.witness = law.coefficients_seen()
            return
    raise DivkerError(f"At t = {float(t):.4g} the paths have no spread in some direction, so the law has no density.")


def _changes_sign(sigma: Tensor) -> bool:
    return sigma.ndim == 3 and len(sigma.slogdet()[0].unique()) > 1


def _as_rows(start: Any) -> Tensor:
    try:
        rows = start.detach().cpu() if isinstance(start, Tensor) else torch.as_tensor(start, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        rows = torch.zeros(0)
    if rows.ndim > 2 or not rows.numel():
        raise DivkerError(
            f"start must be a point (M,), rows (n, M) or a torch.distributions object, but {start!r:.200} came. "
            "Flatten states that have more axes."
        )
    rows = torch.atleast_2d(rows if rows.is_floating_point() else rows.float())
    check_start(rows)
    return rows[:1] if (rows == rows[0]).all() else rows


def _draw(start: Distribution, n: int, generator: torch.Generator) -> Tensor:
    with private_global_generator(torch.device("cpu"), draw_seed(generator)):
        drawn = start.sample((n,))
    return _as_rows(drawn[:, None] if drawn.ndim == 1 else drawn).expand(n, -1)


def _has_score(start: Distribution, rows: Tensor) -> bool:
    try:
        return not start.support.is_discrete and as_initial_score(start, rows) is not None  # type: ignore[union-attr]
    except (DivkerError, NotImplementedError):  # a density with an edge, or none at all: the paths do without
        return False
