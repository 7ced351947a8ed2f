"""Rounds the kinks of a diffusion, over about the distance that one step's noise moves a path.

At a kink in σ the score jumps, by a term that autodiff cannot see. The usual kinks (`abs`, `relu`, `clamp`, `maximum`,
`minimum`) are all made of ramps `max(u, 0)`, and each becomes a softplus whose width vanishes as √dt. A bump is
taken off so that the ramp keeps its area, which leaves an error of second order in the law.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.overrides import TorchFunctionMode

from divker_torch.devices import kept_like

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

Ramp = Callable[[Tensor], Tensor]

ROUNDED = {"abs", "relu", "clamp", "clamp_min", "clamp_max", "maximum", "minimum"}  # as a record names them


@dataclass(frozen=True)
class Rounding:
    """For each ramp in the order of the code, how fast the noise moves its u near 0: `|Δu| / √dt`, flat.

    A ramp that x does not move has None.
    """

    rates: tuple[Tensor | None, ...]
    root_dt: Tensor | float
    is_crossed: bool = True  # by some pilot path
    seen: list[Tensor] | None = None  # if given, each u is added to it

    width = 0.5  # of the change of u in a step; the flow of the noise then has a node within any rounded kink
    pilot_paths = 256  # the widths need be right within a factor of two only
    pilot_steps = 64
    far = 60.0  # steps from a kink, beyond which all paths count alike
    least_rate = 1e-3  # of the largest for the same ramp

    def for_step(self, dt: Tensor) -> Rounding:
        return replace(self, root_dt=dt.sqrt())

    def call(self, diffusion: Callable[..., Any], *args: Tensor) -> Any:
        rates = iter(self.rates)

        def ramp(u: Tensor) -> Tensor:
            if self.seen is not None:
                self.seen.append(u)
            if (rate := next(rates, None)) is None:
                return u.relu()
            width = (kept_like(rate, u) * (self.width * self.root_dt)).view(u.shape[1:])
            z = u / width
            return width * (softplus(z) - math.pi**2 / 6 * z.sigmoid() * (-z).sigmoid())

        with _AsRamps(ramp):
            return diffusion(*args)

    def table(self) -> Tensor:
        """The widths as one matrix, for a `state_dict`. Zeros fill the rest of a row."""
        rows = [torch.zeros(0) if rate is None else (rate * self.root_dt).cpu() for rate in self.rates]
        return torch.nn.utils.rnn.pad_sequence([row.float() for row in rows], batch_first=True)

    @classmethod
    def of_table(cls, table: Tensor) -> Rounding:
        return cls(tuple(row[row > 0] if row.any() else None for row in table), 1.0)

    @classmethod
    @torch.no_grad()
    def measured(cls, system: FlatSDE, x0: Tensor, start: float, end: float, dt: float) -> Rounding:
        """On pilot paths from the flat states `x0`, for which the system has the context. `dt` is the longest step."""
        rows = torch.arange(cls.pilot_paths) * len(x0) // cls.pilot_paths
        generator = torch.Generator().manual_seed(0)
        system = system.of_rows(rows)
        x = x0[rows]
        h = (end - start) / cls.pilot_steps
        sums: dict[int, Tensor] = {}
        is_crossed = False
        for n in range(cls.pilot_steps):
            t = x.new_full((), start + (n + 0.5) * h)
            sigma, before = _with_ramps(system, t, x)
            dB = torch.randn(cls.pilot_paths, system.channels, generator=generator).to(x) * h**0.5
            drift = (system.F(t, x) * h).clamp(-system.scale, system.scale)  # so that a stiff one does not blow up
            x = system.space.end_step(x + drift + system.noise.apply(sigma, dB))
            for k, (u, later) in enumerate(zip(before, _with_ramps(system, t, x)[1], strict=True)):
                if u.shape[:1] == (cls.pilot_paths,):
                    change = (later - u).abs().nan_to_num(0, 0, 0)
                    weight = (-(u.abs() / change).nan_to_num(cls.far).clamp(max=cls.far)).exp()
                    sums[k] = sums.get(k, 0) + torch.stack([(weight * change).sum(0), weight.sum(0)]).reshape(2, -1)
                    is_crossed |= bool((u.sign() * later.sign() < 0).any())
        rates = {k: total / weight / h**0.5 for k, (total, weight) in sums.items() if total.any()}
        floored = {k: rate.clamp(min=cls.least_rate * rate.max()) for k, rate in rates.items()}
        return cls(tuple(map(floored.get, range(len(before)))), dt**0.5, is_crossed)


def _with_ramps(system: FlatSDE, t: Tensor, x: Tensor) -> tuple[Tensor, list[Tensor]]:
    """σ, and the u of each of its ramps."""
    seen: list[Tensor] = []
    return replace(system, rounding=Rounding((), 0.0, seen=seen)).sigma(t, x), seen


class _AsRamps(TorchFunctionMode):
    def __init__(self, ramp: Ramp) -> None:
        super().__init__()
        self.ramp = ramp

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        ramp = self.ramp
        if not (args and isinstance(x := args[0], Tensor) and x.is_floating_point()):
            return func(*args, **kwargs)
        if name in ("abs", "absolute", "__abs__"):
            return 2 * ramp(x) - x
        if name == "relu":
            return ramp(x)
        second = args[1] if len(args) > 1 else None
        if name in ("clamp", "clip"):
            low = kwargs.get("min", second)
            high = kwargs.get("max", args[2] if len(args) > 2 else None)
        elif name == "clamp_min" or (name in ("maximum", "max") and isinstance(second, Tensor)):
            low = kwargs.get("min", second)
            high = None
        elif name == "clamp_max" or (name in ("minimum", "min") and isinstance(second, Tensor)):
            low = None
            high = kwargs.get("max", second)
        else:
            return func(*args, **kwargs)
        raised = x if low is None else x + ramp(low - x)
        return raised if high is None else raised - ramp(x - high)
