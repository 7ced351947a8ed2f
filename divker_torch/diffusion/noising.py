"""Noises a minibatch: each row goes to a training time of its own."""

import copy
import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.rowwise import Rowwise, at_once
from divker_torch.diffusion.survey import TRIAL_PATHS, Survey
from divker_torch.diffusion.targets import DivergenceKernel, Examples, Target, best_form
from divker_torch.scores.coercion import Alpha
from divker_torch.solvers.randomness import draw_seed, normal_like, seeded


class Noised(NamedTuple):
    """Noisy states with their times and score samples.

    Attributes:
        t: the times, `(B,)`.
        x: the states at those times, `(B, *shape)`.
        nu: score samples, shaped as x. Their mean given t and x is the score there.
    """

    t: Tensor
    x: Tensor
    nu: Tensor


class Noiser:
    """For flat states like x, with or without their `scores`. The `target` must have been prepared for those."""

    def __init__(self, process: ForwardProcess, target: Target, x: Tensor, scores: Tensor | None) -> None:
        self.process = process
        self.target = target
        self.draw = target.for_minibatches(process, x, scores)
        self.system = process.flat(x)
        self.rowwise = Rowwise(target.takes_rows_at_once)
        times = process.times()
        leg = process.leg
        angles = times[:0] if leg is None else leg.training_angles()
        self.steps = len(times)
        # For each noise level: the SDE's steps, and then the leg's.
        self.times = torch.cat([times, angles if leg is None else leg.time(angles, process.T)]).to(x)
        self.angles = torch.cat([torch.zeros_like(times), angles]).to(x)

    def noised(self, x0: Tensor, score0: Tensor | None, per_row: int, generator: torch.Generator | None) -> Noised:
        levels, on_leg, x, nu = self._up_to_T(x0, score0, per_row, False, generator)
        if (leg := self.process.leg) is not None:
            angle = self.angles[levels[on_leg], None]
            z = normal_like(x[on_leg], generator)
            x[on_leg] = leg.unwhiten(leg.whiten(x[on_leg]) * angle.cos() + z * angle.sin())
            nu[on_leg] = leg.unwhiten_score(-z / angle.sin())
        return Noised(self.times[levels], x, nu)

    def examples(
        self, x0: Tensor, score0: Tensor | None, per_row: int, paired: bool, generator: torch.Generator | None
    ) -> tuple[Tensor, Examples]:
        """The times, and what `noised` gives in the network's terms. If `paired`, its antithetic twins follow."""
        levels, on_leg, x, nu = self._up_to_T(x0, score0, per_row, paired, generator)

        def preconditioned(t: Tensor, x: Tensor, nu: Tensor) -> tuple[Tensor, ...]:
            found = self.target.preconditioned(self.process, self.system, t, x, nu, generator)
            return found.progress, found.input, found.target, *found.extras

        parts = self.rowwise(preconditioned, self.times[levels.clamp(max=self.steps - 1)], x, nu)
        if (leg := self.process.leg) is not None and len(on_leg):
            angle = self.angles[levels[on_leg]]
            ends = x[on_leg[: len(on_leg) // (1 + paired)]]
            z = normal_like(ends, generator)
            y, velocity = at_once(leg.noised, angle, ends.repeat(1 + paired, 1), torch.cat([z, -z]) if paired else z)
            own = leg.progress(angle), y, velocity, *(torch.zeros_like(y) for _ in parts[3:])
            parts = [part.index_copy(0, on_leg, new) for part, new in zip(parts, own, strict=True)]
        return self.times[levels], Examples(parts[0], parts[1], parts[2], tuple(parts[3:]))

    def _up_to_T(
        self, x0: Tensor, score0: Tensor | None, per_row: int, paired: bool, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The noise levels, the numbers of the rows that go on along the leg, and x and ν as far as the SDE goes."""
        count = per_row * len(x0)
        source = np.random.default_rng(draw_seed(generator))
        # Each level is as likely as any other for each row, and a batch covers them evenly.
        levels = (source.permutation(count) * len(self.times) + source.integers(len(self.times))) // count
        x, nu = self.draw(x0, score0, levels.clip(max=self.steps - 1).reshape(per_row, -1).T, paired, generator)
        levels = np.tile(levels, 1 + paired)
        on_leg = np.flatnonzero(levels >= self.steps)
        return torch.from_numpy(levels).to(x.device), torch.from_numpy(on_leg).to(x.device), x, nu


class Noisers:
    """A model's own, for rows with and without scores. Each is built on first use, and is no part of the state."""

    def __init__(self, alpha: Alpha) -> None:
        self.unfitted = DivergenceKernel(copy.deepcopy(alpha))
        self.trial_states: Tensor | None = None  # without them, the first batch stands for the data
        self.built: dict[bool, tuple[list[Tensor], Noiser]] = {}

    def new_target(self) -> Target:
        return copy.deepcopy(self.unfitted)

    def prepared_target(self, survey: Survey) -> Target:
        target = best_form(self.new_target(), survey.process, survey.scores is not None)
        survey.prepare(target.to(survey.x).requires_grad_(False))
        return target

    def get(self, process: ForwardProcess, target: Target | None, x: Tensor, scores: Tensor | None) -> Noiser:
        """For the states x. Any `target` has been prepared for states without scores.

        It is built again once `.to()` or `load_state_dict` has replaced the buffers that it was built from.
        """
        buffers = [*process.buffers(), *(() if target is None else target.buffers())]
        built_from, noiser = self.built.get(scores is not None, ([], None))
        is_same = len(built_from) == len(buffers) and all(map(operator.is_, built_from, buffers))
        if noiser and is_same and (noiser.times.dtype, noiser.times.device) == (x.dtype, x.device):
            return noiser
        with torch.inference_mode(False), torch.no_grad():
            if scores is None and self.trial_states is not None:
                x = moved_like(self.trial_states, x)
            survey = Survey(process, x, scores, seeded(0))
            survey.keep_process()
            target = target if scores is None and target is not None else self.prepared_target(survey)
            noiser = Noiser(process, target, *survey.few(TRIAL_PATHS))
        self.built[scores is not None] = buffers, noiser
        return noiser

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own compiled step, and a pickle holds no row of the data."""
        return vars(self) | {"built": {}, "trial_states": None}
