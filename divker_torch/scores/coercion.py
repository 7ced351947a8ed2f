"""Turns the forms in which users give α, initial scores and contexts into the one form used inside."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import distribution_like
from divker_torch.errors import DivkerError, shape_or_type
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.alpha.schedules import Constant, Function, Schedule
from divker_torch.systems.calculus import Field, all_finite, gradient
from divker_torch.systems.calling import takes_context
from divker_torch.systems.sde import SDE, Coefficient

Alpha = float | str | Coefficient | Schedule
InitialScore = Tensor | Distribution | Field | None

_VANISHED = 5  # nats below the typical density, a millionth of the way from an edge; what is missed is then under 1%


def as_schedule(alpha: Alpha) -> Schedule:
    if isinstance(alpha, Schedule):
        return alpha
    if isinstance(alpha, str):
        if alpha != "auto":
            raise DivkerError(
                f"Expected 'auto' as the only word for α, but got alpha={alpha!r}. Try a number, 'auto', a function "
                "of (t, x), or a schedule from divker_torch.alpha, such as InverseTime(c) for 1/t + c."
            )
        return Auto()
    return Function(alpha) if callable(alpha) else Constant(alpha)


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
        raise DivkerError(
            f"Expected score0 to give the initial score at x0, of shape {tuple(x0.shape)}, but got "
            f"{shape_or_type(nu)}. Try leaving score0 out if it is unknown."
        )
    if not all_finite(nu):
        raise DivkerError(
            "Expected a finite initial score, but score0 holds NaN or infinity. Try leaving it out, if the initial "
            "density is singular."
        )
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
            if distribution.log_prob(near).max() > typical - _VANISHED:
                raise DivkerError(
                    "Expected an initial density that falls to zero at its edges, but that of "
                    f"{type(distribution).__name__} does not, so its score misses them and the result would be wrong. "
                    "Try leaving score0 out."
                )


def as_context(context: Any, x0: Tensor, sde: SDE) -> Tensor | None:
    """On the device of x0, and in its dtype unless it holds whole numbers."""
    if context is None:
        return None
    if not isinstance(context, Tensor) or context.shape[:1] != x0.shape[:1] or not context.numel():
        raise DivkerError(
            f"Expected context to be a tensor with a row for each of the {len(x0)} paths, but got "
            f"{shape_or_type(context)}. Try context.expand(len(x0), -1) for the same values on every path."
        )
    if not (takes_context(sde.drift) or takes_context(sde.diffusion)):
        raise DivkerError(
            "Expected a coefficient that takes the context, but neither coefficient takes one. Try writing them as "
            "(t, x, context)."
        )
    if not all_finite(context):
        raise DivkerError("Expected a finite context, but it holds NaN or infinity. Try removing those rows.")
    return context.to(x0) if context.is_floating_point() else context.to(x0.device)
