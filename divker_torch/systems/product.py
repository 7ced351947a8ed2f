"""Products of spheres or rotations with the intervals, circles and lines of a `Box`.

A sphere holds the directions of the states of an SDE on all of ℝᵈ. Its coefficients are extended off the sphere in
proportion to the radius r. The direction then moves as on the sphere, whatever r does, and a density `h(x / r) / rᵈ`
keeps that form. So every formula for ℝᴹ holds as it stands, with a score whose part along each radius is known.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from divker_torch.errors import DivkerError
from divker_torch.systems.box import Box, Side
from divker_torch.systems.calculus import Field, Probe, constant, dot
from divker_torch.systems.noise import General, Isotropic, Noise
from divker_torch.systems.radial_noise import RadialNoise
from divker_torch.systems.spaces import Chart, StateSpace
from divker_torch.systems.sphere import Sphere
from divker_torch.systems.units import fixed_normals, jitter

if TYPE_CHECKING:
    from divker_torch.systems.flat import FlatSDE

_RADIAL_NOISE = 0.1  # of that along the spheres; more would add to the error of a step
_THICKEST = 0.3  # spread of log r in a shell, which keeps the origin empty
_SAME = 1e-3  # relative, for a coefficient at −q; it leaves room for float32's rounding

Entry = Sphere | Side


class Product(Box):
    """As a box it leaves the spheres' coordinates free, and the spheres then act on those alone."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        super().__init__([side for entry in entries for side in _sides_of(entry)])
        self.entries = _shortest_period(entries)  # so that the work of a call does not grow with their number
        self.spheres = [entry for entry in self.entries if isinstance(entry, Sphere)]
        self.runs = _runs(self.entries)
        self.is_curved = True
        self.views = max(self.views, *(sphere.views for sphere in self.spheres))
        self.has_sheets = any(sphere.sheets > 1 for sphere in self.spheres)
        self.cost += 1.0
        self.radial_noise: Tensor | float = 0.0

    # The spheres' own coordinates.

    def _split(self, *tensors: Tensor) -> Iterator[tuple[Sphere | None, tuple[Tensor, ...]]]:
        """Each sphere, or None for a run of other coordinates, with its parts `(..., copies, d)` of the tensors."""
        M = self.own_size(tensors[0].shape[-1])
        sizes = [size or M for _, size in self.runs]
        shape = M // sum(sizes), sum(sizes)
        parts = ((own[..., :M] if self.parameters else own).unflatten(-1, shape).split(sizes, -1) for own in tensors)
        return zip((sphere for sphere, _ in self.runs), zip(*parts, strict=True), strict=True)

    def _by_sphere(self, fn: Callable[..., Any], *tensors: Tensor) -> list[Any]:
        return [fn(sphere, *parts) for sphere, parts in self._split(*tensors) if sphere]

    def overlay(self, fn: Callable[..., Tensor], elsewhere: Tensor, *tensors: Tensor) -> Tensor:
        """`fn(sphere, *its parts of the tensors)` in each sphere's coordinates, and `elsewhere` in the others."""
        split = self._split(elsewhere, *tensors)
        pieces = [fn(sphere, *parts).expand_as(rest) if sphere else rest for sphere, (rest, *parts) in split]
        joined = (torch.cat(pieces, -1) if pieces[1:] else pieces[0]).flatten(-2)
        return torch.cat([joined, elsewhere[..., -self.parameters :]], -1) if self.parameters else joined

    def sphere_dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product within each sphere, in all its coordinates; 0 in the others."""
        return self.overlay(lambda _, a, b: dot(a, b), a.new_zeros(()).expand_as(a), a, b)

    def stretch(self, x: Tensor) -> Tensor:
        """Each sphere's radius, in all its coordinates; 1 in the others."""
        return self.overlay(lambda _, x: dot(x, x).sqrt(), x.new_ones(()).expand_as(x), x)

    def on_spheres(self, like: Tensor) -> Tensor:
        return self._by_coordinate(lambda sphere, _: sphere is not None, like.shape[-1], torch.bool, like.device)

    def _by_coordinate(self, fn: Callable[[Any, int], Any], M: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """`(M,)`, from `fn(sphere or None, its size)`."""
        own = self.own_size(M)
        period = tuple(fn(sphere, size or own) for sphere, size in self.runs for _ in range(size or own))
        return constant(period * (own // len(period)) + (fn(None, 1),) * self.parameters, dtype, device)

    # The coefficients.

    def noise_for(self, written: Noise, M: int) -> Noise:
        is_one_sphere = self.codimension(M) == 1 == len(self.entries) and not self.parameters
        keeps_form = isinstance(written, General) or (is_one_sphere and isinstance(written, Isotropic))
        return written if keeps_form else RadialNoise(written, self)

    def fitted(self, system: FlatSDE, times: list[Tensor], x0: Tensor, sample: Tensor, dt: float | None) -> Product:
        super().fitted(system, times, x0, sample, dt)
        x = self.inside(sample + self.on_spheres(sample) * jitter(sample) / 2)
        for t in times if self.has_sheets else ():
            self._check_signs(system, t, x)
        found = copy.copy(self)
        if isinstance(system.noise, General):
            variances = torch.stack([system.noise.variance(system.sigma(t, x)).mean(0) for t in times]).amax(0)
            found.radial_noise = _RADIAL_NOISE * self.lengths(variances).nan_to_num(0, 0, 0).sqrt()
        return found

    def _check_signs(self, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        z = self.tangent(x, jitter(x).flip(0))

        def seen(sign: Tensor) -> Tensor:
            pull = system.noise.apply_D(system.sigma(t, sign * x), sign * z)
            return torch.stack([self.tangent(x, sign * part) for part in (system.F(t, sign * x), pull)])

        here = seen(torch.ones_like(x))
        size = self.lengths(here.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True))
        size = size + _SAME * self.sphere_dot(x, system.F(t, x)).abs().amax(0)  # a drift may be all along the radius
        normals = fixed_normals(x)
        for sign in (self._sheets(normals), self._sheets(-normals)):
            if ((seen(sign) - here).abs() > _SAME * size).any():
                raise DivkerError(
                    "Expected the same SDE at the quaternions q and −q, which are one rotation, but it differs. Try a "
                    "drift of q that is odd in q, such as a product of q with an angular velocity, and all else even."
                )

    def extended(self, x: Tensor, coefficient: Tensor) -> Tensor:
        """A noise matrix gets one more channel along each radius, so that the paths have a density in ℝᴹ."""
        stretch = self.stretch(x)
        if coefficient.ndim == 2:
            is_one_sphere = coefficient.shape[1] == self.codimension(x.shape[1]) == len(self.entries) == 1
            return coefficient * (stretch[:, :1] if is_one_sphere and not self.parameters else stretch)
        units = torch.eye(self.codimension(x.shape[1]), dtype=x.dtype, device=x.device)
        along_radii = (self.radial_noise * x)[..., None] * self._in_coordinates(units, x.shape[1]).T
        return torch.cat([coefficient * stretch[..., None], along_radii], 2)

    def _in_coordinates(self, by_radius: Tensor, M: int) -> Tensor:
        """`(B, C)` as `(B, M)`, with 0 off the spheres. The inverse of the order of `log_radii`."""
        own = iter(by_radius.chunk(len(self.spheres), 1))
        return self.overlay(lambda _: next(own)[..., None], by_radius.new_zeros(by_radius.shape[0], M))

    # The states.

    def check_inside(self, x: Tensor, what: str) -> None:
        super().check_inside(x, what)
        self._by_sphere(lambda sphere, x: sphere.check_inside(x, what), x)

    def inside(self, x: Tensor) -> Tensor:
        return x / self.stretch(x)

    def end_step(self, x: Tensor) -> Tensor:
        return self.inside(super().end_step(x))

    def end_step_with_scores(self, system: FlatSDE, t: Tensor, x: Tensor, probe: Probe, *nus: Tensor) -> list[Tensor]:
        x, *mirrored = super().end_step_with_scores(system, t, x, probe, *nus)
        y = self.inside(x)
        return [y, *(self.tangent(y, nu) * self.stretch(x) for nu in mirrored)]

    def inside_with_score(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        y = self.inside(x)
        sign = self._sheets(y)
        return sign * y, sign * self.tangent(y, nu) * self.stretch(x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return self.overlay(lambda sphere, x, v: sphere.tangent(x, v), v.expand_as(x), x, v)

    def difference(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        return super().difference(x * self._sheets(x, y), y)

    def lengths(self, spread: Tensor) -> Tensor:
        """One for each sphere: near a pole one coordinate hardly varies, but the space is the same along it."""
        return self.overlay(lambda _, spread: spread.mean(-1, keepdim=True), spread, spread)

    def completed(self, x: Tensor, drawn: Tensor) -> Tensor:
        return self.overlay(lambda sphere, x, drawn: sphere.completed(x, drawn), x, x, drawn)

    def way_round(self, like: Tensor) -> Tensor:
        """On a sphere, two ways lead to the antipode."""
        of_circles = super().way_round(like).expand(like.shape[-1])
        return self.overlay(lambda sphere: like.new_tensor(math.pi / sphere.sheets), of_circles)

    def images(self, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return super().images(y * self._sheets(y, x), x)

    def unit_noise(self, like: Tensor) -> Tensor:
        def sigma(sphere: Sphere | None, d: int) -> float:
            return sphere.unit_noise(d) if sphere else math.sqrt(2)

        return self._by_coordinate(sigma, like.shape[-1], like.dtype, like.device)

    # Two vectors may stand for one point. Paths ignore that, and only their ends are given the usual sign.

    def _sheets(self, x: Tensor, *near: Tensor) -> Tensor:
        ones = torch.ones_like(x)
        return self.overlay(lambda sphere, *parts: sphere.sheet(*parts), ones, x, *near) if self.has_sheets else ones

    def canonical(self, x: Tensor) -> Tensor:
        return x * self._sheets(x)

    def lifted(self, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        if not self.has_sheets:
            return x, nu
        sign = self._sheets(x) * self._sheets(fixed_normals(x))
        return sign * x, sign * nu

    def log_sheets(self, M: int) -> float:
        return sum(self._by_sphere(lambda sphere, x: len(x) * math.log(sphere.sheets), torch.zeros(M)))

    # The radii.

    def codimension(self, M: int) -> int:
        period = sum(len(_sides_of(entry)) for entry in self.entries)
        return len(self.spheres) * (self.own_size(M) // period if self.spheres[0].size else 1)

    def log_radii(self, x: Tensor) -> Tensor:
        return torch.cat(self._by_sphere(lambda _, x: x.norm(dim=-1).log(), x), -1)

    def with_log_radii(self, x: Tensor, log_radii: Tensor) -> Tensor:
        return self.inside(x) * self._in_coordinates(log_radii, x.shape[1]).exp()

    def without_radii(self) -> StateSpace:
        box = Box(self.sides)
        box.parameters = self.parameters
        return box

    def thickness(self, x: Tensor) -> float:
        spread = self.moments(x)[1][: x.shape[1]][self.on_spheres(x)].mean()
        return min(_THICKEST, max(float(spread), torch.finfo(x.dtype).eps))

    def extended_score(self, x: Tensor, score: Field) -> Tensor:
        y = self.inside(x)
        found = score(y)
        radial = self.overlay(lambda sphere, y, s: sphere.tangent(y, s) - y.shape[-1] * y, found, y, found)
        return radial / self.stretch(x)

    def extended_log_density(self, x: Tensor, log_density: Field) -> Tensor:
        return log_density(self.inside(x)) - self.stretch(x).log().sum(1)

    # What a network sees and gives.

    def embedded(self, x: Tensor) -> Tensor:
        y = self.inside(x)
        of_box = pad(super().embedded(y), (0, (self.views - 1 - self.has_circles) * x.shape[1])).chunk(self.views, 1)

        def view(k: int) -> Tensor:
            return self.overlay(lambda sphere, y: sphere.view(y, k) * (k < sphere.views), of_box[k], y)

        return torch.cat(list(map(view, range(self.views))), 1)

    def weights(self, x: Tensor) -> Tensor | None:
        if not self.has_sheets:
            return None
        y = self.inside(x)

        def weight(k: int) -> Tensor:
            elsewhere = torch.full_like(y, k <= self.has_circles)
            return self.overlay(lambda sphere, y: sphere.weight(y, k) * (k < sphere.views), elsewhere, y)

        return torch.cat(list(map(weight, range(self.views))), 1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A sphere's spread is that along it."""
        embedded = self.embedded(x)
        variance = embedded.var(0).view(self.views, -1).sum(0)
        along = self.overlay(lambda _, v: v.sum(-1, keepdim=True) / (v.shape[-1] - 1), variance, variance)
        return embedded.mean(0), along.sqrt().repeat(self.views)

    def first_guess(self, x: Tensor, mean: Tensor, spread: Tensor) -> Tensor:
        M = x.shape[1]
        of_box = super().first_guess(x, mean[: (1 + self.has_circles) * M], spread)
        parts = self.inside(x), spread[:M], *mean.chunk(self.views)
        return self.overlay(lambda sphere, y, spread, *means: sphere.first_guess(y, spread, means), of_box, *parts)

    def embedded_waves(self, frequencies: Tensor, generator: torch.Generator) -> Tensor:
        """No direction of a sphere is special."""
        of_box = super().embedded_waves(frequencies, generator)
        of_box = pad(of_box, (0, (self.views - 1 - self.has_circles) * frequencies.shape[1]))

        def turned(sphere: Sphere, own: Tensor) -> Tensor:
            waves, copies, d = own.shape
            directions = normalize(torch.randn(waves, copies, sphere.views * d, generator=generator), dim=-1)
            # With more views, less of a wave runs along the sphere.
            found = directions * own.norm(dim=-1, keepdim=True) * sphere.views**0.5
            return pad(
                found.unflatten(-1, (sphere.views, d)).movedim(2, 0), (0, 0) * 3 + (0, self.views - sphere.views)
            )

        by_view = of_box.unflatten(1, (self.views, -1)).transpose(0, 1)
        return self.overlay(turned, by_view, frequencies).transpose(0, 1).flatten(1)

    # Densities.

    def log_density(self, x: Tensor, value: Tensor) -> Tensor:
        is_off = torch.cat(self._by_sphere(lambda sphere, x: sphere.is_off(x).flatten(1), x), 1).any(1)
        return super().log_density(x, value).where(~is_off, -math.inf)

    def log_unit(self, x: Tensor) -> Tensor:
        units = self._by_sphere(lambda sphere, x: x.sum(-1).isfinite().sum(-1).to(x) * sphere.log_unit(), x)
        return torch.stack(units).sum(0)

    def log_volume(self, M: int) -> float:
        return sum(self._by_sphere(lambda sphere, x: len(x) * sphere.log_volume(x.shape[-1]), torch.zeros(M)))

    def bump_terms(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        of_box = super().bump_terms(x, centres, log_widths)
        parts = x[:, None], centres, log_widths
        return self.overlay(lambda sphere, x, *bumps: sphere.bump_log_prob(x, *bumps) / x.shape[-1], of_box, *parts)

    def bump_sample(self, centres: Tensor, log_widths: Tensor, z: Tensor) -> Tensor:
        parts = centres, log_widths, z
        return self.overlay(lambda sphere, *parts: sphere.bump_sample(*parts), super().bump_sample(*parts), *parts)

    def unrolled(self, like: Tensor) -> Chart:
        thickness = self.thickness(like)

        def in_shell(x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
            x, nu = self.lifted(x, nu)
            y = self.thickened(x, thickness)
            return y, self.shell_score(y, lambda _: nu, thickness)

        if not (self.has_walls or self.has_circles):
            return in_shell
        of_box = self.without_radii().unrolled(in_shell(like, like)[0])
        return lambda x, nu: of_box(*in_shell(x, nu))

    def comparable(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        thickness = self.thickness(y)
        y = self.lifted(y, y)[0]
        x, y = (self.thickened(part, thickness) for part in (x * self._sheets(x, y), y))
        return self.without_radii().comparable(x, y) if self.has_walls or self.has_circles else (x, y)


def _sides_of(entry: Entry) -> list[Side]:
    return [Side()] * (entry.size or 1) if isinstance(entry, Sphere) else [entry]


def _runs(entries: Sequence[Entry]) -> list[tuple[Sphere | None, int | None]]:
    """Each sphere with its size, and None with the number of other coordinates in a row."""
    runs: list[tuple[Sphere | None, int | None]] = []
    for is_sphere, run in groupby(entries, lambda entry: isinstance(entry, Sphere)):
        own: list[Any] = list(run)
        runs += [(sphere, sphere.size) for sphere in own] if is_sphere else [(None, len(own))]
    return runs


def _shortest_period(entries: Sequence[Entry]) -> Sequence[Entry]:
    kinds = [(type(entry), entry.size) if isinstance(entry, Sphere) else entry for entry in entries]
    return next(entries[:n] for n in range(1, len(kinds) + 1) if kinds[:n] * (len(kinds) // n) == kinds)
