"""The user's own SDE as a forward process. All that the built-in processes are given by hand is measured on paths."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import moved_like
from divker_torch.diffusion.preconditioning.flow import FlowPreconditioner
from divker_torch.diffusion.processes.around_sde import AroundSDE, summed_log_prob
from divker_torch.diffusion.processes.base import normal_log_prob
from divker_torch.diffusion.processes.clock import Clock, before_breaks
from divker_torch.diffusion.processes.flow_guess import FlowGuess
from divker_torch.diffusion.processes.leg import SDE_ENDS, GaussianLeg
from divker_torch.diffusion.processes.on_space import OnSpace
from divker_torch.diffusion.processes.twins import blur_and_spread
from divker_torch.diffusion.processes.unbounded import Unbounded
from divker_torch.errors import DivkerError
from divker_torch.formats.origin import with_origin
from divker_torch.solvers.accuracy.breaks import find_breaks
from divker_torch.solvers.grid import without
from divker_torch.solvers.randomness import draw_evenly, draw_seed, normal_like, sample_from
from divker_torch.solvers.schemes import Integrator, Split
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect, inspect_rounded
from divker_torch.systems.rounding import Rounding
from divker_torch.systems.sde import SDE
from divker_torch.systems.spaces import Euclidean

_T_FOR_PRIOR = 4.0


class _ByDomain(AroundSDE):
    """A base of its own, so that the signature of `Custom` stays that of its `__init__`."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        sde = args[0] if args else kwargs.get("sde")
        if cls is Custom and isinstance(sde, SDE) and sde.space.ends_steps:
            return with_origin(OnSpace(*args, **kwargs), (cls, args, kwargs))
        return super().__new__(cls, *args, **kwargs)


