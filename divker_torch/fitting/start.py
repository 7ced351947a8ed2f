"""Where a series starts, and the particles that this gives once its first row is taken into account."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.errors import DivkerError, check_choice, check_number
from divker_torch.fitting.measurement import Measurement, no_validation
from divker_torch.fitting.observations import Observations, numbers
from divker_torch.fitting.parameters import Parameters
from divker_torch.fitting.start_laws import StartLaws, shape_of
from divker_torch.solvers.randomness import draw_seed, normal_like
from divker_torch.systems.calculus import matvec


def uses_parameters(start: Any) -> bool:
    return callable(start) or (isinstance(start, list | tuple) and any(isinstance(part, str) for part in start))


@dataclass(frozen=True)
class Start:
    """Just one of points, laws and a population is given; or none, and then each series starts at its first row."""

    size: int  # M
    points: Tensor | None = None  # one for each series, (series, M)
    laws: StartLaws | None = None
    population: Tensor | None = None  # the first snapshot, which stands for the law of the start
    remake: Callable[[], "Start"] | None = None  # if it depends on the parameters

    @classmethod
    def of(
        cls, start: Any, data: Observations, measurement: Measurement, parameters: Parameters, like: Tensor
    ) -> "Start":
        if start is None:
            return _from_first_rows(data, measurement)
        if not uses_parameters(start):
            return _given(start, data, measurement)
        function = start if callable(start) else _by_names(start, parameters)
        inputs = torch.stack([one.inputs[0] for one in (data.series if data.schedule is None else [data.schedule])])

        def made() -> Start:
            with no_validation():  # the search may try values that torch would refuse
                return _given(function(parameters.with_inputs(inputs.to(like))), data, measurement)

        def remake() -> Start:
            """A parameter cannot move what was seen exactly."""
            if (found := made()).points is None or measurement.function is not None:
                return found
            first = torch.stack([one.values[0] for one in data.series])
            is_exact = ~first.isnan() & measurement.exact_columns
            return replace(found, points=first.where(is_exact, found.points))

        return replace(made(), remake=remake)

    def now(self) -> "Start":
        """At the parameters that were last assigned."""
        return self if self.remake is None else self.remake()

    @property
    def is_first_row(self) -> bool:
        return self.points is None and self.laws is None and self.population is None

    def examples(self, data: Observations) -> Tensor:
        """Some start points, in float64 on the CPU."""
        if self.laws is not None:
            return self.laws.draws[: 1 + len(self.laws.draws) // self.laws.count].flatten(0, 1)
        given = self.population if self.points is None else self.points
        return torch.stack([one.values[0] for one in data.series]) if given is None else given

    def draw(self, series: Tensor, like: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """States like `(G, N, M)` for these G series; and if they come from the population, their rows in it."""
        if self.laws is not None:
            return self.laws.sample(series, like, draw_seed(generator)), None
        if self.points is not None:
            return self.points[series, None].to(like).expand(like.shape), None
        assert self.population is not None
        rows = torch.randint(len(self.population), like.shape[:2], generator=generator, device=like.device)
        return self.population.to(like)[rows], rows


def drawn(
    starts: list[Start], series: Tensor, like: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor | None]:
    """For each copy's start: states `(C, G, N, M)` and their log-weights; and their rows in any population."""
    leader = starts[0]
    x, origins = leader.draw(series, like, generator)
    log_weights = like.new_zeros(len(starts), *like.shape[:2])
    if leader.points is not None:
        return torch.stack([start.draw(series, like, generator)[0] for start in starts]), log_weights, None
    if starts[-1] is not leader:
        densities = torch.stack([start.laws.log_prob(series, x) for start in starts if start.laws])
        log_weights = densities - densities[0]
    return x.expand(len(starts), *x.shape), log_weights, origins


