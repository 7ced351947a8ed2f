"""The learned law of a given SDE: its score, density and bridges."""

import math
import os
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from divker_torch.devices import moved_like
from divker_torch.paths.grid import even_grid
from divker_torch.schemes.integrator import increments, walk
from divker_torch.paths.randomness import draw_evenly, seeded
from divker_torch.errors import DivkerError, SimulationError, check_count, check_number, notify
from divker_torch.fitted_state import FittedModule
from divker_torch.limits import MAX_OUTPUT_VALUES, check_limit
from divker_torch.models import checkpoint
from divker_torch.laws.bridges import BackwardChain, Bridges
from divker_torch.laws.density import LogDensity
from divker_torch.models.diffusion import run_network
from divker_torch.models.parts import describe
from divker_torch.laws.whitening import VIEWS, Moments, Whitening, inverted
from divker_torch.recursion.failures import fault_at
from divker_torch.systems.calculus import Probe, all_finite, basis, gradient
from divker_torch.systems.inspection import inspect
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.noise import Isotropic
from divker_torch.systems.sde import SDE, FlatSDE

# What training finds out about a law, beside its tensors.
FINDINGS = ("first", "by_noise", "rounds_floor", "error_bound", "failed", "step_error", "early_step_errors")

_ROWS, _DENSITIES_KEPT = 4096, 64
# A density is normalised on as many paths as this many coordinates × steps allow, which take about a second.
_FEWEST_PATHS, _MOST_PATHS, _DENSITY_WORK = 2**14, 2**17, 2**27
_LEAST_ESS, _FARTHEST = 0.25, 8.0  # of a bridge's weights; of its end beyond the paths, in standard deviations


