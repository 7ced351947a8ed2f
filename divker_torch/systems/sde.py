"""The SDE `dx = F(t, x) dt + Σ(t, x) dB`, as the user writes it and as the solvers see it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.systems.noise import STRUCTURES, Noise
from divker_torch.systems.torchsde_models import TorchsdeCoefficients

Coefficient = Callable[[Tensor, Tensor], Any]


class SDE(nn.Module):
    """An SDE given by its two coefficients; every derivative comes from autodiff.

    Args:
        drift: `(t, x) -> F`, with `t` a 0-d tensor and `x`, `F` of shape `(B, *event)`.
        diffusion: a number, a constant tensor, or `(t, x) -> σ` of the shape that `noise` says.
        noise: `"isotropic"` for `(B,)` or `(B, 1)`, `"diagonal"` for `(B, *event)`, `"general"` for `(B, M, M)`.
        stratonovich: read the equation in Stratonovich's sense rather than Itô's.

    The coefficients must be smooth and deterministic, treat each row on its own and take any batch size.
    Modules, and methods of modules, are registered, so `.to()` and `state_dict()` reach their parameters.
    """

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | Tensor | float,
        noise: str = "isotropic",
        *,
        stratonovich: bool = False,
    ) -> None:
        super().__init__()
        check_choice("noise", noise, STRUCTURES)
        if not callable(drift):
            raise DivkerError(f"drift must be a function of (t, x), but {drift!r} came; try `lambda t, x: -x`.")
        if isinstance(diffusion, Tensor):
            diffusion = _Constant(diffusion)
        elif not callable(diffusion):
            sigma = check_number("A constant diffusion σ", diffusion, above=0)
            diffusion, noise = _Constant(torch.tensor(sigma, dtype=torch.float64)), "isotropic"
        self.drift, self.diffusion = drift, diffusion
        self.noise, self.stratonovich = noise, stratonovich
        owners = {id(owner): owner for fn in (drift, diffusion) if (owner := _owner(fn)) is not None}
        self.owners = nn.ModuleList(owners.values())

    @classmethod
    def from_torchsde(cls, model: Any) -> SDE:
        """Wrap a torchsde model: anything with `f`, `g`, `noise_type` and `sde_type`, Itô or Stratonovich."""
        wrapped = TorchsdeCoefficients(model)
        return cls(wrapped.drift, wrapped.diffusion, wrapped.noise, stratonovich=wrapped.stratonovich)

    def extra_repr(self) -> str:
        return f"noise={self.noise!r}" + ", stratonovich=True" * self.stratonovich


def _owner(fn: Any) -> nn.Module | None:
    owner = getattr(fn, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


class _Constant(nn.Module):
    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value if isinstance(value, nn.Parameter) else nn.Buffer(value)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.value.to(x)


class FlatSDE:
    """An SDE in Itô form on flat states `(B, M)`, with the shapes of its coefficients checked."""

    def __init__(self, sde: SDE, event: tuple[int, ...]) -> None:
        self.sde, self.event = sde, event
        self.noise: Noise = STRUCTURES[sde.noise]()
        self.additive = False  # set by `inspect` once σ is known to ignore x

    def F(self, t: Tensor, x: Tensor) -> Tensor:
        shaped = self.unflatten(x)
        value = self.sde.drift(t, shaped)
        if not isinstance(value, Tensor) or value.shape != shaped.shape:
            came = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise DivkerError(
                f"The drift returned {came}, but a tensor of the shape of x, {tuple(shaped.shape)}, is expected. "
                "Return one value for each coordinate of each path."
            )
        value = value.flatten(1).to(x.dtype)
        if self.sde.stratonovich and not self.additive:
            value = value + 0.5 * self.noise.advection(partial(self.sigma, t), x)
        return value

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        shaped = self.unflatten(x)
        return self.noise.flatten(as_tensor_like(self.sde.diffusion(t, shaped), x), shaped)

    def euler(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        """One Euler-Maruyama step."""
        return x + self.F(t, x) * dt + self.noise.apply(self.sigma(t, x), dB)

    def unflatten(self, x: Tensor) -> Tensor:
        return x if len(self.event) == 1 else x.unflatten(-1, self.event)


def as_tensor_like(value: Any, x: Tensor) -> Tensor:
    """What a user's function returned, in the dtype and on the device of `x`."""
    return value.to(x) if isinstance(value, Tensor) else torch.tensor(value, dtype=x.dtype, device=x.device)
