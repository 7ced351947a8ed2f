"""Makes an untrained law: reads its start, and measures the paths' moments, by which its network is whitened."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.parts import make_network
from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.laws.chain import Chain, Layout
from divker_torch.laws.law import Law
from divker_torch.laws.steps import chosen_grid, grid_through_breaks
from divker_torch.laws.whitening import measure, views_in
from divker_torch.limits import MAX_DATA_VALUES, check_limit
from divker_torch.scores.coercion import as_initial_score
from divker_torch.scores.first_steps_search import first_steps_of_sde
from divker_torch.scores.stepping import TOLERANCE, checked_step
from divker_torch.solvers.randomness import draw_evenly, draw_seed, private_global_generator, seeded
from divker_torch.solvers.schemes.base import SCHEMES
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.precision import check_range, check_steps, check_system, in_enough_precision
from divker_torch.systems.sde import SDE, check_sde, check_states
from divker_torch.systems.units import spread_of

_EULER_DT = 0.01  # for an Euler scheme with no dt
_SETUP = 7  # a use of the seed, apart from those of the training loop
# Paths for the moments. A thousand a coordinate give the whitening to some percent, which the network then corrects.
_PATHS_A_COORDINATE, _USUAL_PATHS, _MOST_PATHS = 1024, 8192, 32_768
_MOST_PATH_STEPS, _FEWEST_PATHS = 2**23, 2048  # a long chain gets fewer, to keep the set-up to seconds
_UNDER_WAY = 16  # steps, after which every coordinate moves
_CHECKED_ROWS, _SIGNED_ROWS = 32, 1024  # for the checks of the dtype, and of the sign of det Σ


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
    sde: SDE,
    start: Any,
    T: float,
    dt: float | None,
    scheme: str | None,
    tolerance: float | None,
    seed: int,
    network: Callable[..., Any] | None,
) -> tuple[Law, Start]:
    """From the arguments of `learn_law`."""
    generator = seeded(seed, _SETUP)
    rows = _draw(start, _MOST_PATHS, generator) if isinstance(start, Distribution) else _as_rows(start)
    M = rows.shape[1]
    T = check_number("T", T, above=0)
    space = check_sde(sde).space
    views = 1 if isinstance(network, nn.Module) else views_in(space)
    if views == 1 and space.is_curved:
        raise DivkerError(
            "Expected a class or a function as the network of a law on angles or a sphere, but got a module, whose M "
            "inputs cannot show such a state. Try passing its class."
        )
    space.check_inside(rows, "start points")
    check_choice("scheme", scheme, (*SCHEMES, None))
    scheme = scheme or "split"
    dt = checked_step(dt, tolerance, _EULER_DT if SCHEMES[scheme].order == 1 else None)
    with private_global_generator(torch.device("cpu"), seed):
        # Four units for each coordinate and some to spare, up to what two cores can train in minutes.
        default = partial(MLP, width=min(512, 96 + 32 * math.ceil(M / 8)), depth=2)
        made = make_network(default if network is None else network, {"shape": [views * M], "classes": 0})
    sde = copy.deepcopy(sde).cpu().eval()
    starts = rows[draw_evenly(len(rows), min(len(rows), _MOST_PATHS), generator)]
    has_score = isinstance(start, Distribution) and _has_score(start, starts)

    def in_dtype(dtype: torch.dtype) -> Law:
        check_range("the start", starts.to(dtype))
        if dt is None:
            grid = chosen_grid(sde, starts.to(dtype), T, SCHEMES[scheme](), tolerance or TOLERANCE)
        else:
            grid = grid_through_breaks(sde, starts.to(dtype), T, dt) if SCHEMES[scheme].order > 1 else []
        layout = Layout(T, dt or float(np.diff(grid).max()), scheme, views, grid=grid)
        check_limit("the size of the paths' covariances", len(layout.times) * M * M, MAX_DATA_VALUES, "a larger dt")
        chain = Chain(sde, starts.to(dtype), layout)
        check_system(chain.system, chain.times, chain.starts[:_CHECKED_ROWS], chain.starts)
        measured, table = _measured(chain, replace(layout, first=0 if has_score else _first_density(chain)), generator)
        tensors = {"starts": chain.starts, "table": table, "coefficient_values": chain.coefficient_values(table)}
        return Law(sde, made, measured, tensors)

    # A list of numbers has no dtype of its own. It gets the usual one, unless that turns out too narrow.
    with torch.no_grad():
        law = in_enough_precision(in_dtype, rows.dtype if isinstance(start, Tensor | Distribution) else torch.float32)
    return law, Start(start if isinstance(start, Distribution) else rows, has_score)


def _first_density(chain: Chain) -> int:
    """The number of steps after which paths from any start have a density."""
    if chain.system.invertible:
        return 1
    grid, first_steps = first_steps_of_sde(chain.integrator, chain.times, len(chain.times) - 1, chain.starts)
    return first_steps.last + len(grid) - len(chain.times)


def _measured(chain: Chain, layout: Layout, generator: torch.Generator) -> tuple[Layout, Tensor]:
    """The layout with its `by_noise`, and the paths' moments at each time that has a density."""
    system = chain.system
    times = chain.times
    steps = len(chain.times) - 1
    if layout.first >= steps:
        raise DivkerError(
            f"Expected at least {layout.first + 1} steps, for the law to have a density, but T = {layout.T:g} is too "
            f"few steps of {layout.dt:g}. Try a smaller dt."
        )
    wanted = min(max(_USUAL_PATHS, _PATHS_A_COORDINATE * chain.starts.shape[1]), _MOST_PATHS)
    paths = max(_FEWEST_PATHS, min(wanted, int(_MOST_PATH_STEPS / len(times) / chain.integrator.scheme.cost(system))))
    may_divide = system.invertible and not (system.additive or system.space.is_curved)
    for by_noise in (True, False) if may_divide else (False,):
        rows = []
        for n, x in enumerate(chain.walk(paths, generator)):
            t = times[n].to(x)
            if n in (max(layout.first, _UNDER_WAY), steps):
                check_steps(system, t, float(times[n] - times[n - 1]), steps, x[:_CHECKED_ROWS], spread_of(x))
            if n >= layout.first:
                rows.append(measure(system, t, x, by_noise))
                if not all_finite(rows[-1]) or (by_noise and _changes_sign(system.sigma(t, x[:_SIGNED_ROWS]))):
                    break
        else:
            return replace(layout, by_noise=by_noise), torch.stack(rows)
    raise DivkerError(
        f"Expected the law to have a density, but at t = {float(t):.4g} the paths have no spread in some direction. "
        "Try leaving a coordinate that follows from the others out of the state."
    )


def _changes_sign(sigma: Tensor) -> bool:
    return sigma.ndim == 3 and len(sigma.slogdet()[0].unique()) > 1


def _as_rows(start: Any) -> Tensor:
    try:
        rows = start.detach().cpu() if isinstance(start, Tensor) else torch.as_tensor(start, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        rows = torch.zeros(0)
    if rows.ndim > 2 or not rows.numel():
        raise DivkerError(
            "Expected start to be a point (M,), rows (n, M) or a torch.distributions object, but got "
            f"{start!r:.200}. Try flattening states that have more axes."
        )
    rows = torch.atleast_2d(rows if rows.is_floating_point() else rows.float())
    check_states(rows)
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
