"""Holds the sensitivities from `context_score` against finite differences of the SDE's own paths.

For an orthonormal basis φ of functions of a coordinate, `E[φ nu_context]` and the difference quotient of `E[φ]` are
both the coefficients of `∂ log h / ∂context`. The differences take finer steps, and the same noise on both sides.
"""

from collections import deque
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.scores.checks.step_error import StepStudy
from divker_torch.solvers.accuracy.marginals import Marginals
from divker_torch.solvers.grid import subdivided
from divker_torch.solvers.schemes import Integrator
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.precision import check_system, in_enough_precision

_MOST_COLUMNS, _MOST_COORDINATES, _PATHS = 6, 8, 16_384  # each column costs two more runs, of about a second
# The context is shifted so far that the law moves by a tenth of its width, and by no more than a tenth of itself.
# A central difference is then right to a fraction of a percent.
_SHIFT = 0.1
_FINER = 4  # times the steps
_SIGNIFICANT = 4.0  # standard errors; some hundred coefficients are tested


class SensitivityError(NamedTuple):
    size: float  # relative to the sensitivities; 0 unless it is significant
    column: int  # of the flattened context


@torch.no_grad()
def sensitivity_error(study: StepStudy, dt: float, x: Tensor, nu_context: Tensor) -> SensitivityError:
    """The worst error among some columns of the context. `x` and `nu_context` are a result of `context_score`."""
    assert study.context is not None
    x, nu, context = (part.reshape(len(x), -1).cpu().double() for part in (x, nu_context, study.context))
    embedded = study.sde.space.embedded
    points = embedded(x)
    varying = (points.std(0) > 0).nonzero()[:, 0]
    coordinates = varying[_some(len(varying), _MOST_COORDINATES)]
    columns = _some(nu.shape[1], _MOST_COLUMNS)
    size = nu.square().mean(0).sqrt()
    largest = context.abs().mean(0)
    shifts = _SHIFT * torch.where(largest > 0, largest.minimum(1 / size), 1 / size)
    shifts = torch.where(shifts.isfinite(), shifts, _SHIFT)
    centre = points[:, coordinates].mean(0)
    fit = Marginals(points[:, coordinates] - centre)

    def basis(states: Tensor) -> Tensor:
        return fit.basis(embedded(states)[:, coordinates] - centre)[0]

    phi = basis(x)
    worst = SensitivityError(0.0, 0)
    for column in columns.tolist():
        shift = torch.zeros_like(shifts).index_fill(0, torch.tensor(column), float(shifts[column]))
        above, below = in_enough_precision(partial(_shifted_ends, study, dt, shift), study.x0.dtype)
        if not all_finite(above, below):  # the shift left the range in which the coefficients are defined
            continue
        ours = (phi - phi.mean(0)) * nu[:, column, None, None]
        error = _relative_error(ours, (basis(above) - basis(below)) / (2 * shift[column]))
        worst = max(worst, SensitivityError(error, column))
    return worst


def _some(available: int, most: int) -> Tensor:
    return torch.linspace(0, available - 1, min(available, most)).round().long()


def _shifted_ends(study: StepStudy, dt: float, shift: Tensor, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The states at the last time under `context ± shift`, in float64 on the CPU."""
    x0, context = study.starts(_PATHS, dtype)
    assert context is not None
    times = subdivided(study.grid(dt), _FINER)
    found = study.inspected(x0, context, dt / _FINER)
    check_system(found.system, times, found.sample, x0.flatten(1))
    change = shift.to(dtype).to(context.device).view(context.shape[1:])
    integrator = Integrator(found.system.given(torch.cat([context + change, context - change])), study.scheme)
    noise = (dB.repeat(2, 1) for dB in integrator.increments(times, x0.flatten(1), study.generator))
    (last,) = deque(study.progress.over(integrator.walk(times, x0.flatten(1).repeat(2, 1), noise), len(times) - 1), 1)
    return found.system.space.inside(last.x_next).cpu().double().chunk(2)


def _relative_error(ours: Tensor, theirs: Tensor) -> float:
    """Both are samples `(paths, coordinates, functions)` of the coefficients. Only significant gaps count."""

    def gap(a: Tensor, b: Tensor) -> Tensor:
        square = (a.mean(0) - b.mean(0)) ** 2
        variance = a.var(0) / len(a) + b.var(0) / len(b)
        return torch.where(square > _SIGNIFICANT**2 * variance, square - variance, 0)

    # An error in the size of the whole is the commonest, and one test along the whole sees it best.
    whole = torch.nn.functional.normalize(ours.mean(0) + theirs.mean(0), dim=1, eps=1e-300)
    squares = gap(ours, theirs).sum(1).maximum(gap((ours * whole).sum(2), (theirs * whole).sum(2)))
    norm = torch.maximum(*(side.mean(0).square().sum(1).max() for side in (ours, theirs)))
    return float((squares.max() / norm).nan_to_num(0).sqrt())