class Custom(_ByDomain):
    """Your own `SDE` as a forward process; `process=sde` is short for `Custom(sde)`.

    Paths from the data choose the training times, and give a first guess at the probability flow, which the network
    corrects. After T a Gaussian leg carries the states on to a normal prior, so any T gives a right model.
    Between walls, on circles and on spheres the network corrects a score instead, and a mixture is fitted as the prior.

    Args:
        sde: an `SDE` on states of the data's shape, with any noise and any domain. Without a domain it sees scaled
            data, unless training has `scaling="none"`.
        prior: the law of the states at T, a `torch.distributions` object, in place of the leg or the mixture.
        T: the final time. By default it is when the paths have forgotten the data, or forget no more, or have been
            bent by a quarter of their spread by what is nonlinear in the SDE. With a `prior` it is 4.
        steps: about the number of noise levels in training. A stiff SDE gets more, if it needs them to reach a given T.
        power: as for `ForwardProcess`; only between walls, on circles and on spheres.
        correlated: whether the first guess knows the paths' whole covariance, at M² a state for M coordinates. By
            default it does for up to 64 coordinates, given 20 rows for each, but not for images, nor for a
            network with a symmetry.
    """

    learns_flow = takes_split_steps = True
    on_cpu = (*AroundSDE.on_cpu, "finest", "kink_widths")
    start_blur: Tensor
    kink_widths: Tensor  # see `Rounding.table`
    finest: Tensor  # the blur from which training starts, in spreads, if the data have fine detail

    _usual_blur = 0.01  # in spreads. It gives the data a score sample to start from, whatever the noise
    _fine_steps = 0.2  # for each factor e of the smallest blurs, as a share of `steps`, if there is fine detail
    _most_correlated = 64  # coordinates, for a guess that knows the whole covariance
    _rows_a_coordinate = 20  # that such a covariance needs
    _pairs_for_clock = 1024  # of twin paths; they give a blur to 3%
    _pairs_for_guess = 8192  # they give a covariance to 1%
    _pairs_for_covariance = 65_536  # if it is asked for: its errors add up over the coordinates
    _most_values = 2**18  # so wider states get fewer pairs
    _fewest_pairs = 128  # they give a blur to a tenth
    _outliers = 16  # the rows farthest out, which are among the twins as they may need the shortest steps

    def __init__(
        self,
        sde: SDE,
        prior: Distribution | None = None,
        T: float | None = None,
        steps: int = 128,
        power: float = 2.5,
        *,
        correlated: bool | None = None,
    ) -> None:
        super().__init__(sde, _T_FOR_PRIOR if T is None else T, steps, power)
        if sde.space.ends_steps:
            raise DivkerError(
                "Expected an SDE with no walls, circles or sphere for a subclass of Custom, but this one has such a "
                "domain. Try Custom itself."
            )
        self.prior = prior
        self.correlated = correlated
        self.finds_horizon = T is None and prior is None
        self.space = Euclidean()
        if bounds := sde.space.plain_bounds:
            self.coordinates = Unbounded(bounds)
            self.noise = "diagonal" if sde.noise == "isotropic" else sde.noise
        self.guess = FlowGuess()
        self.leg = GaussianLeg(max(2, steps // 4)) if prior is None else None
        self.expect("start_blur", "finest", "kink_widths")
        self._rounding: Rounding | None = None
        self._inspected: FlatSDE | None = None

    @torch.no_grad()
    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        self._set_kink_widths(torch.zeros(0))
        self.look_at_sde(x)
        lengths, floor = self._lengths(x)
        self.start_blur = lengths * (float(self.finest) if self.has_detail else self._usual_blur)
        # The SDE may be defined on a short time only, which is not known yet.
        self._inspected = inspect(self.sde(), torch.zeros(1), x, derivatives=0).system
        clock = Clock(max(2, self.steps // 2), self.has_detail * self._fine_steps * self.steps / 2)
        twins = self._twins(x, self._pairs_for_clock, lengths, generator)
        T = None if self.finds_horizon else self.T
        integrator = Integrator(self._inspected, Split())
        times = clock.times(integrator, twins, floor, T, generator)
        if breaks := self._missed_breaks(x, times):
            times = clock.times(integrator, twins, floor, float(times[-1]), generator, breaks)
        self.guess.times = times
        self.T = float(times[-1])
        self._inspected = None
        self._round_kinks(x)
        pairs = self._pairs_for_covariance if self.correlated else self._pairs_for_guess
        self._measure(x, self._twins(x, pairs, lengths, generator), floor, generator)
        self.note_settings(x)

    def _missed_breaks(self, x: Tensor, times: Tensor) -> list[float]:
        found = find_breaks(inspect(self.sde(), times, x, derivatives=0), 0.0, float(times[-1]))
        return without(found.missed_by(torch.cat([times.new_zeros(1), times])), times[-1:]).tolist()

    def _round_kinks(self, x: Tensor) -> None:
        """Once and for all, so that the paths, the flow and the samplers have the same smooth σ."""
        if self.given.space.is_whole:
            times = self.times()
            span = (0.0, self.T)
            found = inspect_rounded(self.sde(), times, x, span=span, derivatives=0, dt=float(times.diff().max()))
            rounding = found.system.rounding
            self._set_kink_widths(torch.zeros(0) if rounding is None else rounding.table())

    def _set_kink_widths(self, widths: Tensor) -> None:
        self.kink_widths = widths
        self._rounding = Rounding.of_table(widths.cpu()) if len(widths) else None

    def _lengths(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A length for each coordinate, and what its own spread lacks of that. Pixels share one, as do constants."""
        own = blur_and_spread(x.repeat(2, 1), x.new_zeros(()))[1].minimum(x.std(0))
        common = own.square().mean().sqrt() if own.any() else x.new_ones(())
        own = self.symmetry.size(own)
        lengths = own.clamp(min=common) if len(self.event(x)) > 1 else own.where(own > 0, common)
        return lengths, (lengths**2 - own**2).clamp(min=0).sqrt()

    def _twins(self, x: Tensor, pairs: int, lengths: Tensor, generator: torch.Generator) -> Tensor:
        pairs = min(pairs, max(self._fewest_pairs, self._most_values * pairs // self._pairs_for_guess // x.shape[1]))
        if self.correlated:
            pairs = max(pairs, self._rows_a_coordinate * x.shape[1])
        rows = draw_evenly(len(x), pairs, generator)
        if pairs <= self._pairs_for_clock:
            farthest = ((x - x.mean(0)) / lengths).abs().amax(1).argsort()[-self._outliers :]
            rows[-len(farthest) :] = farthest
        return self.started(x[rows].repeat(2, 1), generator)[0]

    def _measure(self, x: Tensor, twins: Tensor, floor: Tensor, generator: torch.Generator) -> None:
        is_affordable = x.shape[1] <= min(self._most_correlated, len(x) / self._rows_a_coordinate)
        is_image = len(self.event(x)) == 3  # a convolution cannot correct a guess that mixes all the pixels
        correlated = is_affordable and not (is_image or self.symmetry) if self.correlated is None else self.correlated
        ends = deque[Tensor](maxlen=1)

        def states() -> Iterator[Tensor]:
            for step in self.walk(twins, generator):
                ends.append(step.x_next)
                yield step.x_next

        self.guess.fit(self.flat(x), self.times(), states(), floor, correlated, self.symmetry)
        if self.leg is not None:
            self.leg.fit(ends[0], correlated, self.symmetry, generator)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._set_kink_widths(self.kink_widths)
        self._inspected = None

    # The SDE.

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return FlatSDE.of(self.sde(), (x.shape[1],)).F(t, x) if self.given.stratonovich else self._written_drift(t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coordinates.diffusion(replace(self._given(x), rounding=self._rounding), t, x)

    def _written_drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.coordinates.drift(self._given(x), t, x)

    def sde(self) -> SDE:
        stratonovich = self.given.stratonovich
        breaks = self.given.breaks
        return SDE(self._written_drift, self.diffusion, self.noise, stratonovich=stratonovich, breaks=breaks)

    def flat(self, x: Tensor) -> FlatSDE:
        if self._inspected is None:
            typical = self.guess.moments[0, 0].expand(2, -1) if len(self.guess.moments) else x
            self._inspected = inspect(self.sde(), self.times(), typical.to(x), derivatives=0).system
        return self._inspected

    def confined(self, x: Tensor) -> FlatSDE:
        """The same where paths have been. Beyond that its coefficients level off, so no sampler's step is unstable."""
        system = self.flat(x)

        def within_range(coefficient: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
            return lambda t, y: coefficient(t, y.clamp((found := self.guess.at(t)).low, found.high))

        return replace(system, sde=SDE(within_range(system.F), within_range(system.sigma), self.noise))

    def started(self, x0: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        z = normal_like(x0, generator)
        return x0 + self.start_blur * z, -z / self.start_blur

    # The times.

    @property
    def has_detail(self) -> bool:
        return len(self.finest) > 0

    def refine(self, finest: float, time_of: Callable[[Tensor], Tensor]) -> None:
        self.finest = torch.tensor([min(finest, self._usual_blur)])

    def calibrate(self, x: Tensor, generator: torch.Generator) -> None:
        """Split steps need no correction."""

    def times(self, steps: int | None = None) -> Tensor:
        if not len(times := self.guess.times):
            return super().times(steps)
        if steps is None:
            return times
        before = before_breaks(times)  # no step may straddle a break, so those times stay
        places = np.linspace(0, len(times) - 1, steps)
        places = np.union1d(places[~np.isin(np.floor(places), before)], [*before, *(before + 1)])
        roots = np.interp(places, range(len(times)), times.sqrt())
        return torch.cat([torch.from_numpy(roots[:-1]) ** 2, times[-1:]])

    def sampling_steps(self, usual: int) -> int:
        return max(usual, len(self.times()))

    def progress(self, t: Tensor) -> Tensor:
        grid = self.times()
        numbers = np.interp(t.cpu().double().sqrt(), [0, *grid.sqrt()], range(len(grid) + 1))
        return torch.as_tensor(numbers * SDE_ENDS / len(grid)).to(t)

    # What the network sees and gives.

    def preconditioner(self, system: FlatSDE, t: Tensor, x: Tensor) -> FlowPreconditioner:
        position = self.guess.position(t)
        guess, found = self.guess.velocity(system, t, x, position)
        progress = moved_like((position.clamp(min=0) + 1) * SDE_ENDS / len(self.times()), x).expand(len(x))
        return FlowPreconditioner((x - found.mean) / found.spread, progress, guess, found.speed, system, t, x)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        found = self.guess.at(t)
        return (x - found.mean) / found.spread

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        if not (system := self.flat(x)).invertible:
            return -self.standardise(t, x) / self.guess.at(t).spread
        return self.preconditioner(system, t, x).score(torch.zeros_like(x))

    def gathered_noise(self, t: Tensor, x: Tensor) -> Tensor:
        return self.guess.at(t).blur

    # The prior, which with a leg is that of the leg's end.

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        if self.prior is None:
            return normal_like(like, generator)
        return self.coordinates.states(sample_from(self.prior, like, draw_seed(generator)), None)

    def prior_log_prob(self, x: Tensor) -> Tensor:
        if self.prior is None:
            return normal_log_prob(x)
        rows = self.coordinates.interior(x)
        return summed_log_prob(self.prior, rows) - self.coordinates.log_slope(rows, x)
