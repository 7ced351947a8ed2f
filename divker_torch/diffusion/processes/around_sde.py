"""What the processes that wrap a user's SDE share."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import distribution_like
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, check_sde
from divker_torch.systems.spaces import Euclidean
from divker_torch.systems.units import fixed_normals, jitter

_HORIZON = {"T": float, "steps": int, "power": float}


class AroundSDE(ForwardProcess):
    """A process that takes its noise, or both its coefficients, from an `SDE`."""

    on_cpu = (*ForwardProcess.on_cpu, "horizon")
    may_lengthen = False
    sees_flat_states = False

    _rounded = 1e-5  # relative; a T that a migration has worked out has six digits
    _trials = 16  # made-up states, on which one SDE is told from another
    _trial_times = 16
    _trial_blur = 1e-3  # so that no made-up state is a row of the data
    _same = 1e-4  # relative; it leaves room for float32's rounding on another machine

    def __init__(self, sde: SDE, T: float, steps: int, power: float) -> None:
        super().__init__(T, steps, power)
        self.given = check_sde(sde)
        self.noise = sde.noise
        self.space = sde.space.flattened()
        self.prior: Distribution | None = None
        self._system: FlatSDE | None = None
        self.expect("horizon", "trial_states", "trial_values")

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self._given(x).sigma(t, x)

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        self.look_at_sde(x)

    def look_at_sde(self, x: Tensor) -> None:
        shaped = self.coordinates.interior(x).view(-1, *self.event(x))
        self._system = inspect(self.given, self.times()[0], shaped, derivatives=0, space=Euclidean()).system

    def event(self, x: Tensor) -> tuple[int, ...]:
        """The shape in which the SDE sees one of the flat states x."""
        return (x.shape[1],) if self.sees_flat_states or len(self.state_shape) < 2 else self.state_shape

    def note_settings(self, x: Tensor) -> None:
        """A file cannot describe an SDE. So keep T, and the coefficients at made-up states about as wide as x."""
        self.horizon = torch.tensor([self.T, self.steps, self.power], dtype=torch.float64)
        spread = x.std(0) + self._trial_blur * x.std(0).mean()
        wide = x.mean(0) + spread * fixed_normals(x.new_empty(self._trials, x.shape[1]))
        self.trial_states = self.space.end_step(wide)
        self.trial_values = self._trial_values()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        for (name, kind), value in zip(_HORIZON.items(), self.horizon.tolist(), strict=False):
            if not math.isclose(getattr(self, name), value, rel_tol=self._rounded):
                setattr(self, name, kind(value))

    def has_its_own_sde(self) -> bool:
        if not len(self.trial_states):
            return True
        found = self._trial_values()
        saved = self.trial_values
        if found.shape != saved.shape:
            return False
        size = saved.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        size = size + self._same * size.amax(0)  # at one time, terms may cancel
        return bool((((found - saved).abs() <= self._same * size) | ~(found.isfinite() | saved.isfinite())).all())

    def _trial_values(self) -> Tensor:
        """`(times, states, ·)`: the drift, D times fixed signs, and the log-density of any prior that was given."""
        x = self.trial_states
        values = []
        system = self.flat(x)
        of_prior = [] if self.prior is None else [self.prior_log_prob(x)[:, None]]
        for t in self.times(self._trial_times).to(x):
            pull = system.noise.apply_D(system.sigma(t, x), jitter(x).sign())
            values.append(torch.cat([system.F(t, x), pull, *of_prior], 1))
        return torch.stack(values)

    def _given(self, x: Tensor) -> FlatSDE:
        """Its coefficients as they are written. The process's own `sde` adds the state space."""
        return self._system or FlatSDE.of(self.given, self.event(x), space=Euclidean())


def summed_log_prob(distribution: Distribution, x: Tensor) -> Tensor:
    log_prob: Tensor = distribution_like(distribution, x).log_prob(x)
    return log_prob.reshape(len(x), -1).sum(1)