def given_row(
    laws: list[StartLaws], series: Tensor, y: Tensor, noise: Tensor, like: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draws of each copy's `laws` that agree with the first rows y, `(G, M)`, and their log-weights.

    They are drawn as if the law were Gaussian, and the weights make up for that. `noise` is the measurement's,
    `(C, G, M)`, and the results have C as their first axis.
    """
    draws = laws[0].draws
    spread, mean = torch.std_mean(draws, 0)
    standard = (draws - mean) / spread
    P = torch.einsum("nsi,nsj->sij", standard, standard) / (len(draws) - 1)
    spread, mean, P = (part[laws[0].columns(series)].to(like) for part in (spread, mean, P))
    seen = ~y.isnan()
    r = noise / spread * seen
    S = P * (seen[:, :, None] & seen[:, None]) + torch.diag_embed(r * r + ~seen)
    target = ((y - mean) / spread).nan_to_num(0)
    u = normal_like(like, generator) @ torch.linalg.cholesky(P).mT
    miss = (target[:, None] - u) * seen[:, None] - r[:, :, None] * normal_like(like, generator)
    u = u + torch.linalg.solve(S, miss.mT).mT @ P
    x = mean[:, None] + spread[:, None] * u
    of_row = _normal(target, S) + (~seen * (spread * math.sqrt(math.tau)).log()).sum(1)
    true = torch.stack([own.log_prob(series, states) for own, states in zip(laws, x, strict=True)])
    return x, of_row[..., None] + true - _normal(u, P[:, None])


def _normal(u: Tensor, covariance: Tensor) -> Tensor:
    quadratic = (u * matvec(torch.linalg.inv(covariance), u)).sum(-1)
    return -(quadratic + torch.linalg.slogdet(math.tau * covariance)[1]) / 2


def _from_first_rows(data: Observations, measurement: Measurement) -> Start:
    first = torch.stack([one.values[0] for one in data.series]) if data.snapshots is None else data.snapshots[0]
    is_known = measurement.function is None if data.snapshots is None else measurement.is_exact
    if not is_known or not len(first) or first.isnan().any():
        raise DivkerError(
            "Expected a start, since the first observations do not give the whole state, but got none. Try "
            "start= a point, or a torch distribution of the state at the first time."
        )
    return Start(len(data.columns), population=None if data.snapshots is None else first)


def _given(start: Any, data: Observations, measurement: Measurement) -> Start:
    columns = len(data.columns)
    parts = list(start) if isinstance(start, list | tuple) else [start]
    if parts and all(isinstance(part, Distribution) for part in parts):
        laws = _laws(parts, data, measurement)
        found = Start(laws.size, laws=laws)
    else:
        points = torch.atleast_2d(numbers(start, "start"))
        if points.ndim > 2 or len(points) not in (1, len(data.series)):
            raise DivkerError(
                f"Expected start to be one point, one for each series, or a torch distribution, but got the shape "
                f"{tuple(points.shape)}. Try a list with a number for each coordinate."
            )
        found = Start(points.shape[1], points=points.expand(len(data.series), -1))
    if measurement.function is None and found.size != columns:
        raise DivkerError(
            f"Expected observed to have a column for each of the start's {found.size} coordinates, but got {columns}. "
            "Try a column of NaN for each coordinate that is never seen, and the shape (series, coordinates) for a "
            "start that differs between series."
        )
    return found


def _laws(parts: list[Distribution], data: Observations, measurement: Measurement) -> StartLaws:
    shape = shape_of(parts[0])
    columns = len(data.columns)
    if not shape and measurement.function is not None and columns > 1:
        raise DivkerError(
            f"Expected a start that shows how many coordinates the state has, but it is a distribution of one number, "
            f"and {columns} columns are observed. Try parameters with one axis, as in Normal(torch.zeros(1), 1.0)."
        )
    laws = StartLaws(parts, shape[-1] if shape else columns)
    is_alike = all(shape_of(part) == shape for part in parts) and len(shape) <= (2 if len(parts) == 1 else 1)
    if not is_alike or laws.count not in (1, len(data.series)):
        raise DivkerError(
            f"Expected one distribution as the start, or one for each of the {len(data.series)} series, but got "
            f"{len(parts)} of the shape {tuple(shape)}. Try a list of distributions of one state each."
        )
    return laws


def _by_names(start: list[Any], parameters: Parameters) -> Callable[..., Tensor]:
    """A point whose entries are numbers or parameters' names."""
    names = parameters.labels if parameters.context is not None else []

    def entry(context: Tensor, part: Any) -> Tensor:
        if not isinstance(part, str):
            return torch.full_like(context[:, 0], check_number("an entry of start", part))
        check_choice("a name in start", part, names)
        return context[:, names.index(part)]

    return lambda context: torch.stack(list(map(partial(entry, context), start)), 1)
