"""Finds where steps must be short, as an ODE solver would, from the error of single steps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.solvers.accuracy.refining import MOST_STEPS
from divker_torch.solvers.accuracy.trial import Trial
from divker_torch.solvers.randomness import draw_evenly, generator_for, seeded
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.faults import fault_near
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.units import spread_of


@dataclass(frozen=True)
class FirstPass:
    longest: float
    wall_tolerance: float
    rows: int = 192  # beside the extreme ones
    # A step's error, over how far it moves the paths.
    typical_error: float = 0.02  # for all paths together; it leaves some percent in the score
    worst_error: float = 0.1  # for the worst path; it keeps those stable that are far rarer still
    no_move: float = 1e-4  # of the start's scale; noise that sets in as a power of t has no short enough step otherwise
    rounding: int = 8  # spacings of the numbers, which do not count as an error
    shortest: float = 1e-10  # of the whole time; a step that must be shorter has met a singularity
    # The usual limits of a step-size controller.
    shrink: float = 0.2
    grow: float = 2.0
    caution: float = 0.9

    def times(self, trial: Trial, extremes: Tensor, knots: list[float]) -> tuple[Tensor, np.ndarray]:
        """The times, and for each step the length that reflecting walls would allow."""
        generator = seeded(0)
        span = knots[-1] - knots[0]
        at_walls = []
        rows = torch.cat([draw_evenly(len(trial.x0), self.rows, generator), extremes])
        integrator = trial.integrator(self.longest, rows.repeat(2))
        x = trial.x0[rows]
        source = generator_for(x, generator)
        system = integrator.system.of_rows(torch.arange(len(x)))
        times = knots[:1]
        wanted = self.longest
        for knot in knots[1:]:
            while (left := knot - times[-1]) > 0:
                # Some short steps may be spent on a transient. After those the limit on their number is shared out.
                shortest = span * (self.shortest if len(times) < MOST_STEPS / 100 else 1 / MOST_STEPS)
                length = left / math.ceil(left / max(wanted, shortest) - 1e-6)
                t = x.new_full((), times[-1])
                dt = x.new_full((), length)
                both = x.repeat(2, 1)
                dB, first, second = trial.noise(integrator, both, dt, source)
                fine = integrator.free_step(t + dt / 2, dt / 2, integrator.free_step(t, dt / 2, both, first), second)
                excess = self._excess(system, x, integrator.free_step(t, dt, both, dB), fine)
                if excess <= 1 or (wanted <= shortest and all_finite(fine)):
                    times.append(knot if length > left * (1 - 1e-9) else times[-1] + length)
                    x = system.space.end_step(fine[: len(x)])
                    at_walls.append(self._wall_step(system, t + dt / 2, length, x))
                    trial.progress.expect(1)
                    trial.progress.tick()
                elif wanted <= shortest:
                    raise fault_near(integrator.system, t, dt, both, dB) or SimulationError(
                        f"Expected to reach t = {knots[-1]:g} in {MOST_STEPS:,} stable steps, but at t = "
                        f"{float(t):.6g} the paths blew up in steps of {length:.2g}. Try a shorter run or a dt= of "
                        "your own, and check that the drift holds the paths in."
                    )
                change = min(max(self.caution / max(excess, 1e-9) ** 0.5, self.shrink), self.grow)
                wanted = min(self.longest, max(length * change, wanted * (change >= 1)))
        return torch.tensor(times, dtype=torch.float64), np.array(at_walls)

    def _excess(self, system: FlatSDE, x: Tensor, coarse: Tensor, fine: Tensor) -> float:
        """The error of a step from x, over what is allowed."""
        eps = torch.finfo(x.dtype).eps
        spread = system.space.lengths(spread_of(fine[: self.rows], system.scale))
        gap = torch.add(*(coarse - fine).chunk(2)).abs() / 2
        miss = ((gap - self.rounding * eps * x.abs()).clamp(min=0) / spread).norm(dim=1)
        move = ((fine[: len(x)] - x) / spread).norm(dim=1)
        usual = move[: self.rows].square().mean().sqrt() + eps + self.no_move * (system.scale / spread).min()
        typical = miss[: self.rows].square().mean().sqrt() / usual / self.typical_error
        worst = (miss / (move + usual)).max() / self.worst_error
        return float(typical.maximum(worst).nan_to_num(math.inf, math.inf))

    def _wall_step(self, system: FlatSDE, t: Tensor, dt: float, x: Tensor) -> float:
        """Trial paths cannot show the error that walls leave, as most of it is in ν. It is about linear in dt."""
        tolerance = self.wall_tolerance
        error = system.space.step_error(system, t, x.new_full((), dt), x)
        if error > tolerance:
            dt *= tolerance / error
            error = system.space.step_error(system, t, x.new_full((), dt), x) or tolerance
        return dt * tolerance / error if error else math.inf