class Law(FittedModule):
    """What `divker_torch.learn_law` returns: the law of the SDE's Euler chain at the times up to T.

    Attributes:
        times: the chain's.
        error_bound: on new paths, the mean square of `ν − score` over that of the score, averaged over time. Both are
            measured in the whitened norm: `|W Σᵀ·|` where an invertible noise Σ depends on x and `|W ·|` elsewhere,
            with W scaling the result by the paths' spread at that time. In that norm the score's relative squared
            error is at most this, and mostly far less. The plain norm can give rare states far more weight.
        failed: whether training failed. Then `score`, `log_prob` and `bridge` refuse to answer.
        step_error: the largest relative error of the chain's score against the SDE's, over all times up to T. Where
            the noise depends on x or is degenerate, the first few steps are crude whatever dt is; they are left out,
            and a call at such a time warns.
    """

    starts: Tensor  # the start point, or rows from the start
    table: Tensor  # the paths' moments at each time from the `first`
    witness: Tensor  # the coefficients at a few states, by which another SDE is told from this one

    def __init__(self, sde: SDE, network: nn.Module, T: float, dt: float, views: int = VIEWS) -> None:
        super().__init__()
        self.sde, self.network, self.views = sde, network, views
        self.T, self.dt = check_number("T", T, above=0), check_number("The step dt", dt, above=0)
        self.times = even_grid(0.0, torch.tensor([self.T], dtype=torch.float64), self.dt)
        self.first, self.by_noise = 0, False  # the number of steps after which there is a density; see `Whitening`
        self.rounds_floor = False  # see `inspect`
        self.error_bound = self.step_error = math.nan
        self.failed = False
        self.early_step_errors: list[tuple[float, float]] = []  # (up to which time, error), where that is large
        self.history: list[tuple[int, float]] = []
        self.expect("starts", "table", "witness")
        self._system: tuple[Any, FlatSDE] | None = None
        self._densities: dict[float, LogDensity] = {}

    @torch.no_grad()
    def score(self, t: float | Tensor, x: Tensor) -> Tensor:
        """`∇log hₜ(x)`, `(B, M)`. `t` is one time, or one for each row."""
        states = self.as_states(x)
        found = torch.empty_like(states)
        for time, rows in self._by_time(t, len(states)):
            found[rows] = self._score(time, states[rows])
        if not all_finite(found):
            raise DivkerError("Some rows of x lie where the SDE is not defined, or its noise vanishes. Leave them out.")
        return _like(found, x)

    @torch.no_grad()
    def log_prob(self, t: float | Tensor, x: Tensor) -> Tensor:
        """`log hₜ(x)`, `(B,)`. The first call at each time takes some seconds, to normalise the density there.

        It warns of rows near which new paths are too few to confirm the result, or contradict it.
        """
        states = self.as_states(x)
        found = states.new_empty(len(states))
        for time, rows in self._by_time(t, len(states)):
            if time not in self._densities:
                self._densities = dict(list(self._densities.items())[-_DENSITIES_KEPT:])
                work = states.shape[1] * math.ceil(time / self.dt + 1)
                paths = min(max(_DENSITY_WORK // work, _FEWEST_PATHS), _MOST_PATHS, 2**21 // min(states.shape[1], 128))
                self._densities[time] = LogDensity(partial(self._score, time), self.sample(paths, seeded(0), t=time))
            found[rows] = self._densities[time](states[rows])
        found = found.masked_fill(~self._inside(states), -math.inf)
        return _like(found, x)

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None, *, t: float | None = None) -> Tensor:
        """The states of `n` new paths at time t, by default T. They come from the SDE, not from the network."""
        end = self.T if t is None else check_number("t", t, least=0)
        if end > self.T * (1 + 1e-6):
            raise DivkerError(f"Expected a time from 0 to T = {self.T:g}, but got {t!r}. Try a law with a larger T.")
        times = torch.cat([self.times[self.times < end - 1e-9 * self.T], self.times.new_tensor([end])])
        return deque(self.walk(check_count("The number of samples", n), times, generator), maxlen=1)[0]

    @torch.no_grad()
    def bridge(self, end: Any, n: int = 1000, generator: torch.Generator | None = None) -> Bridges:
        """`n` weighted paths from the start point to `end`, `(M,)`, at time T, and the density of getting there."""
        self._refuse_if_failed()
        if len(self.starts) > 1:
            raise DivkerError(
                "A bridge joins two points, but this law starts from many, so its score says nothing of any one of "
                "them. Learn the law from the one start point that you mean."
            )
        n, target, system = check_count("The number of bridges", n, least=2), self.as_states(end, one=True), self.system
        check_limit(
            "The number of values returned", n * len(self.times) * target.numel(), MAX_OUTPUT_VALUES, "split the call"
        )
        if not self._inside(target):
            raise DivkerError(f"The end point {target[0].tolist()} is not inside the SDE's domain. Choose one that is.")
        raw, log_slope = target, 0.0
        if system.domain is not None:
            raw = system.domain.unfloored(target)
            log_slope = float(gradient(system.domain.inside, raw).log().sum())
        with differentiable_kernels(target.device):
            paths, log_weights = BackwardChain(system, self._guide, self.times, self.first, self.starts, generator)(
                raw, n
            )
            distance = float(self.whitening(self.T, target).u.norm()) - target.numel() ** 0.5
        if system.domain is not None:
            paths[1:] = system.domain.inside(paths[1:])
        paths[-1], log_weights = target, log_weights - log_slope
        ess = (1 / (n * log_weights.softmax(0).square().sum())).nan_to_num(0.0)
        error = ((1 / ess - 1).clamp(min=0) / (n - 1)).sqrt()
        if not (ess >= _LEAST_ESS and distance < _FARTHEST):
            error = error.new_tensor(math.inf)
            notify(
                f"These bridges cannot be trusted: their effective sample size is {float(ess):.1%}, and the end point "
                f"lies {max(distance, 0):.3g} standard deviations beyond the typical paths. The network knows too "
                "little of the way there. Choose a likelier end point or a longer T, or train for more steps."
            )
        log_density = log_weights.logsumexp(0) - math.log(n)
        return Bridges(
            paths, self.times.clone(), *(moved_like(part, paths) for part in (log_weights, ess, log_density, error))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `divker_torch.load(path, sde=sde)` opens. It holds no code."""
        checkpoint.save(path, self, self.description())

    def description(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the `state_dict`."""
        return {
            "law": {name: getattr(self, name) for name in ("T", "dt", "views", *FINDINGS)},
            "sde": describe(self.sde),
            "network": describe(self.network),
            "network_arguments": {"shape": [self.views * self.starts.shape[1]], "classes": 0},
            "history": torch.tensor(self.history, dtype=torch.float64).view(-1, 2),
        }

    # What training shares with the methods above.

    @property
    def system(self) -> FlatSDE:
        if self._system is None or self._system[0] != (self.starts.dtype, self.starts.device):
            dt = float(self.times[1])
            found = inspect(self.sde, self.times, self.starts, derivatives=0, dt=dt, rounds_floor=self.rounds_floor)
            self._system, self._densities = ((self.starts.dtype, self.starts.device), found.system), {}
        return self._system[1]

    def forget_densities(self) -> None:
        self._densities = {}

    def walk(self, n: int, times: Tensor, generator: torch.Generator | None) -> Iterator[Tensor]:
        """The states of n paths at each of the `times`."""
        system, source = self.system, seeded(0) if generator is None or generator.device.type != "cpu" else generator
        x = self.starts[draw_evenly(len(self.starts), n, torch.default_generator if generator is None else source)]
        yield x
        for t, after in zip(times, walk(system, times, x, increments(system, times, x, generator)), strict=False):
            if not all_finite(after):
                raise fault_at(system, t.to(x), x) or SimulationError(f"At t = {t:.6g} the paths blew up. Lower dt.")
            x = after
            yield x if system.domain is None else system.domain.inside(x)

    def coefficients_seen(self) -> Tensor:
        """What `witness` holds."""
        t, (centre, spread, *_) = self.times[len(self.times) // 2].to(self.table), self.table[-1]
        x = centre + spread * torch.arange(1.0, 5 * len(centre) + 1).sin().view(5, -1).to(centre) / 2
        return torch.cat([self.system.F(t, x), self.system.noise.variance(self.system.sigma(t, x))], 1).nan_to_num(0)

    def progress(self, t: Tensor) -> Tensor:
        """Time as the network sees it."""
        return ((t + self.dt) / (self.T + self.dt)).sqrt()

    def whitening(self, t: float, x: Tensor) -> Whitening:
        position = max(t / float(self.times[1]) - self.first, 0)
        n = min(int(position), len(self.table) - 2)
        moments = Moments.unpacked(inverted(torch.lerp(self.table[n], self.table[n + 1], position - n)))
        return Whitening(self.system, moments, self.by_noise, x.new_full((), t), x)

    def correction(self, network: nn.Module, progress: Tensor, views: Tensor) -> Tensor:
        """The whitened score less that of the Gaussian: the sum of what the network gives for each view."""
        M, dtype = self.starts.shape[1], next(network.parameters()).dtype
        seen = views[:, : self.views * M].to(dtype)
        output = run_network(network, seen.shape[1:], progress.to(dtype).expand(views.shape[0]), seen, None)
        return output.unflatten(1, (self.views, M)).sum(1).to(views.dtype)

    def _whitened_score(self, t: float, frame: Whitening) -> Tensor:
        progress = self.progress(frame.u.new_full((), t))
        return self.correction(self.network, progress, frame.input) - frame.u

    def _score(self, t: float, x: Tensor) -> Tensor:
        frames = (self.whitening(t, part) for part in x.split(_ROWS))
        return torch.cat([frame.covector(self._whitened_score(t, frame)) for frame in frames])

    def _guide(self, n: int, x: Tensor) -> Tensor:
        """`Σᵀ score + div Σ` for the step that ends after n steps."""
        system, t, begun = self.system, float(self.times[n]), self.times[n - 1].to(x)
        frame, sigma_of = self.whitening(t, x), partial(system.sigma, begun)
        score, sigma = frame.covector(self._whitened_score(t, frame)), sigma_of(x)
        q = system.noise.apply_transposed(sigma, score)
        if system.additive:
            return q
        # Zero, but with a slope: undoing a step is curved in b, so ∇Σ enters the guess's variance twice.
        q = q + system.noise.apply_transposed(sigma - sigma.detach(), score.detach())
        if system.noise.elementwise or isinstance(system.noise, Isotropic):
            return q + system.noise.divergences(sigma_of, x, Probe(x, x))
        return q + sum(system.noise.divergences(sigma_of, x.detach(), Probe(unit, unit)) for unit in basis(x))

    def _inside(self, x: Tensor) -> Tensor:
        low, high = self.sde.bounds or (torch.tensor(-math.inf), torch.tensor(math.inf))
        return ((x > low.to(x)) & (x < high.to(x))).all(1)

    def _refuse_if_failed(self) -> None:
        if self.failed:
            raise DivkerError(
                f"Expected a trained law, but its training failed: the error bound is {self.error_bound:.0%}, and new "
                "paths contradict its score. Try learn_law with more steps, a smaller dt or a shorter T. law.sample "
                "still works, as it needs no network."
            )

    def _by_time(self, t: float | Tensor, rows: int) -> Iterator[tuple[float, Tensor]]:
        self._refuse_if_failed()
        times, earliest = (
            torch.as_tensor(t.cpu() if isinstance(t, Tensor) else t, dtype=torch.float64),
            float(self.times[self.first]),
        )
        if (
            times.shape not in ((), (rows,))
            or not ((times >= earliest * (1 - 1e-6)) & (times <= self.T * (1 + 1e-6))).all()
        ):
            raise DivkerError(
                f"t must be one time, or one for each row, from {earliest:g} to {self.T:g}, but {t!r} came. For "
                "earlier times learn the law with a smaller dt, and for later ones with a larger T."
            )
        if early := [error for until, error in self.early_step_errors if times.min() < until]:
            notify(
                f"At t = {float(times.min()):g} the chain has taken so few steps that its score differs from the SDE's "
                f"by up to {early[0]:.0%}. Try a law with a smaller dt."
            )
        times = times.clamp(earliest, self.T).expand(rows)
        return ((float(time), (times == time).nonzero()[:, 0]) for time in times.unique())

    def as_states(self, x: Any, one: bool = False) -> Tensor:
        given = x if isinstance(x, Tensor) else torch.as_tensor(x, dtype=self.starts.dtype)
        states, M = moved_like(given.detach(), self.starts), self.starts.shape[1]
        shape, states = tuple(states.shape), states.reshape(1, -1) if one else states
        if states.ndim != 2 or states.shape[1] != M or not len(states) or not all_finite(states):
            expected = f"({M},)" if one else f"(B, {M})"
            raise DivkerError(f"Finite states of shape {expected} are expected, but shape {shape} or NaN came.")
        return states


def _like(result: Tensor, x: Any) -> Tensor:
    return moved_like(result, x) if isinstance(x, Tensor) and x.is_floating_point() else result
