"""The paper's rigorous discrete-time theorems, for `x' = f(x) + σ(x) b` with any smooth noise density."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from divker_torch.devices import distribution_like
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count
from divker_torch.limits import MAX_STEPS
from divker_torch.scores.alpha.least_squares import fit_gain
from divker_torch.scores.alpha.schedules import Constant, Function, Gain
from divker_torch.scores.coercion import InitialScore, as_initial_score
from divker_torch.scores.corrections import NoiseVanished, check_invertible, next_nu
from divker_torch.scores.estimator import ScoreSample
from divker_torch.scores.first_steps import Draw
from divker_torch.scores.first_steps_search import TRIAL_PATHS, find_first_steps
from divker_torch.scores.step import Step
from divker_torch.solvers.grid import step_timings
from divker_torch.solvers.randomness import derive_seed, draw_seed, sample_from, seeded
from divker_torch.solvers.schemes import Integrator, Move
from divker_torch.solvers.schemes.base import Terms
from divker_torch.solvers.schemes.random_map import MapKernelStep, MapStep
from divker_torch.systems.calculus import all_finite, gradient, random_signs
from divker_torch.systems.inspection import inspect
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.kinks import Watch
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import check_states

States = Iterator[tuple[int, Tensor, Tensor]]  # a number of steps, and x and ν after them

_WATCH_EVERY = 16  # steps, if a coefficient may have a kink
_PILOT_PATHS, _PILOT_PATHS_A_COORDINATE = 1024, 32  # a fitted gain's sampling error adds M / paths to the variance


class MapScoreEstimator(nn.Module):
    """Estimates the score of a `RandomMap`, as `ScoreEstimator` does that of an SDE, but with no bias at all.

    Below, B is the number of paths, M that of a state's coordinates, and K that of the noise's.

    Args:
        system: the map.
        alpha: how much of the score sample ν each step renews, from 0 (the pure divergence formula) to 1 (the last
            step's kernel alone). It sets the variance of ν, and not its mean. A number, or a function
            `(n, x) -> () or (B,)` of the step's number and end.
        formula: `"divergence-kernel"`, for invertible steps, at O(M³); or `"kernel"`, for additive noise and
            any f. The paper's β is then given by `1 − alpha(n) = βₙ₋₁/βₙ`.
        gain: in place of `alpha`, a matrix as for `divker_torch.alpha.Gain`: a constant `(M, K)`, or a function
            `(n, x) -> (M, K) or (B, M, K)`. Noise that is not positive and invertible needs one, and by default gets
            one that is fitted on extra paths.
    """

    def __init__(
        self,
        system: RandomMap,
        alpha: float | Callable[[Tensor, Tensor], Tensor] = 0.5,
        *,
        formula: str = "divergence-kernel",
        gain: Callable[[Tensor, Tensor], Tensor] | Tensor | None = None,
    ) -> None:
        super().__init__()
        check_choice("formula", formula, ("divergence-kernel", "kernel"))
        self.system = system
        self.formula = formula
        self.alpha = Function(alpha) if callable(alpha) else Constant(alpha)
        self.gain = None if gain is None else Gain(gain)
        if not callable(alpha) and alpha > 1:
            raise DivkerError(f"Expected a map's alpha to be a weight from 0 to 1, but got {alpha!r}. Try rate · dt.")

    @torch.no_grad()
    def forward(
        self,
        x0: Tensor,
        steps: int | Sequence[int],
        score0: InitialScore = None,
        generator: torch.Generator | None = None,
    ) -> ScoreSample:
        """Run one path from each row of `x0`.

        Args:
            x0, generator: as for `ScoreEstimator`.
            steps: a number of steps, or increasing numbers.
            score0: as for `ScoreEstimator`. Without it, the weight on the n-th step gains 1/n.

        Returns:
            The states `x` and the score samples `nu`, each shaped as `x0`. Several numbers of steps add a leading axis.
        """
        wanted = torch.as_tensor(steps)
        kernel = self.formula == "kernel"
        stops = [check_count("steps", stop, most=MAX_STEPS) for stop in wanted.reshape(-1).tolist()]
        if not stops or stops != sorted(set(stops)):
            raise DivkerError(
                f"Expected steps to increase strictly, but got {steps!r}. Try sorting them, less repeats."
            )
        check_states(x0, returned=2 * len(stops))

        def collected(states: States) -> ScoreSample:
            watch = Watch(found.suspects)
            t = x0.new_zeros(())
            kept = []
            watch.check(system, t, x0.flatten(1))
            for n, x, nu in map(_checked, states):
                if n < stops[-1] and (n & (n - 1) == 0 or n % _WATCH_EVERY == 0):
                    watch.check(system, t + n, x)
                if n in stops:
                    kept.append((x, nu))
            return ScoreSample(*(torch.stack(side).view(*wanted.shape, *x0.shape) for side in zip(*kept, strict=True)))

        with differentiable_kernels(x0.device):
            found = inspect(self.system.coefficients, torch.zeros(1), x0, derivatives=1 if kernel else 2)
            system = found.system
            if kernel and not (system.invertible and system.additive and self.gain is None):
                raise DivkerError(
                    "Expected an invertible σ that ignores x, and no gain, for formula='kernel', but got another. Try "
                    "formula='divergence-kernel'."
                )
            noise_shape = system.event if system.channels == x0[0].numel() else (system.channels,)
            scheme = (MapKernelStep if kernel else MapStep)(
                distribution_like(self.system.noise_density, x0), noise_shape
            )
            start = Integrator(system, scheme), x0.flatten(1), as_initial_score(score0, x0), stops, draw_seed(generator)
            if system.invertible and self.gain is None:
                with suppress(NoiseVanished):
                    return collected(self._in_kernel_form(*start))
            return collected(self._in_gain_form(*start))

    def _in_kernel_form(
        self, integrator: Integrator, x: Tensor, nu: Tensor | None, stops: list[int], seed: int
    ) -> States:
        step = Step(integrator, self.alpha, divides_by_noise=True)
        times = torch.arange(stops[-1] + 1.0, dtype=torch.float64)
        rows = self.alpha.coefficients(times).to(x)
        timings = step_timings(times).to(x)
        for n, draw in zip(range(stops[-1]), _draws(integrator, x, seed), strict=False):
            move = _move(integrator, timings[n], x, draw)
            if all_finite(step.system.sigma(move.t, x)):
                check_invertible(step.system, move.t, x)
            if nu is None:  # nothing is carried, so the first step need not be invertible
                kernel = integrator.scheme.kernel(move)
                terms = Terms(integrator.step(*move[1:5]), kernel, kernel)
                renews = bool((self.alpha(rows[0], step.system, timings[0, 1], terms.x) >= 1).all())
                timings = step_timings(times, inverse_time=not renews).to(x)
            else:
                terms = step.terms(move, nu)
            x, nu = step.finish(timings[n], rows[n], terms)
            yield n + 1, x, nu

    def _in_gain_form(
        self, integrator: Integrator, x: Tensor, nu: Tensor | None, stops: list[int], seed: int
    ) -> States:
        """A fitted gain comes from pilot paths, below the others. Each half takes the other's start points."""
        B, M = x.shape
        first = 0
        folds = 1 if nu is None or len(x) < 2 else 2
        if self.gain is None:
            picks = torch.randint(
                B // folds, (folds, _PILOT_PATHS + _PILOT_PATHS_A_COORDINATE * M), generator=seeded(seed)
            )
            rows = torch.cat([torch.arange(B), (folds * picks + torch.arange(folds).flip(0)[:, None]).flatten()])
            x = x[rows]
            nu = nu[rows] if nu is not None and folds == 2 else None
        draws = _draws(integrator, x, seed)
        timings = step_timings(torch.arange(stops[-1] + 1.0)).to(x)
        if nu is None:
            trial = x[torch.linspace(0, B - 1, TRIAL_PATHS).long()]
            first_steps = find_first_steps(integrator, timings[: stops[0]], trial, _draws(integrator, trial, 0))
            x, nu = first_steps(x, draws)
            first = first_steps.last
            yield first, x[:B], nu[:B]
        for n, draw in zip(range(first, stops[-1]), draws, strict=False):
            move = _move(integrator, timings[n], x, draw)
            _, t_next, dt, keep = timings[n]
            terms = integrator.scheme.terms(move, nu, divides_by_noise=False)
            assert terms.r is not None
            if self.gain is None:
                gained = _under_fitted_gain(terms.carried, terms.r, B, folds)
            else:
                gained = self.gain.gain(dt, integrator.system, t_next, terms.x)(terms.r)
            x = terms.x
            nu = next_nu(terms, torch.zeros_like(dt), gained, dt, keep)
            yield n + 1, x[:B], nu[:B]


def _under_fitted_gain(carried: Tensor, r: Tensor, B: int, folds: int) -> Tensor:
    """`G r` for all rows, with G fitted on those below the first B."""
    pilot_carried, pilot_r = (part[B:].view(1, folds, -1, part.shape[1]) for part in (carried, r))
    G = fit_gain(pilot_carried, pilot_r, shrink=False)
    rows = torch.arange(B, device=r.device)
    return torch.cat([(r[:B] @ G)[rows % folds, rows], (pilot_r[0] @ G).flatten(0, 1)])


def _draws(integrator: Integrator, x: Tensor, seed: int) -> Iterator[Draw]:
    scheme = integrator.scheme
    assert isinstance(scheme, MapStep)
    for n in itertools.count():
        b = sample_from(scheme.density, x.new_empty(len(x), *scheme.shape), derive_seed(seed, n))
        signs = random_signs(b.flatten(1), seeded(seed, n, 1, device=x.device))
        yield Draw(b.flatten(1), gradient(scheme.density.log_prob, b).flatten(1), signs)


def _move(integrator: Integrator, timing: Tensor, x: Tensor, draw: Draw) -> Move:
    return Move(integrator.system, timing[0], timing[2], x, draw.b, integrator.system.scale, draw.signs)


def _checked(state: tuple[int, Tensor, Tensor]) -> tuple[int, Tensor, Tensor]:
    n, x, nu = state
    if not all_finite(x, nu):
        raise SimulationError(
            f"Expected finite paths, but on step {n} the paths or ν blew up (|x| reached {float(x.abs().max()):.3g}). "
            "Try an f that keeps the paths bounded, or a larger alpha if it contracts."
        )
    return state
