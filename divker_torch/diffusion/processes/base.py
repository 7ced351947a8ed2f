"""What every forward process provides. States are flat, `(B, M)`, and in the model's scaled units."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.diffusion.preconditioning.flow import FlowPreconditioner
from divker_torch.diffusion.preconditioning.preconditioner import Preconditioner
from divker_torch.diffusion.processes.coordinates import Coordinates
from divker_torch.diffusion.processes.leg import GaussianLeg
from divker_torch.errors import DivkerError, check_count, check_number
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.formats.origin import Remembered
from divker_torch.limits import MAX_STEPS
from divker_torch.solvers.schemes import Integrator, Split
from divker_torch.solvers.schemes.integrator import Transition
from divker_torch.systems.calculus import constant, gradient, linearise, random_signs
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, Coefficient
from divker_torch.systems.spaces import Euclidean, StateSpace
from divker_torch.systems.symmetry import Symmetry
from divker_torch.systems.walls import near_walls

_CALIBRATION_VALUES, _FEWEST_CALIBRATION_ROWS = 2**15, 128  # they give the mean contraction to about a percent
_MOST_BLUR = 0.2  # in spreads; from there on a process's own times are dense enough for any detail
_TIMES_AN_OCTAVE = 0.15  # of blur, as a share of the process's steps: about as many as the last octaves have


class ForwardProcess(FittedModule, ABC, Remembered):
    """An SDE `dx = F dt + Σ dB` that carries the data to a known prior by the time T. Subclass it to make your own.

    A subclass gives `drift`, `diffusion`, `sample_prior` and `prior_log_prob`. The other methods only help the network
    along; their defaults suit a stationary process of about unit size that forgets at about unit rate. In all of them
    `t` is a time with no axis, and `x` is a batch of B flat, scaled states of M coordinates, `(B, M)`.

    Args:
        T: the final time. Training raises it, if the paths have not reached the prior by then.
        steps: the number of steps of a training path.
        power: the steps lie at `T (n / steps)^power`, so a power above 1 puts them closer together near the data.
            For data with fine detail, training adds more steps there.
    """

    on_cpu: tuple[str, ...] = ("refined_times", "longer_T")
    noise = "isotropic"
    space: StateSpace = Euclidean()
    takes_split_steps = False  # second-order steps of `sde`, and not Euler steps of `chain`
    may_lengthen = True  # whether T may be raised until the paths reach the prior
    learns_flow = False  # whether the network corrects the probability flow, and not the score
    symmetry = Symmetry()  # of the network, which what `fit` measures must keep; a model sets it
    log_spread: float | None = None  # for positive states: the spread that the data's logarithm is scaled to

    def __init__(self, T: float = 4.0, steps: int = 128, power: float = 2.5) -> None:
        super().__init__()
        self.T = check_number("process.T", T, above=0)
        self.steps = check_count("process.steps", steps, least=2, most=MAX_STEPS)
        self.power = check_number("process.power", power, least=1)
        self.coordinates = Coordinates()
        self.leg: GaussianLeg | None = None  # what lies between T and the prior
        self.state_shape: tuple[int, ...] = ()  # before it is flattened; a model sets it
        self.expect("midpoints", "damping", "refined_times", "longer_T")
        self._given_T = self.T

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift F at the time `t` and the states `x`, with shape `(B, M)`."""

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """The noise σ at the time `t` and the states `x`, shaped as the class attribute `noise` says; see `SDE`."""

    @abstractmethod
    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draws from the prior, with the shape, dtype and device of `like`, and the randomness of `generator`."""

    @abstractmethod
    def prior_log_prob(self, x: Tensor) -> Tensor:
        """The log-density of the prior at each row of `x`, with shape `(B,)`."""

    def fit(self, x: Tensor, generator: torch.Generator) -> None:
        """Store, in buffers, what the process takes from the training states `x`. It may draw from `generator`."""

    def look_at_sde(self, x: Tensor) -> None:
        """For the package's own use: what `fit` finds out about the coefficients, and a file does not hold."""

    def level(self, t: Tensor) -> Tensor:
        """The noise level at the time `t`: the standard deviation that a path has gathered, in units of σ."""
        return (-0.5 * torch.expm1(-2 * t)).sqrt()

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        """The states `x` at the time `t` as the network sees them, `(B, M)`: smooth, centred and of about unit size."""
        return x

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        """A first guess at the score at the time `t` and the states `x`, `(B, M)`, which the network corrects."""
        return gradient(self.prior_log_prob, x)

    def transition(self, t: Tensor) -> tuple[Tensor, Tensor] | None:
        """`(m, s)` if the state at the time `t`, given the start x₀, is `N(m x₀, s²)`; otherwise None."""
        return None

    def gathered_noise(self, t: Tensor, x: Tensor) -> Tensor | None:
        """For noise that cannot be divided by: how far it has blurred each coordinate of `x` by `t`, `(M,)`."""
        return None

    def noised(self, t: Tensor, x0: Tensor, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        """For a linear process: the states at `t` from `x0` under standard normal `noise`, and their score given x0."""
        if (transition := self.transition(t)) is None:
            return None
        return transition[0] * x0 + transition[1] * noise, -noise / transition[1]

    def denoised(self, system: FlatSDE, t: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """For the package's own use: a guess at the start of a path at `x`, by Tweedie's formula, and its variance."""
        if (transition := self.transition(t)) is not None:
            shrink, blur = transition
            return (x + blur**2 * score) / shrink, (blur / shrink) ** 2
        if (widths := self.gathered_noise(t, x)) is None:
            variance = system.noise.variance(system.sigma(t, x)) * self.level(t) ** 2
        else:
            variance = widths**2
        if not self.coordinates.by_column:
            variance = variance.mean(-1, keepdim=True)
        return x + variance * system.space.tangent(x, score), variance

    def step_drift(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        """The drift at `t` and `x` for a training step of length `dt`. A term of order dt may lower the error."""
        return self.drift(t, x)

    def sde(self) -> SDE:
        """The process as an `SDE`, for the estimator or a sampler."""
        return SDE(self.drift, self.diffusion, self.noise, domain=self.space)

    def flat(self, x: Tensor) -> FlatSDE:
        """The process as the solvers see it, on states like `x`."""
        return _flat(self.sde(), x)

    def times(self, steps: int | None = None) -> Tensor:
        """That many `steps` of float64 times, from the first training time up to T; by default the training times."""
        if not len(times := self.refined_times):
            return self.T * torch.linspace(1 / self.steps, 1, steps or self.steps, dtype=torch.float64) ** self.power
        logs = np.interp(np.linspace(0, len(times) - 1, steps or len(times)), range(len(times)), times.log())
        return torch.cat([torch.from_numpy(logs[:-1]).exp(), times[-1:]])

    @property
    def prior_time(self) -> float:
        """The time of the prior: T, or 2T if a Gaussian leg follows."""
        return self.T if self.leg is None else 2 * self.T

    def sampling_steps(self, usual: int) -> int:
        """For the package's own use: those of the default sampler, which on a plain process are the `usual`."""
        return usual

    def started(self, x0: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor | None]:
        """For the package's own use: where paths from the states `x0` start, and any score sample there."""
        return x0, None

    def has_its_own_sde(self) -> bool:
        """For the package's own use: whether the coefficients are those with which a loaded state was fitted."""
        return True

    @property
    def has_detail(self) -> bool:
        return len(self.refined_times) > 0

    def refine(self, finest: float, time_of: Callable[[Tensor], Tensor]) -> None:
        """For the package's own use: add training times, evenly in log t from the blur `finest` on.

        Blurs are in spreads, and `time_of` says when each is reached. The process must then be fitted anew.
        """
        first, last = time_of(torch.tensor([finest, _MOST_BLUR])).tolist()
        more = round(self.steps * _TIMES_AN_OCTAVE * math.log2(_MOST_BLUR / finest))
        first = min(first, self.T / self.steps**self.power)
        t = np.geomspace(first, self.T, 4096)
        count = self.steps * (t / self.T) ** (1 / self.power) + more * np.log(t / (t + last)) / math.log(last / first)
        self.refined_times = torch.from_numpy(np.interp(np.linspace(count[0], count[-1], self.steps + more), count, t))
        self.midpoints = self.damping = torch.zeros(0)

    def lengthen(self, factor: float) -> None:
        """For the package's own use: raise T. The process must then be fitted anew."""
        self.T *= factor
        self.longer_T = torch.tensor([self.T], dtype=torch.float64)
        self.midpoints = self.damping = torch.zeros(0)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        was_longer = len(self.longer_T)
        super()._load_from_state_dict(*args, **kwargs)
        self.T = float(self.longer_T) if len(self.longer_T) else self._given_T if was_longer else self.T

    def progress(self, t: Tensor) -> Tensor:
        """Time as the network sees it, `(t / T)^(1 / power)`."""
        return (t / self.T) ** (1 / self.power)

    def preconditioner(self, system: FlatSDE, t: Tensor, x: Tensor) -> Preconditioner | FlowPreconditioner:
        """For the package's own use: the network corrects the first guess, in units of the noise gathered so far."""
        seen = self.standardise(t, x)
        guess = self.reference_score(t, x)
        widths = self.gathered_noise(t, x)
        level = self.level(t) if widths is None else widths
        sigma = system.sigma(t, x)
        space = system.space
        weights = space.weights(x)
        if space.has_walls:
            # The score at a wall is known, and with any other the probability flow would cross it. So the network's
            # output is multiplied by a gate that closes there.
            width = level * system.noise.size(sigma) if widths is None else widths
            gate, at_walls = near_walls(system, t, x, space.walls(x), width)
            weights = gate.repeat(1, space.views) * (1 if weights is None else weights)
            guess = torch.lerp(at_walls, guess, gate)
        if weights is not None:  # they travel with the network's input
            seen = torch.cat([seen, weights], 1)
        progress = self.progress(t).expand(len(x))
        return Preconditioner(seen, progress, 1 / level, system.noise, sigma, by_noise=widths is None).around(guess)

    @torch.no_grad()
    def calibrate(self, x: Tensor, generator: torch.Generator) -> None:
        """Measure, on paths from the rows `x`, the mean rate of contraction λ that `chain` needs."""
        system = self.flat(x)
        rates = []
        times = torch.nn.functional.pad(self.times(), (1, 0))
        for t, dt, start, _, _ in self.walk(
            x[: max(_FEWEST_CALIBRATION_ROWS, _CALIBRATION_VALUES // x.shape[1])], generator
        ):
            z = random_signs(start, generator)
            rates.append(-(z * linearise(partial(system.F, t + dt / 2), start)[1](z)).mean())
        self.midpoints = ((times[:-1] + times[1:]) / 2).to(x)
        self.damping = 1 / (1 + torch.stack(rates).clamp(min=0) * times.diff().to(x) / 2)

    def chain(self) -> SDE:
        """The SDE whose Euler steps make the training paths: the process's own, until it is calibrated.

        Plain Euler steps overshoot, and the probability flow would add their error up, to a tenth of the data's
        scale. So the coefficients are taken at mid-step and divided by `1 + λ dt/2`. For a linear drift of one
        rate that is the trapezoidal rule, which keeps the equilibrium exactly.
        """
        if not len(self.damping):
            return self.sde()
        lengths = self.times().diff(prepend=torch.zeros(1)).tolist()
        dts = constant(tuple(lengths), self.damping.dtype, self.damping.device)

        def adjusted(coefficient: Coefficient, t: Tensor, x: Tensor) -> Tensor:
            step = torch.bucketize(t[None], self.midpoints[:-1])  # a scalar index would not compile
            return self.damping[step][0] * coefficient(self.midpoints[step][0], x, dts[step][0])

        drift = partial(adjusted, self.step_drift)
        diffusion = partial(adjusted, lambda t, x, _: self.diffusion(t, x))
        return SDE(drift, diffusion, self.noise, domain=self.space)

    def walk(self, x: Tensor, generator: torch.Generator | None) -> Iterator[Transition]:
        """The steps from the states `x` through the training times, each as `(t, dt, x, ΔB, x')`."""
        if self.takes_split_steps:
            integrator = Integrator(inspect(self.sde(), self.times(), x, derivatives=0).system, Split())
        else:
            integrator = Integrator(_flat(self.chain(), x))
        return integrator.simulate(torch.nn.functional.pad(self.times(), (1, 0)), x, generator)

    def endpoints(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """Where paths from the states `x` are at the time T."""
        return deque(self.walk(x, generator), maxlen=1)[0][-1]


def _flat(sde: SDE, x: Tensor) -> FlatSDE:
    system = FlatSDE.of(sde, (x.shape[1],))
    if sde.noise != "general":
        return system
    return replace(system, channels=system.sigma(x.new_zeros(()), x[:2]).shape[-1])


def normal_log_prob(x: Tensor, std: Tensor | float = 1.0) -> Tensor:
    """Of independent centred normals, summed over the last axis."""
    return (
        -0.5 * (x / std) ** 2 - (std.log() if isinstance(std, Tensor) else math.log(std)) - 0.5 * math.log(2 * math.pi)
    ).sum(-1)


def require_invertible(system: FlatSDE) -> FlatSDE:
    """For a process that has no `gathered_noise`."""
    if not system.invertible:
        raise DivkerError(
            "Expected a forward process with a positive σ, or a square and invertible noise matrix, but this one's "
            "is degenerate. Try passing it as a divker_torch.SDE, which may have any noise."
        )
    return system
