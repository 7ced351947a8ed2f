"""Regression targets: ways to turn data rows into examples for the score network.

A target yields, for each training time, `(x, ν)` with `E[ν | x]` the score. From P rows it makes 2P examples
a time, where rows i and P + i form a pair; a minibatch keeps pairs together, so antithetic noise cancels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from divker_torch.alpha.fitted import FittedSchedule
from divker_torch.engine.randomness import normal_like
from divker_torch.errors import DivkerError
from divker_torch.estimator.coercion import Alpha, as_schedule
from divker_torch.estimator.estimator import ScoreEstimator
from divker_torch.models.frame import Frame
from divker_torch.processes.base import ForwardProcess
from divker_torch.recursion.formulas import kernel_term
from divker_torch.systems.calculus import push, random_signs
from divker_torch.systems.sde import FlatSDE

Pairs = Iterator[tuple[Tensor, Tensor]]


class Examples(NamedTuple):
    """What the network is fitted to, in the terms of `Frame`. Each tensor's first axis runs over examples."""

    progress: Tensor
    input: Tensor
    target: Tensor
    extras: tuple[Tensor, ...] = ()
    label: Tensor | None = None

    @staticmethod
    def join(parts: list["Examples"], axis: int = 0) -> "Examples":
        if len(parts) == 1:
            return parts[0]
        progress, inputs, targets, extras, labels = zip(*parts, strict=True)
        joined = tuple(torch.cat(extra, axis) for extra in zip(*extras, strict=True))
        label = None if labels[0] is None else torch.cat(labels, axis)
        return Examples(torch.cat(progress, axis), torch.cat(inputs, axis), torch.cat(targets, axis), joined, label)

    def select(self, rows: Tensor | int) -> "Examples":
        extras, label = tuple(extra[rows] for extra in self.extras), None if self.label is None else self.label[rows]
        return Examples(self.progress[rows], self.input[rows], self.target[rows], extras, label)


class Target(nn.Module, ABC):
    def prepare(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> None:
        """Fit what needs fitting, once before training."""

    @abstractmethod
    def pairs(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> Pairs: ...

    def examples(
        self, process: ForwardProcess, x0: Tensor, rows: Tensor, generator: torch.Generator
    ) -> Iterator[Examples]:
        """At the n-th training time, those of its 2P examples that `rows[n]` numbers."""
        system, times = process.flat(x0), process.times().to(x0)
        for t, kept, (x, nu) in zip(times, rows, self.pairs(process, x0, generator), strict=True):
            yield self.framed(process, system, t, x[kept], nu[kept], generator)

    def framed(
        self, process: ForwardProcess, system: FlatSDE, t: Tensor, x: Tensor, nu: Tensor, generator: torch.Generator
    ) -> Examples:
        frame = Frame(process, system, t, x)
        return Examples(frame.progress, frame.input, frame.output(nu))

    def loss(self, network: Callable[[Tensor], Tensor], batch: Examples) -> Tensor:
        # A plain square: clipping the targets, or a Huber loss, would move the minimiser off the score.
        return nn.functional.mse_loss(network(batch.input), batch.target)


class DivergenceKernel(Target):
    """The covector ν along antithetic pairs of paths. A fitted α is fitted once, before training."""

    def __init__(
        self,
        alpha: Alpha = "auto",
        scheme: Literal["expanded", "exact"] = "expanded",
        compile: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__()
        self.alpha, self.scheme, self.compile_mode = as_schedule(alpha), scheme, compile

    def prepare(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> None:
        self.pairs(process, x0, generator)
        if isinstance(self.alpha, FittedSchedule):
            self.alpha.freeze()

    def pairs(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> Pairs:
        estimator = ScoreEstimator(process.chain(), self.alpha, compile=self.compile_mode, scheme=self.scheme)
        times = process.times()
        return zip(*estimator(x0, times, generator=generator, grid=times, antithetic=True), strict=True)


class Denoising(Target):
    """The last step's kernel alone, `−Σ⁻ᵀΔB/dt`. If `antithetic`, each step is taken with ΔB and with −ΔB."""

    def __init__(self, antithetic: bool = False) -> None:
        super().__init__()
        self.antithetic = antithetic

    def pairs(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> Pairs:
        system = FlatSDE(process.chain(), (x0.shape[1],))
        for t, dt, x, dB, x_next in process.walk(x0 if self.antithetic else x0.repeat(2, 1), generator):
            kernel = kernel_term(system, t, dt, x, dB)
            if self.antithetic:
                mirrored = x_next - 2 * system.noise.apply(system.sigma(t, x), dB)
                x_next, kernel = torch.cat([x_next, mirrored]), torch.cat([kernel, -kernel])
            yield x_next, kernel


class ClosedForm(Target):
    """Ordinary denoising score matching, with antithetic noise; for linear processes only."""

    def pairs(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> Pairs:
        for t in process.times().to(x0):
            if (transition := process.transition(t)) is None:
                raise DivkerError(
                    f"target=closed_form needs a linear process, but {type(process).__name__} is not one. "
                    "Use process=vp or process=ve, or another target."
                )
            (shrink, std), noise = transition, normal_like(x0, generator)
            noise = torch.cat([noise, -noise])
            yield shrink * x0.repeat(2, 1) + std * noise, -noise / std


class Sliced(Target):
    """Sliced score matching, under the same weight as the other targets. It differentiates the network.

    For the output n, integration by parts turns `−n·Σᵀ∇log h` into `div(Σn) = n·div Σ + tr(Σ∇n)`. The first term
    joins the target; the second takes a probe, whose two sides are the examples' extras.
    """

    def pairs(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator) -> Pairs:
        return ((x, torch.zeros_like(x)) for *_, x in process.walk(x0.repeat(2, 1), generator))

    def framed(
        self, process: ForwardProcess, system: FlatSDE, t: Tensor, x: Tensor, nu: Tensor, generator: torch.Generator
    ) -> Examples:
        frame, z = Frame(process, system, t, x), random_signs(x, generator)

        def probed_sigma(y: Tensor) -> Tensor:
            return frame.level * system.noise.apply_transposed(system.sigma(t, y), z)

        sides = (probed_sigma(x), push(partial(process.standardise, t), x, z))
        return Examples(frame.progress, frame.input, frame.output(nu) - push(probed_sigma, x, z), sides)

    def loss(self, network: Callable[[Tensor], Tensor], batch: Examples) -> Tensor:
        left, right = batch.extras
        with torch.inference_mode(False), torch.enable_grad():  # the held-out loss needs this derivative too
            x = batch.input.clone().requires_grad_()
            output = network(x)
            (pulled,) = torch.autograd.grad(output, x, left.clone(), create_graph=True)
        return nn.functional.mse_loss(output, batch.target) + 2 * (pulled * right).mean()
