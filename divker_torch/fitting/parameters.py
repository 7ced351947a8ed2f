"""The parameters of a fit. The search moves a *point*, which holds the free ones, each mapped onto the whole line."""

import copy
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.fitting.intervals import Intervals
from divker_torch.systems.sde import SDE


@dataclass(frozen=True)
class Limits:
    """Those arguments of `fit_sde` that hold the parameters in."""

    positive: Collection[str] = ()
    fixed: Collection[str] = ()
    bounds: Mapping[str, Any] | None = None

    def ends(self, named: dict[str, Tensor]) -> dict[str, list[float]]:
        """The lower and the upper end for each name."""
        ends = {name: [-math.inf, math.inf] for name in named}
        if not isinstance(self.bounds, Mapping | None):
            raise DivkerError(f"Expected bounds to be a dict, but got {self.bounds!r:.60}. Try {{'rho': (-1, 1)}}.")
        for name, pair in (self.bounds or {}).items():
            check_choice("a name in bounds", name, named)
            if np.shape(pair) != (2,):
                raise DivkerError(
                    f"Expected a pair (low, high) as the bounds of {name}, but got {pair!r}. Try None for an open end."
                )
            ends[name] = [
                far if end in (None, far) else check_number(f"a bound of {name}", end)
                for end, far in zip(pair, ends[name], strict=True)
            ]
        for name in self.positive:
            check_choice("a name in positive", name, named)
            ends[name][0] = max(ends[name][0], 0.0)
        for name in self.fixed:
            check_choice("a name in fixed", name, named)
        for name, (low, high) in ends.items():
            value = named[name].detach().flatten()
            is_inside = (value >= low) & (value <= high) if name in self.fixed else (value > low) & (value < high)
            if not is_inside.all():
                sides = [f"{word} {end:g}" for word, end in (("above", low), ("below", high)) if math.isfinite(end)]
                raise DivkerError(
                    f"Expected a guess {' and '.join(sides) or 'that is finite'} for the parameter {name}, but got "
                    f"{float(value[~is_inside][0]):g}. Try another guess."
                )
        return ends


@dataclass(frozen=True)
class Parameters:
    """The coefficients read the `tensors`, so to evaluate them at a point is to `assign` that point first."""

    shapes: dict[str, tuple[int, ...]]  # by name
    tensors: list[Tensor]  # the context, or the parameters of the SDE's modules
    context: Tensor | None  # (1, P)
    given: np.ndarray  # the guess for each single number
    is_free: np.ndarray  # for each single number
    intervals: Intervals  # of the free ones

    @classmethod
    def of(cls, sde: SDE, guess: Mapping[str, float] | None, limits: Limits, like: Tensor) -> "Parameters":
        """With no `guess`, the `sde` must be a private copy."""
        if guess is None:
            named = _trainable(sde)
            context = None
            tensors = [value.requires_grad_(False) for value in named.values()]
            if not named:
                raise DivkerError(
                    "Expected a guess, or an SDE whose drift or diffusion is an nn.Module with trainable parameters, "
                    "but got neither. Try a dict of names and numbers, with coefficients of (t, x, context)."
                )
        else:
            named = _named_numbers(guess)
            context = like.new_zeros(1, len(named))
            tensors = [context]
        ends = limits.ends(named)
        owners = [name for name, value in named.items() for _ in range(value.numel())]
        is_free = np.array([name not in limits.fixed for name in owners])
        low, high = torch.tensor([ends[name] for name in owners], dtype=torch.float64)[is_free].T
        given = np.concatenate([value.detach().cpu().double().numpy().ravel() for value in named.values()])
        shapes = {name: tuple(value.shape) for name, value in named.items()}
        found = cls(shapes, tensors, context, given, is_free, Intervals(low, high))
        found.assign(found.guess)
        return found

    @classmethod
    def none(cls) -> "Parameters":
        return cls({}, [], None, np.zeros(0), np.zeros(0, bool), Intervals(torch.zeros(0), torch.zeros(0)))

    @cached_property
    def guess(self) -> np.ndarray:
        """As a point."""
        return self.intervals.unbounded(torch.from_numpy(self.given[self.is_free])).numpy()

    @cached_property
    def is_bounded(self) -> np.ndarray:
        """For each coordinate of a point: whether it is a logarithm or a logit."""
        return (self.intervals.low.isfinite() | self.intervals.high.isfinite()).numpy()

    def with_inputs(self, inputs: Tensor) -> Tensor | None:
        """The context for these rows of the inputs, `(B, C)`, at the point that was last assigned."""
        if self.context is None:
            return inputs if inputs.shape[1] else None
        return torch.cat([self.context.expand(len(inputs), -1), inputs], 1)

    @cached_property
    def labels(self) -> list[str]:
        """A name for each single number."""
        return [
            f"{name}{list(index) if math.prod(shape) > 1 else ''}"
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def values(self, point: np.ndarray) -> np.ndarray:
        """Of all the parameters, for one point or for rows of them."""
        found = np.tile(self.given, (*point.shape[:-1], 1))
        found[..., self.is_free] = self.intervals.bounded(torch.from_numpy(point)).numpy()
        return found

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of the free values, in the point."""
        return self.intervals.slopes(self.intervals.bounded(torch.from_numpy(point))).numpy()

    def assign(self, point: np.ndarray) -> None:
        self.load(self.as_tensors(point))

    def as_tensors(self, point: np.ndarray) -> list[Tensor]:
        parts = torch.from_numpy(self.values(point)).split([tensor.numel() for tensor in self.tensors])
        return [moved_like(part.view(own.shape), own) for part, own in zip(parts, self.tensors, strict=True)]

    def load(self, values: list[Tensor]) -> None:
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value)

    def in_copy_of(self, sde: SDE, point: np.ndarray) -> SDE:
        """The user's own `sde` if it takes a context, and otherwise a copy of it whose parameters are at this point."""
        if self.context is not None:
            return sde
        found = copy.deepcopy(sde)
        replace(self, tensors=list(_trainable(found).values())).assign(point)
        return found

    def by_name(self, flat: np.ndarray) -> dict[str, Any]:
        """A number for each name, or a tensor for a parameter that has axes."""
        parts = torch.from_numpy(flat).split([math.prod(shape) for shape in self.shapes.values()])
        return {
            name: part.view(shape).clone() if shape else float(part)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }


def _trainable(sde: SDE) -> dict[str, Tensor]:
    """By their names in the user's own modules; where two modules use one name, by their names in the SDE."""
    found = {name: value for name, value in sde.named_parameters() if value.requires_grad}
    own = [re.sub(r"^(drift|diffusion|owners\.\d+)\.(model\.)?(?!value$)", "", name) for name in found]
    return dict(zip(own if len(set(own)) == len(own) else found, found.values(), strict=True))


def _named_numbers(guess: Any) -> dict[str, Tensor]:
    if not isinstance(guess, Mapping) or not guess or not all(isinstance(name, str) for name in guess):
        raise DivkerError(
            f"Expected guess to be a dict of names and numbers, but got {guess!r:.60}. Try {{'rate': 1.0}}, or None to "
            "fit the parameters of the SDE's modules."
        )
    return {
        name: torch.tensor(check_number(f"the guess for {name}", value), dtype=torch.float64)
        for name, value in guess.items()
    }
