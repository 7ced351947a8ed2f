"""An SDE as the solvers see it: in Itô form, on flat states, with what is known about its structure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from divker_torch.devices import kept_like
from divker_torch.errors import DivkerError, shape_or_type
from divker_torch.systems.calculus import Probe, fixed_signs
from divker_torch.systems.calling import takes_context
from divker_torch.systems.noise import STRUCTURES, Noise
from divker_torch.systems.rounding import Rounding
from divker_torch.systems.sde import SDE
from divker_torch.systems.spaces import StateSpace


@dataclass(frozen=True, eq=False)
class FlatSDE:
    """`dx = F dt + Σ dB` on states `(B, M)`, with K noise channels. The shapes of the coefficients are checked.

    The defaults are right for any smooth coefficients. `inspect` returns a copy with the shortcuts that it can prove.
    """

    sde: SDE
    event: tuple[int, ...]  # the shape of one state, as the user's functions take it
    noise: Noise
    space: StateSpace
    channels: int  # K
    context: Tensor | None
    given_context: frozenset[str]  # the coefficients that take it
    scale: Tensor  # a length for each coordinate at the start; see `units.start_scale`
    start_size: Tensor  # the same, but including the start's distance from the origin
    additive: bool = False  # Σ ignores x
    invertible: bool = True  # Σ is square and invertible, or σ positive, at the start points
    diagonal: bool = False  # a step moves each coordinate by its own value alone
    kinked: bool = False  # F has no second derivative to rely on
    uses_time: bool = True
    parameters: int = 0  # the number of trailing coordinates that never move
    rounding: Rounding | None = None  # of the kinks in Σ
    backward_drift: Callable[[Tensor, Tensor], Tensor] | None = None  # see `backward`

    @classmethod
    def of(
        cls, sde: SDE, event: tuple[int, ...], context: Tensor | None = None, space: StateSpace | None = None
    ) -> FlatSDE:
        """The `sde` on states of the shape `event`, with these rows of the context; and in any other `space`."""
        takers = frozenset(name for name in sde.callers if context is not None and takes_context(getattr(sde, name)))
        one = torch.ones(())
        space = space or sde.space
        M = math.prod(event)
        return cls(sde, event, space.noise_for(STRUCTURES[sde.noise](), M), space, M, context, takers, one, one)

    def given(self, context: Tensor | None = None) -> FlatSDE:
        """The same for paths with these rows of the context, flat or not."""
        if context is None or self.context is None:
            return self
        return replace(self, context=context.reshape(context.shape[0], *self.context.shape[1:]))

    def of_rows(self, rows: Tensor) -> FlatSDE:
        """The same for these of its paths."""
        return self if self.context is None else self.given(self.context[rows])

    def for_step(self, dt: Tensor) -> FlatSDE:
        """The same with any kinks in Σ rounded for a step of that length."""
        return self if self.rounding is None else replace(self, rounding=self.rounding.for_step(dt))

    def backward(self, drift: Callable[[Tensor, Tensor], Tensor]) -> FlatSDE:
        """The SDE in the reversed time `τ = −t`, with the same noise and the Itô drift `drift(t, x)`."""
        return replace(self, backward_drift=drift, diagonal=False)

    def F(self, t: Tensor, x: Tensor) -> Tensor:
        """The Itô drift, `(B, M)`."""
        if self.backward_drift is not None:
            return self.backward_drift(-t, x)
        value = self.written_drift(t, x)
        if self.sde.stratonovich and not self.additive:
            value = value + 0.5 * self.noise.advection(partial(self.sigma, t), x)
        return value

    def written_drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift as the user wrote it, with no Stratonovich correction."""
        shaped = self.unflatten(x)
        value = self._bound("drift", t, x)()
        if not isinstance(value, Tensor) or value.shape not in (shaped.shape, x.shape):
            raise DivkerError(
                f"Expected the drift to return a tensor of the shape of x, {tuple(shaped.shape)}, but got "
                f"{shape_or_type(value)}. Try returning one value for each coordinate of each path."
            )
        return self.space.extended(x, value.flatten(1).to(x.dtype))

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """Σ in the compact form that `noise` works with."""
        value = as_tensor_like(self._bound("diffusion", t, x)(), x)
        return self.space.extended(x, self.noise.flatten(value, self.unflatten(x)))

    def arguments(self, t: Tensor, x: Tensor, with_context: bool) -> list[Tensor]:
        """`(t, x)` or `(t, x, context)` as a user's function takes them, for these flat states."""
        context = [self.context] if with_context and self.context is not None else []
        return [t, self.unflatten(self.space.inside(x)), *context]

    def _bound(self, name: str, t: Tensor, x: Tensor) -> Callable[[], Any]:
        """The user's coefficient of that name, with its arguments."""
        fn = getattr(self.sde, name)
        if name == "diffusion" and self.rounding is not None:
            fn = partial(self.rounding.call, fn)
        arguments = self.arguments(t if self.backward_drift is None else -t, x, name in self.given_context)
        return partial(self.sde.callers[name].ready(fn), *arguments)

    def signs(self, x: Tensor) -> Tensor:
        """A fixed ±1 pattern, `(M,)`, in the dtype and on the device of `x`."""
        return fixed_signs(math.prod(self.event), x.dtype, x.device)

    def probe(self, signs: Tensor, spread: Tensor) -> Probe:
        """From random signs `(B, M)`. With the coordinates' `spread` in it, its variance is the same in all units."""
        moving = signs.shape[1] - self.parameters
        if self.diagonal:  # then any probe is exact
            return Probe(signs, signs)
        spread = self.space.lengths(spread)
        sides = signs / spread, signs * spread
        # The rows of a Jacobian that belong to parameters are 0, and add nothing to a trace but noise.
        return Probe(*(pad(side[:, :moving], (0, self.parameters)) for side in sides) if self.parameters else sides)

    def channel_part(self, values: Tensor) -> Tensor:
        """Of `max(M, K)` columns of noise, those for the K channels."""
        return values if values.shape[1] == self.channels else values[:, : self.channels]

    def unflatten(self, x: Tensor) -> Tensor:
        """Flat states in the shape `(B, *event)`."""
        return x if len(self.event) == 1 else x.unflatten(-1, self.event)


def as_tensor_like(value: Any, x: Tensor) -> Tensor:
    """What a user's function returned, in the dtype and on the device of `x`."""
    if isinstance(value, int | float):  # filled in on the device, not copied there
        return torch.full((), value, dtype=x.dtype, device=x.device)
    return kept_like(value, x) if isinstance(value, Tensor) else torch.tensor(value, dtype=x.dtype, device=x.device)
