"""The paper's rigorous discrete-time theorems, for `x' = f(x) + σ(x) b` with any smooth noise density."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from divker_torch.alpha import Gain
from divker_torch.alpha.least_squares import fit_gain
from divker_torch.alpha.schedules import Constant, Function
from divker_torch.devices import distribution_like
from divker_torch.paths.randomness import derive_seed, draw_seed, sample_from, seeded
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count
from divker_torch.estimator.coercion import InitialScore, as_initial_score, check_start
from divker_torch.estimator.estimator import ScoreSample
from divker_torch.limits import MAX_OUTPUT_VALUES, MAX_STEPS, check_limit
from divker_torch.recursion.failures import NoiseVanished
from divker_torch.recursion.formulas import carry_through_map, mix, spreading_of_map
from divker_torch.recursion.opening import TRIAL_PATHS, find_opening
from divker_torch.systems.calculus import all_finite, gradient, linearise, random_signs
from divker_torch.systems.inspection import inspect
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import FlatSDE

States = Iterator[tuple[int, tuple[Tensor, Tensor]]]  # (x, ν) after each number of steps

_PILOT_PATHS = 1024


class MapScoreEstimator(nn.Module):
    """Samples `(x, ν)` after some steps of a `RandomMap`, with `E[ν | x]` exactly the score.

    Args:
        system: the map.
        alpha: the kernel formula's weight on each step, from 0 (pure divergence) to 1 (the last step's kernel
            alone): a number, or a function `(n, xₙ) -> () or (B,)` of the step's end.
        formula: `"divergence-kernel"`, for invertible steps, at O(M³); or `"kernel"`, for additive noise and
            any f. The paper's β is then given by `1 − alpha(n) = βₙ₋₁/βₙ`.
        gain: in place of `alpha`, `ν' = carried + G r`: a constant `(M, K)`, or `(n, xₙ) -> (M, K) or (B, M, K)`.
            Noise that is not positive and invertible needs one, and by default gets one fitted on pilot paths.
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
        self.system, self.formula = system, formula
        self.alpha = Function(alpha) if callable(alpha) else Constant(alpha)
        self.gain = None if gain is None else Gain(gain)
        if not callable(alpha) and alpha > 1:
            raise DivkerError(f"For a map, alpha is a weight from 0 to 1, not a rate, but {alpha!r} came.")

    @torch.no_grad()
    def forward(
        self,
        x0: Tensor,
        steps: int | Sequence[int],
        score0: InitialScore = None,
        generator: torch.Generator | None = None,
    ) -> ScoreSample:
        """As `ScoreEstimator`, with numbers of steps for times. Without `score0` the weight gains 1/n."""
        check_start(x0)
        wanted = torch.as_tensor(steps)
        stops = [check_count("steps", stop, most=MAX_STEPS) for stop in wanted.reshape(-1).tolist()]
        if not stops or stops != sorted(set(stops)):
            raise DivkerError(f"steps must increase strictly, but {steps!r} came. Sort them and drop repeats.")
        check_limit("The number of values returned", 2 * len(stops) * x0.numel(), MAX_OUTPUT_VALUES, "split the call")
        with differentiable_kernels(x0.device):
            times, derivatives = torch.zeros(1), 1 + (self.formula != "kernel")
            flat = inspect(self.system.coefficients, times, x0, derivatives=derivatives).system
            if self.formula == "kernel" and (flat.gain_form or not flat.additive or self.gain is not None):
                raise DivkerError(
                    "formula='kernel' needs an invertible σ that ignores x. Use formula='divergence-kernel'."
                )
            start, seed = (x0.flatten(1), as_initial_score(score0, x0)), draw_seed(generator)
            try:
                if flat.gain_form or self.gain is not None:
                    raise NoiseVanished
                kept = [state for n, state in self._mixed(flat, *start, stops[-1], seed) if n in stops]
            except NoiseVanished:
                kept = [state for n, state in self._gained(flat, *start, stops, seed) if n in stops]
        return ScoreSample(*(torch.stack(side).view(*wanted.shape, *x0.shape) for side in zip(*kept, strict=True)))

    def _mixed(self, flat: FlatSDE, x: Tensor, nu0: Tensor | None, steps: int, seed: int) -> States:
        rows = self.alpha.coefficients(torch.arange(steps + 1.0, dtype=torch.float64)).to(x)
        nu, gains_inverse = nu0, False
        for n, (row, (b, score, _)) in enumerate(zip(rows, self._noise(flat, x, seed), strict=False)):
            t = x.new_full((), n)
            sigma = flat.sigma(t, x)
            if all_finite(sigma) and flat.noise.fault(sigma):
                raise NoiseVanished
            carried = kernel = flat.noise.solve_transposed(sigma, score)
            if nu is not None and self.formula == "kernel":
                carried = nu + kernel - linearise(partial(flat.F, t), x)[1](kernel)
            elif nu is not None:
                carried = _carried(flat, n, x, b, nu)
            x = _advance(flat, n, x, b)
            a = self.alpha(row, flat, t + 1, x)
            if n == 0:
                gains_inverse = nu0 is None and not bool((a >= 1).all())
            nu = mix(carried, kernel, a, x.new_full((), n / (n + 1) if gains_inverse else 1))
            yield n + 1, _checked(n, x, nu)

    def _gained(self, flat: FlatSDE, x: Tensor, nu: Tensor | None, stops: list[int], seed: int) -> States:
        """A fitted gain comes from pilot paths, below the others. Each half takes the other's start points."""
        (B, M), first = x.shape, 0
        folds = 1 if nu is None or B < 2 else 2
        fold = torch.arange(B, device=x.device) % folds
        if self.gain is None:
            picks = torch.randint(B // folds, (folds, _PILOT_PATHS + 32 * M), generator=seeded(seed))
            rows = torch.cat([torch.arange(B), (folds * picks + torch.arange(folds).flip(0)[:, None]).flatten()])
            x, nu = x[rows], nu[rows] if nu is not None and folds == 2 else None
        noise = self._noise(flat, x, seed)
        if nu is None:
            trial = x[torch.linspace(0, B - 1, TRIAL_PATHS).long()]
            opening = find_opening(_advance, flat, trial, (b for b, *_ in self._noise(flat, trial, 0)), stops[0])
            if opening is None:
                raise SimulationError(f"The paths blew up by step {stops[0]}. Check that f keeps them bounded.")
            (x, nu), first = opening(flat, x, noise), opening.last
            yield first, _checked(first - 1, x[:B], nu[:B])
        for n, (b, score, _) in zip(range(first, stops[-1]), noise, strict=False):
            t, carried = x.new_full((), n), _carried(flat, n, x, b, nu)
            r = score - flat.noise.apply_transposed(flat.sigma(t, x), carried)
            r, x = r - spreading_of_map(partial(_advance, flat, n), x, b), _advance(flat, n, x, b)
            if self.gain is None:
                left, innovations = (v[B:].view(1, folds, -1, v.shape[1]) for v in (carried, r))
                W = fit_gain(left, innovations, sceptical=False)
                by_fold = (r[:B] @ W)[fold, torch.arange(B)], (r[B:].view(folds, -1, r.shape[1]) @ W).flatten(0, 1)
                nu = carried + torch.cat(by_fold)
            else:
                nu = carried + self.gain.gain(t, flat, t + 1, x)(r)
            yield n + 1, _checked(n, x[:B], nu[:B])

    def _noise(self, flat: FlatSDE, x: Tensor, seed: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each step's b, its score, and a ±1 probe."""
        like = flat.unflatten(x) if flat.channels == x.shape[1] else x.new_empty(len(x), flat.channels)
        density = distribution_like(self.system.noise_density, x)
        for n in itertools.count():
            b = sample_from(density, like, derive_seed(seed, n))
            yield (
                b.flatten(1),
                gradient(density.log_prob, b).flatten(1),
                random_signs(b.flatten(1), seeded(seed, n, 1, device=x.device)),
            )


def _advance(flat: FlatSDE, n: int, x: Tensor, b: Tensor) -> Tensor:
    t = torch.full((), n, dtype=x.dtype, device=x.device)
    return flat.F(t, x) + flat.noise.apply(flat.sigma(t, x), b)


def _carried(flat: FlatSDE, n: int, x: Tensor, b: Tensor, nu: Tensor) -> Tensor:
    carried, sign = carry_through_map(lambda y: _advance(flat, n, y, b), x, nu)
    if sign.min() <= 0 <= sign.max():
        raise SimulationError(
            f"Step {n + 1} is not invertible: the determinant of its Jacobian vanishes or changes sign between "
            "paths, so the divergence formula fails. With additive noise use formula='kernel'; otherwise "
            "make σ vary less with x."
        )
    return carried


def _checked(n: int, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    if not all_finite(x, nu):
        raise SimulationError(
            f"On step {n + 1} the paths or ν blew up (|x| reached {float(x.abs().max()):.3g}). Check that "
            "f keeps the paths bounded, and raise alpha if it contracts."
        )
    return x, nu
