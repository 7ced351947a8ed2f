"""Regression targets: ways to turn data rows into examples for the score network.

A target yields, for each training time, `(x, ν)` with `E[ν | x]` the score. From P rows it makes 2P examples
a time, where rows i and P + i form a pair; a minibatch keeps pairs together, so antithetic noise cancels.
`score0` is the score of the data at their rows x0, where that is known; only ν can start from it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.diffusion.processes.base import ForwardProcess, require_invertible
from divker_torch.diffusion.processes.underdamped import Underdamped
from divker_torch.diffusion.processes.ve import VE
from divker_torch.diffusion.processes.vp import VP
from divker_torch.diffusion.rowwise import Rowwise
from divker_torch.errors import DivkerError, check_choice
from divker_torch.scores.alpha.auto import Auto
from divker_torch.scores.alpha.fitted import FittedSchedule
from divker_torch.scores.alpha.schedules import Schedule, Started
from divker_torch.scores.call import Call
from divker_torch.scores.coercion import Alpha, as_schedule
from divker_torch.scores.estimator import ScoreEstimator
from divker_torch.scores.picking import picked
from divker_torch.scores.prepared import Prepared
from divker_torch.scores.simulation import integrate_on_grid, some_rows
from divker_torch.solvers.randomness import draw_seed, normal_like, seeded
from divker_torch.solvers.schemes import SCHEMES, Move
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.systems.calculus import Probe, push, random_signs
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect

Pairs = Iterator[tuple[Tensor, Tensor]]


class Draw(Protocol):
    def __call__(
        self, x0: Tensor, score0: Tensor | None, times: np.ndarray, paired: bool, generator: Any, /
    ) -> tuple[Tensor, Tensor]:
        """`(x, ν)` at the training times that `times[b, k]` numbers, as k blocks of B rows.

        If `paired`, as many blocks follow with the opposite noise.
        """


EXPLODED = 1e3  # the targets' mean square, which is about 1 in a sound run
_CPU_CHUNK, _DEVICE_CHUNK = 2**17, 2**23  # values in the start points of one chunk


class Examples(NamedTuple):
    """What the network is fitted to, in the terms of a `Preconditioner`. The first axes run over examples."""

    progress: Tensor
    input: Tensor
    target: Tensor
    extras: tuple[Tensor, ...] = ()
    codes: Tensor | None = None  # of the condition

    @staticmethod
    def join(parts: list["Examples"]) -> "Examples":
        if len(parts) == 1:
            return parts[0]
        progress, inputs, targets, extras, codes = zip(*parts, strict=True)
        joined = tuple(torch.cat(extra) for extra in zip(*extras, strict=True))
        given = None if codes[0] is None else torch.cat(codes)
        return Examples(torch.cat(progress), torch.cat(inputs), torch.cat(targets), joined, given)

    def select(self, rows: Tensor | int) -> "Examples":
        extras = tuple(extra[rows] for extra in self.extras)
        codes = None if self.codes is None else self.codes[rows]
        return Examples(self.progress[rows], self.input[rows], self.target[rows], extras, codes)


class Target(nn.Module, ABC):
    needs_no_paths = False  # then every example gets a data row of its own
    takes_rows_at_once = True  # whether `preconditioned` draws nothing, so that it may run under vmap

    def prepare(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> None:
        """Fit what needs fitting, once before training."""

    @abstractmethod
    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> Pairs: ...

    def chosen(
        self,
        process: ForwardProcess,
        x0: Tensor,
        rows: Tensor,
        generator: torch.Generator,
        score0: Tensor | None = None,
    ) -> Pairs:
        """At the n-th training time, those of the 2P that `rows[n]` numbers. Further rows are of the last time."""
        chunks = (
            (torch.cat([part, part + len(x0)]), lambda _, part=part: self.pairs(process, x0[part], generator))
            for part in torch.arange(len(x0)).split(_pairs_at_once(x0))
        )
        return zip(*picked(chunks, rows, x0), strict=True)

    def for_minibatches(self, process: ForwardProcess, x0: Tensor, score0: Tensor | None) -> Draw:
        """A function for batches of rows like these."""

        def draw(
            x0: Tensor, _: Tensor | None, times: np.ndarray, paired: bool, generator: Any
        ) -> tuple[Tensor, Tensor]:
            x, nu = map(torch.stack, zip(*self.pairs(process, x0, generator), strict=True))
            where = torch.from_numpy(times.T), torch.arange((1 + paired) * len(x0)).view(-1, 1, len(x0))
            return x[where].flatten(0, 2), nu[where].flatten(0, 2)

        return draw

    def examples(
        self,
        process: ForwardProcess,
        x0: Tensor,
        rows: Tensor,
        generator: torch.Generator,
        score0: Tensor | None = None,
    ) -> Iterator[Examples]:
        """What `chosen` gives, in the network's terms."""
        system = process.flat(x0)
        times = process.times().to(x0)
        pairs = self.chosen(process, x0, rows, generator, score0)
        for t, (x, nu) in zip(times, pairs, strict=False):
            yield (latest := self.preconditioned(process, system, t, x, nu, generator))
        if (leg := process.leg) is None:
            return
        for n, (angle, (ends, _)) in enumerate(zip(leg.training_angles().to(x0), pairs, strict=True)):
            ends = ends.chunk(2)[n % 2]  # each takes both z and −z, so the paths of a pair take turns
            z = normal_like(ends, generator)
            y, velocity = leg.noised(angle, ends.repeat(2, 1), torch.cat([z, -z]))
            extras = tuple(map(torch.zeros_like, latest.extras))
            yield Examples(leg.progress(angle).expand(len(y)), y, velocity, extras)

    def preconditioned(
        self,
        process: ForwardProcess,
        system: FlatSDE,
        t: Tensor,
        x: Tensor,
        nu: Tensor,
        generator: torch.Generator | None,
    ) -> Examples:
        frame = process.preconditioner(system, t, x)
        return Examples(frame.progress, frame.input, frame.output(nu))

    def loss(self, network: Callable[[Tensor], Tensor], batch: Examples) -> Tensor:
        # A plain square: clipping the targets, or a Huber loss, would move the minimiser off the score.
        return nn.functional.mse_loss(network(batch.input), batch.target)


