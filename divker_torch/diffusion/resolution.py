"""Adapts a diffusion model to the detail of its data: waves for the network, and more training times near the data."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.diffusion.detail import MOST_ROWS, Detail, draw_waves, find_detail
from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.processes.twins import blur_of
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.spaces import StateSpace

# Training goes at least this fine. A network pools the rows along an edge, and so sees more than a histogram does; and
# a law given other columns is often that much narrower than the columns' own.
_LEAST_FINE = 1 / 32
_SMOOTH = 1 / 16  # in spreads: the largest cell that counts as detail
_WAVES = 128  # as many as the default network has units, which adds about a tenth to its cost
_SLIGHT, _RICH, _MANY = 0.5, 5.0, 4  # nats a row that detail gains; and dimensions
_TWINS = 256  # pairs of paths; they give the blur to some percent
_LEAST_BLUR = 0.25  # of the finest cell; training starts from it, as it leaves that detail as it is


@torch.no_grad()
def resolve_detail(
    process: ForwardProcess,
    network: nn.Module,
    x: Tensor,
    columns: list[int],
    generator: torch.Generator,
    always: bool,
    refit: Callable[[], None],
) -> bool:
    """For the states `x`, to which the process is fitted. Returns whether these `columns` have very fine detail.

    With `always`, times are added even where no detail is found. `refit` fits the process to them.
    """
    space = process.space
    rows = x[:MOST_ROWS]
    # Angles are searched as they are, with the circle cut opposite a row.
    seen = space.difference(rows, x[:1]) if space.is_curved else process.standardise(process.times()[0].to(x), rows)
    smooth = space.difference(_blurred(space, rows, generator), x[:1]) if space.codimension(x.shape[1]) else None
    details, finest = find_detail(seen, columns, generator, smooth) if columns else ([], None)
    if finest is None and not always:
        return False
    if finest is None or finest > _LEAST_FINE:
        details = [detail._replace(cell=_LEAST_FINE) for detail in details]
        finest = _LEAST_FINE
    spread = seen.std(0)
    blur = _Blur(process, x, generator)
    process.refine(_LEAST_BLUR * finest, blur.time_of)
    refit()
    if (waves := _waves_for(space, x.shape[1], details)) and type(network) is MLP and network.waves is None:
        frequencies = draw_waves(details, seen, waves)
        # Noise damps a wave by exp(−(blur · frequency)² / 2).
        fades = process.progress(blur.time_of(2**0.5 / (frequencies * spread).norm(dim=1)))
        if space.is_curved:
            frequencies = space.embedded_waves(frequencies * spread / space.lengths(spread), generator)
            frequencies = frequencies * space.moments(rows)[1]
        network.add_waves(frequencies, fades.float())
    return finest < _LEAST_FINE


def _waves_for(space: StateSpace, M: int, details: list[Detail]) -> int:
    """On a curved space a wave runs in a random direction, and so helps less than it lets the network memorise."""
    gain = sum(detail.gain for detail in details)
    if not details or (space.is_curved and gain < _SLIGHT and M - space.codimension(M) >= _MANY):
        return 0
    return 2 * _WAVES if space.is_curved and gain > _RICH else _WAVES


def _blurred(space: StateSpace, rows: Tensor, generator: torch.Generator) -> Tensor:
    """Seen in two columns, even a smooth density on a sphere has a sharp rim. These rows have that and no more."""
    return space.end_step(rows + _SMOOTH * space.moments(rows)[1][: rows.shape[1]] * normal_like(rows, generator))


class _Blur:
    """How far the noise has moved a state, in spreads, as two paths from each of some rows show."""

    def __init__(self, process: ForwardProcess, x: Tensor, generator: torch.Generator) -> None:
        times = process.times()
        sizes = []
        spread = process.standardise(times[0].to(x), x).std(0)
        for t, dt, *_, y in process.walk(x[:_TWINS].repeat(2, 1), generator):
            sizes.append(float((blur_of(process.standardise(t + dt, y)) / spread).nanmedian()))
        # Before the first time it grows as √t.
        self.log_times = np.log([float(times[0]) * 1e-20, *times])
        self.log_sizes = np.maximum.accumulate(np.log([sizes[0] * 1e-10, *sizes]))

    def time_of(self, size: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(size.log(), self.log_sizes, self.log_times)).exp()
