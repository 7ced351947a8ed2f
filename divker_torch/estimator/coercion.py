"""Turns the forms in which users give α, start points and initial scores into the one form used inside."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.alpha.auto import Auto
from divker_torch.alpha.schedules import Constant, Function, Schedule
from divker_torch.devices import distribution_like
from divker_torch.errors import DivkerError
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.systems.calculus import Field, all_finite, gradient
from divker_torch.systems.calling import takes_context
from divker_torch.systems.sde import SDE, Coefficient

Alpha = float | str | Coefficient | Schedule
InitialScore = Tensor | Distribution | Field | None


def as_schedule(alpha: Alpha) -> Schedule:
    if isinstance(alpha, Schedule):
        return alpha
    if isinstance(alpha, str):
        if alpha != "auto":
            raise DivkerError(
                f"alpha={alpha!r} is unknown. Give a number, 'auto', a function of (t, x), or a schedule from "
                "divker_torch.alpha, such as InverseTime(c) for 1/t + c."
            )
        return Auto()
    return Function(alpha) if callable(alpha) else Constant(alpha)


def check_sde(sde: Any) -> SDE:
    if not isinstance(sde, SDE):
        raise DivkerError(
            f"An SDE is expected, but a {type(sde).__name__} came. "
            "Use SDE(drift, diffusion) or SDE.from_torchsde(model)."
        )
    return sde


def check_start(x0: Any) -> None:
    if not isinstance(x0, Tensor):
        raise DivkerError(f"x0 must be a tensor, but a {type(x0).__name__} came. Use torch.as_tensor(x0).")
    if x0.ndim < 2 or not x0.numel():
        raise DivkerError(
            f"x0 has shape {tuple(x0.shape)}, but (B, *event) with at least one path is expected. "
            "Use x0[:, None] for B scalar states, or x0[None] for one vector."
        )
    if x0.dtype not in (torch.float32, torch.float64):
        raise DivkerError(f"x0 has dtype {x0.dtype}, but float32 or float64 is expected. Use x0.float().")
    check_limit("The number of values in x0", x0.numel(), MAX_OUTPUT_VALUES, "split the call")
    if not all_finite(x0):
        raise DivkerError("x0 holds NaN or infinity at the start. Remove those rows.")


def as_initial_score(score0: InitialScore, x0: Tensor) -> Tensor | None:
    """ν₀ as `(B, M)`."""
    if score0 is None:
        return None
    if isinstance(score0, Distribution):
        density = distribution_like(score0, x0)
        _refuse_edges(density, x0)
        nu = gradient(density.log_prob, x0)
    else:
        nu = score0(x0) if callable(score0) else score0
    if not isinstance(nu, Tensor) or nu.shape != x0.shape:
        came = f"shape {tuple(nu.shape)}" if isinstance(nu, Tensor) else f"a {type(nu).__name__}"
        raise DivkerError(
            f"score0 gave {came}, but ∇log h₀ at x0, of shape {tuple(x0.shape)}, is expected. "
            "Leave score0 out if it is unknown."
        )
    if not all_finite(nu):
        raise DivkerError("score0 holds NaN or infinity at the start. Leave it out if the initial density is singular.")
    return nu.to(x0).flatten(1)


def _refuse_edges(distribution: Distribution, x0: Tensor) -> None:
    """A density that jumps to zero has a delta in its score, which no sample of ν can carry."""
    support: Any = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    typical = distribution.log_prob(x0).median()
    for side, inward in (("lower_bound", 1e-6), ("upper_bound", -1e-6)):
        if hasattr(support, side):
            edge = torch.as_tensor(getattr(support, side)).to(x0)
            near = edge + inward * (x0[:1] - edge).abs().maximum(edge.abs())
            if distribution.log_prob(near).max() > typical - 5:
                raise DivkerError(
                    f"The density of {type(distribution).__name__} does not fall to zero at its edges, so its score "
                    "misses them and the result would be wrong. Leave score0 out."
                )


def as_context(context: Any, x0: Tensor, sde: SDE) -> Tensor | None:
    """On the device of x0, and in its dtype unless it holds whole numbers."""
    if context is None:
        return None
    if not isinstance(context, Tensor) or context.shape[:1] != x0.shape[:1] or not context.numel():
        came = f"shape {tuple(context.shape)}" if isinstance(context, Tensor) else f"a {type(context).__name__}"
        raise DivkerError(
            f"context must be a tensor with a row for each of the {len(x0)} paths, but {came} came. For the same "
            "values on every path use context.expand(len(x0), -1)."
        )
    if not (takes_context(sde.drift) or takes_context(sde.diffusion)):
        raise DivkerError("A context came, but neither coefficient takes one. Write them as (t, x, context).")
    if not all_finite(context):
        raise DivkerError("context holds NaN or infinity. Remove those rows.")
    return context.to(x0) if context.is_floating_point() else context.to(x0.device)