class DivergenceKernel(Target):
    """The score samples ν along antithetic pairs of paths. A fitted α is fitted once, before training."""

    def __init__(
        self,
        alpha: Alpha = "auto",
        scheme: str = "auto",
        compile: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__()
        check_choice("scheme", scheme, (*SCHEMES, "auto"))
        self.alpha = as_schedule(alpha)
        self.scheme = scheme
        self.compile_mode = compile

    def prepare(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> None:
        if isinstance(self.alpha, FittedSchedule):
            self.alpha.in_noise_units = True
            self._sampled(process, x0, generator, score0, self.alpha)
            self.alpha.freeze()
        if isinstance(fitted := self.alpha, Auto) and process.learns_flow and not process.flat(x0).invertible:
            # The fit spends its matrix on all of ν. Across whatever the noise conserves, ν stays huge and no gain
            # helps, but the flow does not depend on that part.
            times = fitted.times[1:]
            with_matrix = self._mean_square(process, x0, generator, score0)
            self.alpha = fitted.with_rates(1 / times + 1 / times[-1])
            if not self._mean_square(process, x0, generator, score0) < with_matrix:
                self.alpha = fitted

    def _mean_square(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None
    ) -> float:
        system = process.flat(x0)
        pairs = self.pairs(process, x0, generator, score0)
        frames = zip(process.times().to(x0), pairs, strict=True)
        return sum(float(process.preconditioner(system, t, x).output(nu).square().mean()) for t, (x, nu) in frames)

    def schedule(self, has_scores: bool) -> Schedule:
        """α as training takes it."""
        alpha = self.alpha
        needs_no_help = has_scores or isinstance(alpha, Auto) or alpha.gain_only or alpha.inverse_time
        return alpha if needs_no_help else Started(alpha)

    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> Pairs:
        return zip(*self._sampled(process, x0, generator, score0), strict=True)

    def chosen(
        self,
        process: ForwardProcess,
        x0: Tensor,
        rows: Tensor,
        generator: torch.Generator,
        score0: Tensor | None = None,
    ) -> Pairs:
        call = self._call(process, x0, generator, score0)
        return zip(*integrate_on_grid(call, partial(some_rows, rows)), strict=True)

    def for_minibatches(self, process: ForwardProcess, x0: Tensor, score0: Tensor | None) -> Draw:
        call = self._call(process, x0, seeded(0), score0)
        settings = replace(call.settings, compile=CompilePolicy.for_minibatches(self.compile_mode), chunk_size=len(x0))
        prepared = integrate_on_grid(replace(call, settings=settings, antithetic=False), Prepared)

        def draw(
            x0: Tensor, score0: Tensor | None, times: np.ndarray, paired: bool, generator: Any
        ) -> tuple[Tensor, Tensor]:
            return prepared(*_started(process, x0, score0, generator), times, draw_seed(generator), paired)

        return draw

    def _sampled(
        self,
        process: ForwardProcess,
        x0: Tensor,
        generator: torch.Generator,
        score0: Tensor | None,
        alpha: Schedule | None = None,
    ) -> Any:
        estimator = self._estimator(process, x0, alpha or self.schedule(score0 is not None))
        x0, score0 = _started(process, x0, score0, generator)
        return estimator(x0, process.times(), score0, generator, grid=process.times(), antithetic=True)

    def _call(self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None) -> Call:
        estimator = self._estimator(process, x0, self.schedule(score0 is not None))
        x0, score0 = _started(process, x0, score0, generator)
        return estimator.checked_call(x0, process.times(), score0, generator, grid=process.times(), antithetic=True)

    def _estimator(self, process: ForwardProcess, x0: Tensor, alpha: Schedule) -> ScoreEstimator:
        scheme = "split" if self.scheme == "auto" and process.takes_split_steps else self.scheme
        # Only Euler steps need the process's corrections.
        sde = process.sde() if SCHEMES.get(scheme, Euler).order > 1 else process.chain()
        policy = CompilePolicy.for_training(self.compile_mode, x0.numel() * process.steps)
        return ScoreEstimator.for_training(sde, alpha, policy, scheme=scheme, chunk_size=2 * _pairs_at_once(x0))


def _started(
    process: ForwardProcess, x0: Tensor, score0: Tensor | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor | None]:
    """A row's own score is also a score sample for that row after a blur, and a far better one than the blur's."""
    x0, of_blur = process.started(x0, generator)
    return (x0, of_blur) if score0 is None else process.space.lifted(x0, score0)


def _pairs_at_once(x0: Tensor) -> int:
    """Some chunks, so that the later ones can stop early; but not so small that calling torch is the cost."""
    most = max(8, (_CPU_CHUNK if x0.device.type == "cpu" else _DEVICE_CHUNK) // x0.shape[1])
    return min(most, max(math.ceil(len(x0) / 3), most // 16))


class Denoising(Target):
    """The last step's kernel alone, `−Σ⁻ᵀΔB/dt`. If `antithetic`, each step is taken with ΔB and with −ΔB."""

    def __init__(self, antithetic: bool = False) -> None:
        super().__init__()
        self.antithetic = antithetic

    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> Pairs:
        system = FlatSDE.of(process.chain(), (x0.shape[1],))
        require_invertible(inspect(process.sde(), process.times()[0], x0, derivatives=0).system)
        x0 = process.started(x0, generator)[0]
        for t, dt, x, dB, _ in process.walk(x0 if self.antithetic else x0.repeat(2, 1), generator):
            x, dB = (x.repeat(2, 1), torch.cat([dB, -dB])) if self.antithetic else (x, dB)
            move = Move(system, t, dt, x, dB, system.scale, system.signs(x).expand_as(x))
            x_next, kernel = system.space.end_step_with_scores(
                system, t, Euler().advance(*move[:5]), Probe(move.signs, move.signs), Euler().kernel(move)
            )
            yield x_next, kernel


class ClosedForm(Target):
    """Ordinary denoising score matching, with antithetic noise; for linear processes only."""

    needs_no_paths = True

    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> Pairs:
        return self.chosen(process, x0, torch.arange(2 * len(x0)).expand(len(process.times()), -1), generator)

    def chosen(
        self,
        process: ForwardProcess,
        x0: Tensor,
        rows: Tensor,
        generator: torch.Generator,
        score0: Tensor | None = None,
    ) -> Pairs:
        for t, kept in zip(process.times().to(x0), rows.to(x0.device), strict=True):
            starts, which = (kept % len(x0)).unique(return_inverse=True)
            noise = normal_like(x0[starts], generator)[which] * torch.where(kept < len(x0), 1, -1)[:, None]
            yield _noised(process, t, x0[starts][which], noise)

    def for_minibatches(self, process: ForwardProcess, x0: Tensor, score0: Tensor | None) -> Draw:
        grid = process.times().to(x0)
        rowwise = Rowwise()

        def draw(
            x0: Tensor, _: Tensor | None, times: np.ndarray, paired: bool, generator: Any
        ) -> tuple[Tensor, Tensor]:
            t = grid[torch.from_numpy(times.T.flatten())]
            z = normal_like(x0.repeat(times.shape[1], 1), generator)
            z = torch.cat([z, -z]) if paired else z
            x, nu = rowwise(partial(_noised, process), t.repeat(1 + paired), x0.repeat(len(z) // len(x0), 1), z)
            return x, nu

        return draw


def _noised(process: ForwardProcess, t: Tensor, x0: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    if (pair := process.noised(t, x0, noise)) is None:
        raise DivkerError(
            f"Expected a linear process for target=closed_form, but got {type(process).__name__}. Try process=vp or "
            "process=ve, or another target."
        )
    return pair


def best_form(target: Target, process: ForwardProcess, has_scores: bool = False) -> Target:
    """Where both α and the scheme are left to us and the process is linear, the best ν needs no path.

    Whatever α is, the mean of ν given both ends of a path is the denoising target, which so has the least variance.
    A subclass may have changed the coefficients, so only these processes themselves count.
    """
    if has_scores:
        if not isinstance(target, DivergenceKernel):
            raise DivkerError(
                f"Expected ν as the target, since only it can start from the data's scores, but got "
                f"{type(target).__name__}. Try leaving out the target, or the scores."
            )
        return target
    open_choice = type(target) is DivergenceKernel and target.scheme == "auto" and type(target.alpha) is Auto
    return ClosedForm() if open_choice and type(process) in (VP, VE, Underdamped) else target


class Sliced(Target):
    """Sliced score matching, under the same weight as the other targets. It differentiates the network.

    For the output n, integration by parts turns `−n·Σᵀ∇log h` into `div(Σn) = n·div Σ + tr(Σ∇n)`. The first term
    joins the target; the second takes a probe, whose two sides are the examples' extras.
    """

    takes_rows_at_once = False

    def pairs(
        self, process: ForwardProcess, x0: Tensor, generator: torch.Generator, score0: Tensor | None = None
    ) -> Pairs:
        x0 = process.started(x0.repeat(2, 1), generator)[0]
        return ((x, torch.zeros_like(x)) for *_, x in process.walk(x0, generator))

    def preconditioned(
        self,
        process: ForwardProcess,
        system: FlatSDE,
        t: Tensor,
        x: Tensor,
        nu: Tensor,
        generator: torch.Generator | None,
    ) -> Examples:
        frame = process.preconditioner(system, t, x)
        z = random_signs(x, generator)

        def probed_sigma(y: Tensor) -> Tensor:
            return process.preconditioner(system, t, y).scaled(z)

        sides = (probed_sigma(x), push(lambda y: process.preconditioner(system, t, y).input, x, z))
        return Examples(frame.progress, frame.input, frame.output(nu) - push(probed_sigma, x, z), sides)

    def loss(self, network: Callable[[Tensor], Tensor], batch: Examples) -> Tensor:
        left, right = batch.extras
        with torch.inference_mode(False), torch.enable_grad():  # the held-out loss needs this derivative too
            x = batch.input.clone().requires_grad_()
            output = network(x)
            (pulled,) = torch.autograd.grad(output, x, left.clone(), create_graph=True)
        return nn.functional.mse_loss(output, batch.target) + 2 * (pulled * right).mean()
