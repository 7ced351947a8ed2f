"""The SDE `dx = F(t, x) dt + Σ(t, x) dB`, as the user writes it and as the solvers see it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from divker_torch.devices import PartlyOnCpu, kept_like
from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.systems.calculus import Probe, fixed_signs
from divker_torch.systems.calling import Caller, takes_context
from divker_torch.systems.bounds import Domain, as_bounds
from divker_torch.systems.noise import STRUCTURES, Noise
from divker_torch.systems.torchsde_models import TorchsdeCoefficients

Coefficient = Callable[..., Any]  # (t, x), or (t, x, context)


class SDE(nn.Module):
    """An SDE given by its two coefficients; every derivative comes from autodiff.

    Args:
        drift: `(t, x) -> F`, with `t` a 0-d tensor and `x`, `F` of shape `(B, *event)`.
        diffusion: a number, a constant tensor, or `(t, x) -> σ` of the shape that `noise` says.
        noise: `"isotropic"` for `(B,)` or `(B, 1)`, `"diagonal"` for `(B, *event)`, `"general"` for `(B, M, K)`.
            σ may have any sign and rank, and K any size.
        stratonovich: read the equation in Stratonovich's sense rather than Itô's.
        domain: where the coefficients are defined: `torch.distributions.constraints.positive`, an interval, or a
            list with one for each coordinate. Euler steps may then cross a boundary, and returned states lie inside.

    The coefficients must be deterministic, treat each row on its own and take any batch size. σ must be smooth; the
    drift may have kinks. In a call with `context=`, those that take a third argument are given it.
    Modules, and methods of modules, are registered, so `.to()` and `state_dict()` reach their parameters.
    """

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | Tensor | float,
        noise: str = "isotropic",
        *,
        stratonovich: bool = False,
        domain: Any = None,
    ) -> None:
        super().__init__()
        check_choice("noise", noise, STRUCTURES)
        if not callable(drift):
            raise DivkerError(f"drift must be a function of (t, x), but {drift!r} came; try `lambda t, x: -x`.")
        if isinstance(diffusion, Tensor):
            diffusion = _Constant(diffusion)
        elif not callable(diffusion):
            if not (sigma := check_number("A constant diffusion σ", diffusion)):
                raise DivkerError("A constant diffusion σ must be a finite number above 0 in size, but 0 came.")
            diffusion, noise = _Constant(torch.tensor(sigma, dtype=torch.float64)), "isotropic"
        self.drift, self.diffusion = drift, diffusion
        self.noise, self.stratonovich = noise, stratonovich
        self.bounds = None if domain is None else as_bounds(domain)
        self.callers = {"drift": Caller(), "diffusion": Caller()}
        owners = {id(owner): owner for fn in (drift, diffusion) if (owner := _owner(fn)) is not None}
        self.owners = nn.ModuleList(owners.values())

    @classmethod
    def from_torchsde(cls, model: Any, *, domain: Any = None) -> SDE:
        """Wrap a torchsde model: anything with `f`, `g`, `noise_type` and `sde_type`, Itô or Stratonovich."""
        wrapped = TorchsdeCoefficients(model)
        return cls(wrapped.drift, wrapped.diffusion, wrapped.noise, stratonovich=wrapped.stratonovich, domain=domain)

    def extra_repr(self) -> str:
        return f"noise={self.noise!r}" + ", stratonovich=True" * self.stratonovich


def _owner(fn: Any) -> nn.Module | None:
    owner = getattr(fn, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


class _Constant(PartlyOnCpu):
    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value if isinstance(value, nn.Parameter) else nn.Buffer(value)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return kept_like(self.value, x)


class FlatSDE:
    """An SDE in Itô form on flat states `(B, M)`, with the shapes of its coefficients checked.

    It starts with the flags that are right for any coefficients that are smooth; `inspect` sets what it can prove.
    """

    def __init__(self, sde: SDE, event: tuple[int, ...], context: Tensor | None = None) -> None:
        self.sde, self.event = sde, event
        self.noise: Noise = STRUCTURES[sde.noise]()
        self.channels = math.prod(event)
        self.additive = False  # σ ignores x
        self.diagonal = False  # a step moves each coordinate by its own value alone
        self.kinked = False  # F has no second derivative to rely on
        self.gain_form = False  # nothing may divide by Σ
        self.uses_time = True
        self.parameters = 0  # trailing coordinates that never move
        self.domain: Domain | None = None
        self.scale = torch.ones(())  # a length for each coordinate at the start; see `units.start_scale`
        self.start_size = torch.ones(())  # the same, but including the start's distance from the origin
        self.context, self._context_shape = context, () if context is None else context.shape[1:]
        self._given_to = {name for name in sde.callers if context is not None and takes_context(getattr(sde, name))}

    def given(self, context: Tensor | None = None) -> FlatSDE:
        """The same for paths with these rows of the context, flat or not."""
        if context is None:
            return self
        system = copy.copy(self)
        system.context = context.reshape(context.shape[0], *self._context_shape)
        return system

    def _call(self, name: str, t: Tensor, x: Tensor) -> Any:
        context = [self.context] if self.context is not None and name in self._given_to else []
        shaped = self.unflatten(x if self.domain is None else self.domain.inside(x))
        return self.sde.callers[name](getattr(self.sde, name), t, shaped, *context)

    def F(self, t: Tensor, x: Tensor) -> Tensor:
        value = self.written_drift(t, x)
        if self.sde.stratonovich and not self.additive:
            value = value + 0.5 * self.noise.advection(partial(self.sigma, t), x)
        return value

    def written_drift(self, t: Tensor, x: Tensor) -> Tensor:
        shaped, value = self.unflatten(x), self._call("drift", t, x)
        if not isinstance(value, Tensor) or value.shape != shaped.shape:
            came = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise DivkerError(
                f"The drift returned {came}, but a tensor of the shape of x, {tuple(shaped.shape)}, is expected. "
                "Return one value for each coordinate of each path."
            )
        return value.flatten(1).to(x.dtype)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.noise.flatten(as_tensor_like(self._call("diffusion", t, x), x), self.unflatten(x))

    def signs(self, x: Tensor) -> Tensor:
        return fixed_signs(math.prod(self.event), x.dtype, x.device)

    def probe(self, signs: Tensor, spread: Tensor) -> Probe:
        """From random signs `(B, M)`. With the coordinates' `spread` in it, its variance is the same in all units."""
        moving = signs.shape[1] - self.parameters
        if self.diagonal:  # then any probe is exact
            return Probe(signs, signs)
        sides = signs / spread, signs * spread
        # The rows of a Jacobian that belong to parameters are 0, and add nothing to a trace but noise.
        return Probe(*(pad(side[:, :moving], (0, self.parameters)) for side in sides) if self.parameters else sides)

    def channel_part(self, values: Tensor) -> Tensor:
        """Of `max(M, K)` columns of noise, those for the K channels."""
        return values if values.shape[1] == self.channels else values[:, : self.channels]

    def euler(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        """One Euler-Maruyama step."""
        return x + self.F(t, x) * dt + self.noise.apply(self.sigma(t, x), dB)

    def unflatten(self, x: Tensor) -> Tensor:
        return x if len(self.event) == 1 else x.unflatten(-1, self.event)


def as_tensor_like(value: Any, x: Tensor) -> Tensor:
    """What a user's function returned, in the dtype and on the device of `x`."""
    if isinstance(value, int | float):  # filled in on the device, not copied there
        return torch.full((), value, dtype=x.dtype, device=x.device)
    return kept_like(value, x) if isinstance(value, Tensor) else torch.tensor(value, dtype=x.dtype, device=x.device)
