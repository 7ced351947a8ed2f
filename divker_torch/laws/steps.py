"""Chooses a law's time steps. It is asked at any time, so its network needs some even where the scheme would not."""

import math

import numpy as np
import torch
from torch import Tensor

from divker_torch.solvers.accuracy.breaks import find_breaks
from divker_torch.solvers.accuracy.choice import StepController
from divker_torch.solvers.accuracy.trial import Trial, extreme_rows
from divker_torch.solvers.grid import even_grid, without
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import Scheme, Split
from divker_torch.systems.inspection import inspect, inspect_rounded
from divker_torch.systems.sde import SDE

JUDGED_FROM = 1 / 32  # of T: the tolerance holds from then on, and a law warns of any earlier time that is crude
_JUDGED = 16  # times, evenly spaced
_FEWEST_STEPS = 24
# A law from a point changes on the scale of its own age, so no step is longer than a quarter of that. The first few are
# equal instead: after one long step, short ones would leave degenerate noise too thin a law to learn.
_EQUAL_STEPS, _FIRST_STEP = 4, 1 / 1024  # the second is a share of T


def chosen_grid(sde: SDE, starts: Tensor, T: float, scheme: Scheme, tolerance: float) -> list[float]:
    outputs = T * torch.cat([torch.tensor([JUDGED_FROM]), torch.arange(1, _JUDGED + 1) / _JUDGED]).double()
    inspection = inspect_rounded(sde, outputs, starts, span=(0.0, T), derivatives=0, dt=T / _FEWEST_STEPS * scheme.blur)
    breaks = find_breaks(inspection, 0.0, T).times
    trial = Trial(inspection, scheme, starts, None, Progress(False))
    knots = torch.cat([outputs.new_tensor([0, T]), breaks]).unique()
    judged = torch.cat([outputs, breaks]).unique()
    steps = StepController(tolerance, always=True).choose(
        trial, extreme_rows([starts]), knots, judged, T / _FEWEST_STEPS
    )
    first = min(float(steps.times[1]), T * _FIRST_STEP)
    growing = _EQUAL_STEPS * (1 + 1 / _EQUAL_STEPS) ** np.arange(math.ceil(2 * _EQUAL_STEPS * math.log(T / first)))
    by_age = first * np.append(np.arange(_EQUAL_STEPS), growing)
    grid = [0.0]
    numbers = np.arange(len(by_age))
    for t in steps.times[1:].tolist():
        begin, end = np.interp([grid[-1], t], by_age, numbers)
        between = np.linspace(begin, end, max(1, round(end - begin)) + 1)[1:-1]
        grid += [*np.interp(between, numbers, by_age).tolist(), t]
    return grid


def grid_through_breaks(sde: SDE, starts: Tensor, T: float, dt: float) -> list[float]:
    """Steps of at most `dt` that end at each switch and pulse. The list is empty if even steps will do."""
    even = even_grid(0.0, T, dt)
    inspection = inspect(sde, Split.sampled_times(even), starts, derivatives=0, dt=dt * Split.blur)
    missed = without(find_breaks(inspection, 0.0, T).missed_by(even), even[-1:])
    return even_grid(0.0, torch.cat([missed, even[-1:]]), dt).tolist() if len(without(missed, even)) else []
