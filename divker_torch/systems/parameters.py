"""Adds changes of the context to the state, with no drift and no noise. The score then holds `∂ log h / ∂context`."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import linearise
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.recording import Tracker
from divker_torch.systems.sde import SDE
from divker_torch.systems.spaces import Euclidean
from divker_torch.systems.units import jitter, nearby

_NAMES = ("drift", "diffusion")


def with_context_as_state(sde: SDE, event: tuple[int, ...], context: Tensor, unit: Tensor) -> SDE:
    """On flat states `cat([x, δ], 1)`. The coefficients are given `context + unit δ`, and δ starts at 0."""
    inner = FlatSDE.of(sde, event, context, Euclidean())  # the new SDE has the domain
    M = math.prod(event)
    C = len(unit)

    def shifted(y: Tensor, context: Tensor) -> FlatSDE:
        return inner.given(context.reshape(y.shape[0], C) + unit * y[:, M:])

    def drift(t: Tensor, y: Tensor, context: Tensor) -> Tensor:
        return pad(shifted(y, context).written_drift(t, y[:, :M]), (0, C))

    def diffusion(t: Tensor, y: Tensor, context: Tensor) -> Tensor:
        sigma = shifted(y, context).sigma(t, y[:, :M])
        return pad(sigma, (0, 0, 0, C)) if sigma.ndim == 3 else pad(sigma.expand(-1, M), (0, C))

    noise = "general" if sde.noise == "general" else "diagonal"
    return SDE(drift, diffusion, noise, stratonovich=sde.stratonovich, domain=sde.space.with_parameters(event, C))


@torch.no_grad()
def context_unit(inspection: Inspection, context: Tensor, times: Tensor) -> Tensor:
    """A natural size for each column of the context, `(C,)`.

    It is the column's own size; or if that is 0, the change that would move the states by their scale within `times`.
    """
    size = context.detach().reshape(len(context), -1).abs().mean(0)
    if (size > 0).all():
        return size
    system = inspection.system
    span = float(times[-1] - times[0])
    effect = torch.zeros_like(size)
    x = nearby(inspection.sample, system.scale)

    def moves(t: Tensor, rows: Tensor) -> Tensor:
        given = system.given(rows)
        by_noise = system.noise.apply(given.sigma(t, x), jitter(x.new_empty(len(x), system.channels)))
        return (given.F(t, x) * span + by_noise * span**0.5) / system.scale

    assert system.context is not None
    for t in times[[0, len(times) // 2, -1]].to(x):
        pull = linearise(partial(moves, t), system.context.reshape(len(x), -1))[1]
        effect = effect.maximum(pull(jitter(x).flip(0)).nan_to_num(0, 0, 0).abs().mean(0))
    return torch.where(size > 0, size, torch.where(effect > 0, 1 / effect, 1))


def refuse_context_as_time(inspection: Inspection, t: Tensor) -> None:
    """No path meets a switch such as `t > context` by moving, so only the operations can show it."""
    system = inspection.system
    x = inspection.sample
    assert system.context is not None
    for name in _NAMES:
        time = t.to(x).clone()
        context = system.context.reshape(len(x), -1).clone()
        tracker = Tracker(time, context)  # it follows the context, in place of the states
        with torch.inference_mode(False):
            given = system.given(context)
            value = tracker.run(given.written_drift if name == "drift" else given.sigma, time, x.clone())
        if tracker.switches_in_time(value):
            raise DivkerError(
                f"Expected the {name} to be continuous in the context, but it compares the context with the time, as "
                "in `t > c`. A sensitivity would miss a jump there. Try a smooth switch, such as sigmoid((t − c) / "
                "width); write a ramp with relu or clamp."
            )
