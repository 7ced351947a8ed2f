"""The pair (x, ν) as one Itô SDE in continuous time.

With `σₖ` the k-th column of Σ and `cₖ = ∇σₖᵀν + ∇div σₖ`:

    dν = [−∇Fᵀν − ∇div F − αν − ∇·α + Σₖ (∇σₖᵀcₖ + ½∇tr(∇σₖ∇σₖ))] dt − Σₖ cₖ dBᵏ − α Σ⁻ᵀ dB

For `Σ = σI` and a constant α this is the paper's first theorem. The term `∇·α` is there because α belongs
at a step's end, while an Itô solver evaluates it at the start. The sums over k take a ±1 probe ξ.

In the gain form the terms with α become `−G (dB + (Σᵀν + div σ) dt) − Σₖ (∇Gₖ) σₖ dt`.

`α = 1/t + c` is singular at the start, so then the state holds `μ = s ν`, with `s = t/T`, which is regular.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from divker_torch.scores.corrections import bounded_solve
from divker_torch.scores.step import Rate
from divker_torch.solvers.schemes import ExpandedEuler, Move
from divker_torch.solvers.schemes.expanded import drift_terms
from divker_torch.systems.calculus import Field, matvec, push, trace_over_basis
from divker_torch.systems.flat import FlatSDE


@dataclass(frozen=True)
class KernelEquation:
    """The coefficients of `cat([x, μ])` at one time and batch of states. Traces are exact if no signs are given."""

    system: FlatSDE
    schedule: Rate
    row: Tensor  # of the schedule's coefficients
    t: Tensor
    schedule_time: Tensor
    dt: Tensor  # the solver's step, over which a kink is smoothed, and by which α is capped; 0 if it is unknown
    x: Tensor
    mu: Tensor
    spread: Tensor  # of each coordinate
    s: Tensor | float = 1.0
    ds_dt: Tensor | float = 0.0
    signs: Tensor | None = None
    xi: Tensor | None = None
    kink_signs: Tensor | None = None

    def drift(self) -> Tensor:
        by_drift = self._traced(lambda z: drift_terms(self._move(z), self.mu, self.s))
        by_noise = trace_over_basis(self._ito_terms, self.increments) if self.xi is None else self._ito_terms(self.xi)
        return torch.cat([self.system.F(self.t, self.x), by_noise - by_drift - self._damping()], 1)

    def diffusion(self, v: Tensor) -> Tensor:
        """The noise matrix applied to the increments `v`."""
        d_mu = self._correction(v)
        if not self.system.additive:
            d_mu = d_mu - self._traced(lambda z: self._noise_terms(v, z, squared=False)[0])
        return torch.cat([self.system.noise.apply(self._sigma, v), d_mu], 1)

    @property
    def increments(self) -> Tensor:
        """Zeros in their shape."""
        return self.x.new_zeros(len(self.x), self.system.channels)

    # The terms with α, which the gain form replaces.

    def _damping(self) -> Tensor:
        return self._apply_schedule(self.x, self.mu)

    def _correction(self, v: Tensor) -> Tensor:
        kernel = -self.system.noise.solve_transposed(self._sigma, v)
        return self.s * self._apply_schedule(self.x, kernel) + self.ds_dt * kernel

    def _schedule_divergence(self, xi: Tensor) -> Tensor:
        return push(lambda y: self._apply_schedule(y, xi), self.x, xi)

    def _apply_schedule(self, x: Tensor, w: Tensor) -> Tensor:
        """`α w`, without any 1/t, and with `G Σᵀ` as a part of α."""
        system = self.system
        t = self.schedule_time
        by_rate = self._apply_rate(x, w)
        gain = self.schedule.gain(self.row, system, t, x)
        return by_rate if gain is None else by_rate + gain(system.noise.apply_transposed(system.sigma(t, x), w))

    # What both forms share.

    def _apply_rate(self, x: Tensor, w: Tensor) -> Tensor:
        alpha = self.schedule(self.row, self.system, self.schedule_time, x)
        return matvec(alpha, w) if alpha.ndim == 3 else alpha.clamp(max=1 / self.dt) * w

    @property
    def _sigma(self) -> Tensor:
        return self.system.sigma(self.t, self.x)

    def _move(self, signs: Tensor) -> Move:
        return Move(self.system, self.t, self.dt, self.x, self.increments, self.spread, signs, self.kink_signs)

    def _ito_terms(self, xi: Tensor) -> Tensor:
        def from_noise(z: Tensor) -> Tensor:
            c, pull = self._noise_terms(xi, z, squared=False)
            return pull(c) + c - self._noise_terms(xi, z, squared=True)[0]

        div_alpha = self.s * self._schedule_divergence(xi)
        return -div_alpha if self.system.additive else self._traced(from_noise) - div_alpha

    def _noise_terms(self, v: Tensor, z: Tensor, squared: bool) -> tuple[Tensor, Field]:
        sigma_of = partial(self.system.sigma, self.t)
        probe = self.system.probe(z, self.spread)
        return self.system.noise.divergence_terms(sigma_of, self.x, self.mu, v, probe, squared=squared, scale=self.s)

    def _traced(self, of_signs: Field) -> Tensor:
        return trace_over_basis(of_signs, self.x) if self.signs is None else of_signs(self.signs)


class GainEquation(KernelEquation):
    """The same in the gain form, for noise of any rank."""

    def _damping(self) -> Tensor:
        r = self.system.noise.apply_transposed(self._sigma, self.mu)
        if not self.system.additive:
            r = r + self._traced(lambda z: ExpandedEuler().log_det_slope(self._move(z)))
        return self._apply_schedule(self.x, r)

    def _correction(self, v: Tensor) -> Tensor:
        return -self._apply_schedule(self.x, v)

    def _schedule_divergence(self, xi: Tensor) -> Tensor:
        return push(lambda y: self._apply_schedule(y, xi), self.x, self.system.noise.apply(self._sigma, xi))

    def _apply_schedule(self, x: Tensor, w: Tensor) -> Tensor:
        """`G w`, with a bounded `α Σ⁻ᵀ` as a part of G."""
        t = self.schedule_time
        gain = self.schedule.gain(self.row, self.system, self.schedule_time, x)
        if self.schedule.gain_only and gain is not None:
            return gain(w)
        by_rate = self._apply_rate(x, bounded_solve(self.system, t - self.dt, self.dt, x, w))
        return by_rate if gain is None else by_rate + gain(w)
