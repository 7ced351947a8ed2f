"""Repeats a step on few rows, each for its own number of steps. There the cost is in the calls, and not in the rows."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.compiler.safety_net import StepFunction

_MOST_VALUES = 2**22  # over all steps; a native walk keeps them all, and beyond this the calls cost little anyway
_FEWEST_ROWS = 2  # that a traced step takes


class Walk:
    """For `step(*shared[n], *states, bits) -> states`, where `shared[n]` is all that step n has beside its rows."""

    def __init__(self, step: StepFunction, shared: Sequence[Sequence[Tensor]]) -> None:
        self.step = step
        self.shared = shared
        self.native: Any = None
        if isinstance(step, partial) and hasattr(step.func, "walker"):
            self.native = step.func.walker([(*step.args, *arguments) for arguments in shared])

    def __call__(self, states: Sequence[Tensor], noise: Iterable[Tensor], stops: np.ndarray) -> list[Tensor]:
        """The states of row b after `stops[b, k]` steps, each `(B, k, M)`. The rows that go furthest come first."""
        B, M = states[0].shape
        last = stops.max(1)
        running = B - np.searchsorted(last[::-1], np.arange(last[0] + 1))  # the rows that take at least n steps
        starts = np.append(0, running.cumsum())
        if self.native is None or starts[-1] * M > _MOST_VALUES:
            return self._one_by_one(states, noise, stops, running)
        # A block for each step, which holds one coordinate of all its rows after another.
        blocks = states[0].new_empty(len(states), starts[-1] * M)
        blocks[:, : B * M] = torch.stack([state.T for state in states]).flatten(1)
        self.native(blocks, starts * M, running, noise)
        places = (starts[stops] * M + np.arange(B)[:, None])[..., None] + running[stops][..., None] * np.arange(M)
        return list(blocks[:, torch.from_numpy(places)])

    def _one_by_one(
        self, states: Sequence[Tensor], noise: Iterable[Tensor], stops: np.ndarray, running: np.ndarray
    ) -> list[Tensor]:
        order = np.argsort(stops, axis=None, kind="stable")
        wanted = torch.from_numpy(order // stops.shape[1]).to(states[0].device)
        by_step = wanted.split(np.bincount(stops.ravel()).tolist())
        found = [[state[by_step[0]] for state in states]]
        for shared, rows, kept, bits in zip(self.shared, running[1:], by_step[1:], noise, strict=False):
            states = self.step(*shared, *(part[: max(rows, _FEWEST_ROWS)] for part in (*states, bits)))
            found.append([state[kept] for state in states])
        back = torch.from_numpy(order.argsort().reshape(stops.shape)).to(wanted.device)
        return [torch.cat(parts)[back] for parts in zip(*found, strict=True)]
