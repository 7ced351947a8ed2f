"""The parameters that are fitted. The search moves a *point*, which holds the logarithms of the positive ones."""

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
from divker_torch.systems.calling import takes_context
from divker_torch.systems.sde import SDE


@dataclass(frozen=True)
class Parameters:
    """The coefficients read the `tensors`, so to evaluate them at a point is to `assign` that point first."""

    shapes: dict[str, tuple[int, ...]]  # by name
    tensors: list[Tensor]  # the context, or the parameters of the SDE's modules
    is_positive: np.ndarray  # for each single number
    guess: np.ndarray  # as a point
    context: Tensor | None  # (1, P)

    @classmethod
    def of(cls, sde: SDE, guess: Any, positive: Collection[str], like: Tensor, measures: bool) -> "Parameters":
        """With no `guess`, the `sde` must be a private copy. `measures`: whether the measurement takes the context."""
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
            if not (takes_context(sde.drift) or takes_context(sde.diffusion) or measures):
                raise DivkerError(
                    "Expected a drift or diffusion that takes the parameters, but neither has a third argument. Try "
                    "functions of (t, x, context), in which context[:, k:k+1] is the k-th entry of the guess."
                )
            context = like.new_zeros(1, len(named))
            tensors = [context]
        positive = [positive] if isinstance(positive, str) else list(positive)
        for name in positive:
            check_choice("a name in positive", name, named)
            if not (named[name] > 0).all():
                raise DivkerError(
                    f"Expected a guess above 0 for the positive parameter {name}, but got "
                    f"{float(named[name].min()):g}. Try a positive guess."
                )
        values = np.concatenate([value.detach().cpu().double().numpy().ravel() for value in named.values()])
        is_positive = np.concatenate([np.full(value.numel(), name in positive) for name, value in named.items()])
        shapes = {name: tuple(value.shape) for name, value in named.items()}
        found = cls(shapes, tensors, is_positive, np.log(values, out=values, where=is_positive), context)
        found.assign(found.guess)
        return found

    @classmethod
    def none(cls) -> "Parameters":
        return cls({}, [], np.zeros(0, bool), np.zeros(0), None)

    @cached_property
    def labels(self) -> list[str]:
        """A name for each single number."""
        return [
            f"{name}{list(index) if math.prod(shape) > 1 else ''}"
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def values(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(point, out=point.copy(), where=self.is_positive)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of the values, in the point."""
        return np.where(self.is_positive, self.values(point), 1)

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
