"""Between the rows that a `ScoreModel` takes and returns, and the flat states of its process."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from divker_torch.devices import moved_like, sent
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.errors import DivkerError, shape_or_type
from divker_torch.systems.calculus import all_finite, gradient


def one_for_each(scores: Tensor, rows: Tensor) -> Tensor:
    if len(scores) != len(rows):
        raise DivkerError(
            f"Expected a score for each of the {len(rows)} rows, but got {len(scores)}. Try indexing both with the "
            "same rows."
        )
    return scores


@dataclass(frozen=True)
class Rows:
    """Rows of the `shape`, which are returned in the `dtype`. States are in the dtype and on the device of `like`.

    Where the two differ, the map between them runs on the CPU and in the rows' own dtype.
    """

    process: ForwardProcess
    shape: tuple[int, ...]
    dtype: torch.dtype
    like: Tensor

    def checked(self, name: str, x: Any, shape: tuple[int, ...] | None = None) -> Tensor:
        """Flat finite floats, from a batch of rows or of that other `shape`."""
        shape = shape or self.shape
        if not isinstance(x, Tensor) or x.shape[1:] != shape or not len(x):
            raise DivkerError(
                f"Expected {name} to be a tensor of shape (B, {', '.join(map(str, shape))}), but got "
                f"{shape_or_type(x)}. Try {name}[None] for a single row, and torch.as_tensor for an array."
            )
        flat = x.flatten(1) if x.is_floating_point() else x.flatten(1).to(self.like.dtype)
        if not all_finite(flat):
            raise DivkerError(f"Expected finite values, but {name} holds NaN or infinity. Try removing those rows.")
        return flat

    def states(self, rows: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Rounding must not carry them out of their space."""
        return self.process.space.end_step(moved_like(self._exact_states(rows, generator), self.like))

    def states_and_log_slope(self, rows: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """The latter is the rows' log-density less their states', on the CPU."""
        exact = self._exact_states(rows, generator)
        log_slope = self.process.coordinates.log_slope(rows.cpu(), exact.cpu())
        return self.process.space.end_step(moved_like(exact, self.like)), log_slope

    def of_states(self, x: Tensor) -> Tensor:
        """`(B, *shape)`. They take their dtype first, so that its rounding leaves them in their domain."""
        if self._are_states and self.dtype == x.dtype:
            return x.reshape(len(x), *self.shape)
        rows = self.process.coordinates.rows(x.cpu().to(self.dtype))
        return sent(rows.reshape(len(x), *self.shape), self.like.device)

    def score(self, rows: Tensor, of_states: Tensor) -> Tensor:
        """The score at the flat rows, from that at their states."""
        if self._are_states:
            return moved_like(of_states, rows)
        coordinates = self.process.coordinates

        def log_density(rows: Tensor) -> Tensor:
            """To first order."""
            states = coordinates.states(rows, None)
            return (states * of_states.cpu()).sum(1) + coordinates.log_slope(rows, states)

        return moved_like(gradient(log_density, rows.cpu()), rows)

    def state_score(self, x: Tensor, of_rows: Tensor) -> Tensor:
        """The inverse of `score`, at the states x."""
        if self._are_states:
            return moved_like(of_rows, x)
        coordinates = self.process.coordinates

        def log_density(x: Tensor) -> Tensor:
            rows = coordinates.rows(x)
            return (rows * of_rows.cpu()).sum(1) - coordinates.log_slope(rows, x)

        return moved_like(gradient(log_density, x.cpu().double()), x)

    def require_all_seen(self, what: str) -> None:
        if self.process.coordinates.hidden:
            raise DivkerError(
                f"Expected a model whose states are its rows for {what}, but this one's are positions and hidden "
                "velocities together. Try a model with another process, such as VP."
            )

    @property
    def _are_states(self) -> bool:
        return self.process.coordinates.rescales and not self.process.coordinates.hidden

    def _exact_states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        if self._are_states:
            return rows
        self.process.coordinates.check(rows.detach().cpu())
        return self.process.coordinates.states(rows.cpu(), generator)
