"""The SDE `dx = F(t, x) dt + Σ(t, x) dB`, as the user writes it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.devices import PartlyOnCpu, kept_like
from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.limits import check_output_size
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.calling import Caller
from divker_torch.systems.domain import as_space
from divker_torch.systems.noise import STRUCTURES
from divker_torch.systems.torchsde_models import TorchsdeCoefficients

Coefficient = Callable[..., Any]  # (t, x), or (t, x, context)


class SDE(nn.Module):
    """The SDE `dx = F(t, x) dt + Σ(t, x) dB`, given by its two coefficients. Every derivative comes from autodiff.

    A batch holds B paths. A state has any shape `event`, with M coordinates in all, and is driven by K Brownian
    motions.

    The coefficients must be deterministic, treat each row on its own and take any batch size. They may have kinks in x,
    but no jumps. In a call with `context=`, those that take a third argument are given it. Modules,
    and methods of modules, are registered, so `.to()` and `state_dict()` reach their parameters.

    Args:
        drift: a function `(t, x) -> F`, with `t` a 0-d tensor, and `x` and `F` of shape `(B, *event)`.
        diffusion: a number, a constant tensor, or a function `(t, x) -> σ` of the shape that `noise` says. It may have
            any sign and rank.
        noise: how σ stands for the matrix Σ. `"isotropic"`: `σ I`, with σ of shape `(B,)` or `(B, 1)`. `"diagonal"`:
            `diag σ`, with σ of shape `(B, *event)`. `"general"`: Σ itself, of shape `(B, M, K)`.
        stratonovich: read the equation in Stratonovich's sense rather than Itô's.
        domain: where the states live. Walls, angles and spheres are in `divker_torch.domains`. For an SDE that stays
            within a range by itself, as with `sqrt(x)`, give `torch.distributions.constraints.positive`, a pair
            `(low, high)`, or a list with one for each coordinate. Returned states lie inside.
        breaks: times at which steps must end, as a coefficient switches or has a short pulse there. Those that follow
            from tensor operations on t are found without this; name any that come from Python numbers or NumPy.
    """

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | Tensor | float,
        noise: str = "isotropic",
        *,
        stratonovich: bool = False,
        domain: Any = None,
        breaks: Iterable[float] = (),
    ) -> None:
        super().__init__()
        check_choice("noise", noise, STRUCTURES)
        if not callable(drift):
            raise DivkerError(f"Expected drift to be a function of (t, x), but got {drift!r}. Try `lambda t, x: -x`.")
        self.is_ode = isinstance(diffusion, int | float) and diffusion == 0
        if isinstance(diffusion, Tensor):
            diffusion = _Constant(diffusion)
        elif not callable(diffusion):
            sigma = check_number("a constant diffusion σ", diffusion)
            diffusion = _Constant(torch.tensor(sigma, dtype=torch.float64))
            noise = "isotropic"
        self.drift = drift
        self.diffusion = diffusion
        self.noise = noise
        self.stratonovich = stratonovich
        self.space = as_space(domain)
        self.breaks = _as_breaks(breaks)
        self.callers = {"drift": Caller(), "diffusion": Caller()}
        owners = {id(owner): owner for fn in (drift, diffusion) if (owner := _owner(fn)) is not None}
        self.owners = nn.ModuleList(owners.values())

    @classmethod
    def from_torchsde(cls, model: Any, *, domain: Any = None, breaks: Iterable[float] = ()) -> SDE:
        """Wrap a torchsde model, Itô or Stratonovich.

        Args:
            model: anything with the methods `f` and `g` (or `f_and_g`), and the attributes `noise_type` and `sde_type`.
            domain, breaks: as for `SDE`.

        Returns:
            An `SDE` that calls the model, and shares its parameters.
        """
        wrapped = TorchsdeCoefficients(model)
        options = {"stratonovich": wrapped.stratonovich, "domain": domain, "breaks": breaks}
        return cls(wrapped.drift, wrapped.diffusion, wrapped.noise, **options)

    def extra_repr(self) -> str:
        return f"noise={self.noise!r}" + (", stratonovich=True" if self.stratonovich else "")


def no_drift(t: Tensor, x: Tensor) -> Tensor:
    return torch.zeros_like(x)


def _as_breaks(breaks: Any) -> tuple[float, ...]:
    times = breaks.tolist() if hasattr(breaks, "tolist") else breaks
    times = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    return tuple(sorted({check_number("each of the breaks", t) for t in times}))


def _owner(fn: Any) -> nn.Module | None:
    owner = getattr(fn, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


class _Constant(PartlyOnCpu):
    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value if isinstance(value, nn.Parameter) else nn.Buffer(value)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return kept_like(self.value, x)


def check_states(x0: Any, returned: int = 1) -> None:
    """Refuse anything but a batch of finite start points. The call's result is `returned` times as large."""
    if not isinstance(x0, Tensor):
        raise DivkerError(f"Expected x0 to be a tensor, but got a {type(x0).__name__}. Try torch.as_tensor(x0).")
    if x0.ndim < 2 or not x0.numel():
        raise DivkerError(
            f"Expected x0 of shape (B, *event), with at least one path, but got shape {tuple(x0.shape)}. "
            "Try x0[:, None] for B scalar states, or x0[None] for one vector."
        )
    if x0.dtype not in (torch.float32, torch.float64):
        raise DivkerError(f"Expected x0 in float32 or float64, but got dtype {x0.dtype}. Try x0.float().")
    check_output_size(returned * x0.numel())
    if not all_finite(x0):
        raise DivkerError("Expected finite start points, but x0 holds NaN or infinity. Try removing those rows.")


def check_sde(sde: Any, needs_noise: bool = True) -> SDE:
    if not isinstance(sde, SDE):
        raise DivkerError(
            f"Expected an SDE, but got a {type(sde).__name__}. Try SDE(drift, diffusion) or SDE.from_torchsde(model)."
        )
    if needs_noise and sde.is_ode:
        raise DivkerError(
            "Expected a constant diffusion σ above 0 in size, but got 0. Try some noise: an ODE's paths have no score."
        )
    return sde
