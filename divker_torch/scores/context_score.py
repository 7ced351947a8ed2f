"""Scores in the context, from the ordinary score of a system that holds changes of the context as extra coordinates."""

from dataclasses import replace

import torch
from torch import Tensor

from divker_torch.limits import check_output_size
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.call import Call
from divker_torch.scores.simulation import all_rows, integrate_on_grid
from divker_torch.scores.stepping import Stepping
from divker_torch.solvers.randomness import derive_seed
from divker_torch.systems.inspection import Inspection, inspect_rounded
from divker_torch.systems.parameters import context_unit, refuse_context_as_time, with_context_as_state


def sample_context_score(call: Call, stepping: Stepping, joint: bool) -> tuple[Tensor, Tensor]:
    """The states and `nu_context` of `ScoreEstimator.context_score`."""
    B, *event = call.x0.shape
    M = call.x0[0].numel()
    settings = call.settings
    assert call.context is not None
    check_output_size(2 * call.outputs.numel() * (call.x0.numel() + call.context.numel()))
    with call.running() as progress:
        call, inspection = stepping.settle(replace(call, varies_context=True), _inspect, progress)
    assert call.context is not None
    unit = context_unit(inspection, call.context, call.times)
    no_change = call.x0.new_zeros(B, len(unit))
    sde = with_context_as_state(settings.sde, tuple(event), call.context, unit)
    schedule = Auto(paths=getattr(settings.schedule, "paths", None))
    joined = replace(
        call,
        settings=replace(settings, sde=sde, schedule=schedule),
        x0=torch.cat([call.x0.flatten(1), no_change], 1),
        nu0=None if call.nu0 is None else torch.cat([call.nu0, no_change], 1),
        parameters=len(unit),
    )
    y, nu = _by_transition(joined) if joint else integrate_on_grid(joined, all_rows)
    shape = call.outputs.shape
    return y[..., :M].reshape(*shape, B, *event), (nu[..., M:] / unit).reshape(*shape, *call.context.shape)


def _inspect(call: Call) -> Inspection:
    options = {"derivatives": 0, "dt": call.dt, "context": call.context}
    found = inspect_rounded(call.settings.sde, call.times, call.x0, span=call.span, **options)
    refuse_context_as_time(found, call.times[len(call.times) // 2])
    return found


def _by_transition(call: Call) -> tuple[Tensor, Tensor]:
    """The states at each output time, and the running sum of the scores of the transitions between them.

    Each transition starts anew from the last state, with no initial score, and so gives the score given that state.
    """
    x = call.x0
    nu0 = call.nu0
    earlier = call.times[0]
    total = torch.zeros_like(call.x0)
    found = []
    for k, t in enumerate(call.outputs.reshape(-1)):
        if t > earlier:
            times = call.times[(call.times >= earlier) & (call.times <= t)]
            part = replace(call, x0=x, nu0=nu0, outputs=t, times=times, seed=derive_seed(call.seed, k))
            x, nu = integrate_on_grid(part, all_rows)
            total = total + nu
        nu0 = None
        earlier = t
        found.append((x, total))
    return torch.stack([x for x, _ in found]), torch.stack([total for _, total in found])
