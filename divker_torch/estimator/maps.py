"""The paper's rigorous discrete-time theorems, for `x' = f(x) + σ(x) b` with any smooth noise density."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from divker_torch.alpha.schedules import Constant, Function
from divker_torch.engine.randomness import draw_seed, sample_from
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count
from divker_torch.estimator.coercion import InitialScore, as_initial_score, check_start
from divker_torch.estimator.estimator import ScoreSample
from divker_torch.limits import MAX_OUTPUT_VALUES, MAX_STEPS, check_limit
from divker_torch.recursion.formulas import carry_through_map, mix
from divker_torch.systems.calculus import all_finite, gradient, linearise
from divker_torch.systems.inspection import differentiable_kernels, inspect
from divker_torch.systems.maps import RandomMap
from divker_torch.systems.sde import FlatSDE


class MapScoreEstimator(nn.Module):
    """Samples `(x, ν)` after some steps of a `RandomMap`, with `E[ν | x]` exactly the score.

    Args:
        system: the map.
        alpha: the kernel formula's weight on each step, from 0 (pure divergence) to 1 (the last step's kernel
            alone): a number, or a function `(n, xₙ) -> () or (B,)` of the step's end.
        formula: `"divergence-kernel"`, for invertible steps, at O(M³); or `"kernel"`, for additive noise and
            any f. The paper's β is then given by `1 − alpha(n) = βₙ₋₁/βₙ`.
    """

    def __init__(
        self,
        system: RandomMap,
        alpha: float | Callable[[Tensor, Tensor], Tensor] = 0.5,
        *,
        formula: str = "divergence-kernel",
    ) -> None:
        super().__init__()
        check_choice("formula", formula, ("divergence-kernel", "kernel"))
        self.system, self.formula = system, formula
        self.alpha = Function(alpha) if callable(alpha) else Constant(alpha)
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
            found = inspect(self.system.coefficients, x0.new_zeros(()), x0, derivatives=1 + (self.formula != "kernel"))
            if self.formula == "kernel" and not found.system.additive:
                raise DivkerError("formula='kernel' needs a σ that ignores x. Use formula='divergence-kernel'.")
            nu0 = as_initial_score(score0, x0)
            x, nu = x0.flatten(1), torch.zeros_like(x0).flatten(1) if nu0 is None else nu0
            rows = self.alpha.coefficients(torch.arange(stops[-1] + 1.0, dtype=torch.float64)).to(x)
            kept, gains_inverse = [], False
            for n, row in enumerate(rows):
                x, carried, kernel = self._branches(found.system, n, x, nu, generator, erased=nu0 is None and n == 0)
                a = self.alpha(row, found.system, x.new_tensor(n + 1), x)
                if n == 0:
                    gains_inverse = nu0 is None and not bool((a >= 1).all())
                nu = mix(carried, kernel, a, x.new_tensor(n / (n + 1) if gains_inverse else 1))
                if not all_finite(x, nu):
                    raise SimulationError(
                        f"On step {n + 1} the paths or ν blew up (|x| reached {float(x.abs().max()):.3g}). Check that "
                        "f keeps the paths bounded, and raise alpha if it contracts."
                    )
                if n + 1 in stops:
                    kept.append((x, nu))
        return ScoreSample(*(torch.stack(side).view(*wanted.shape, *x0.shape) for side in zip(*kept, strict=True)))

    def _branches(
        self, flat: FlatSDE, n: int, x: Tensor, nu: Tensor, generator: torch.Generator | None, erased: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        t = x.new_tensor(n)
        sigma = flat.sigma(t, x)
        if all_finite(sigma) and (fault := flat.noise.fault(sigma)):
            raise SimulationError(f"On step {n + 1}, {fault}.")
        b = sample_from(self.system.noise_density, flat.unflatten(x), draw_seed(generator))
        kernel = flat.noise.solve_transposed(sigma, gradient(self.system.noise_density.log_prob, b).flatten(1))

        def g(y: Tensor) -> Tensor:
            return flat.F(t, y) + flat.noise.apply(flat.sigma(t, y), b.flatten(1))

        if erased:
            return g(x), kernel, kernel
        if self.formula == "kernel":
            return g(x), nu + kernel - linearise(partial(flat.F, t), x)[1](kernel), kernel
        carried, sign = carry_through_map(g, x, nu)
        if sign.min() <= 0 <= sign.max():
            raise SimulationError(
                f"Step {n + 1} is not invertible: the determinant of its Jacobian vanishes or changes sign between "
                "paths, so the divergence formula fails. With additive noise use formula='kernel'; otherwise "
                "make σ vary less with x."
            )
        return g(x), carried, kernel
