"""The learned law of a given SDE: its score, density and bridges."""

import copy
import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn

from divker_torch.devices import moved_like
from divker_torch.diffusion.calling import run_network
from divker_torch.diffusion.preconditioning.moments import interpolate
from divker_torch.diffusion.preconditioning.preconditioner import Preconditioner
from divker_torch.errors import DivkerError, SimulationError, check_choice, check_count, check_number
from divker_torch.formats import checkpoint
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.formats.parts import describe
from divker_torch.laws.bridges import BackwardChain, Bridges, weighted_bridges
from divker_torch.laws.chain import Chain, Layout
from divker_torch.laws.density import Density, log_density_in
from divker_torch.laws.whitening import inverted, whitening
from divker_torch.limits import Budget, check_output_size
from divker_torch.solvers.grid import ROUNDING, times_by_row
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.sde import SDE


@dataclass(frozen=True)
class Quality:
    """What new paths have shown of a trained law. `Law` explains the first three."""

    error_bound: float = math.nan
    failed: bool = False
    step_error: float = math.nan
    early_step_errors: Sequence[tuple[float, float]] = ()  # (up to which time, error), where that is large


class Law(FittedModule):
    """What `divker_torch.learn_law` returns: the distribution of an SDE's states at each time up to T.

    It is the law of the SDE's chain of time steps. Below, hₜ is its density at the time t, B a number of
    states, and M the number of their coordinates.

    Attributes:
        times: the times of the chain's steps, from 0 to `T`.
        dt: the step that was given, or the longest of those that were chosen.
        error_bound: an upper bound on the relative squared error of the score, which is mostly far less. It is the mean
            square of `ν − score` over that of the score, on new paths and averaged over time. Both are measured in the
            whitened norm: `|W Σᵀ·|` where an invertible noise Σ depends on x and `|W ·|` elsewhere, with W scaling the
            result by the paths' spread at that time. The plain norm can give rare states far more weight.
        earliest: the time from which `score` and `log_prob` answer.
        failed: whether training failed. Then `score`, `log_prob` and `bridge` refuse to answer.
        step_error: the largest relative error of the chain's score against the SDE's, over all times up to T. Where
            the noise depends on x or is degenerate, the first few steps are crude whatever dt is; they are left out,
            and a call at such a time warns.
        history: `(step, mean loss)` over the training.
    """

    starts: Tensor  # the start point, or rows from the start
    table: Tensor  # the paths' moments after each step from the layout's `first`
    coefficient_values: Tensor

    _rows_at_once = 4096  # that the network takes
    _most_bridged = 32  # rare rows, each of which takes about a second
    _bridge_error = 0.1  # the largest standard error in nats that is accepted for one
    _paths_for_density = 1000  # they mostly give a tenth of that
    _densities_kept = 64  # times; each holds some megabytes
    _density_work = Budget(2**27, 2**14, 2**17)  # coordinates × steps that take about a second, and paths
    _density_memory = Budget(2**21, 2**14, 2**17)
    _negligible_move = 1e-6  # of the paths' spread, over the whole time
    _same_coefficient = 1e-3  # relative; it leaves room for float32's rounding

    def __init__(
        self,
        sde: SDE,
        network: nn.Module,
        layout: Layout,
        tensors: dict[str, Tensor],
        quality: Quality | None = None,
        history: Sequence[tuple[int, float]] = (),
    ) -> None:
        super().__init__()
        self.sde = sde
        self.network = network
        self.layout = layout
        self.quality = quality or Quality()
        self.T = layout.T
        self.dt = layout.dt
        self.times = layout.times
        self.history = list(history)
        for name in Law.__annotations__:
            self.register_buffer(name, tensors.get(name, torch.zeros(0)))
        self._times = self.times.tolist()  # NumPy cannot read a tensor inside torch.func
        self._chain: Chain | None = None
        self._densities: LRUCache[float, Density] = LRUCache(self._densities_kept)

    @classmethod
    def described_by(cls, entry: dict[str, Any], sde: SDE, network: nn.Module) -> "Law":
        """The inverse of `description`. A `state_dict` has to fill its tensors."""
        layout, quality = (
            {field.name: entry["law"][field.name] for field in fields(kind)} for kind in (Layout, Quality)
        )
        return cls(sde, network, Layout(**layout), {}, Quality(**quality), checkpoint.history_of(entry))

    error_bound = property(lambda self: self.quality.error_bound)
    failed = property(lambda self: self.quality.failed)
    step_error = property(lambda self: self.quality.step_error)

    @torch.no_grad()
    def score(self, t: float | Tensor, x: Tensor) -> Tensor:
        """The score `∇log hₜ(x)`.

        Args:
            t: one time up to T, or one for each state, `(B,)`.
            x: the states, `(B, M)`.

        Returns:
            The score at each state, `(B, M)`.
        """
        states = self.as_states(x)
        space = self.sde.space
        space.check_inside(states, "states")
        found = torch.empty_like(states)
        for time, rows in self._by_time(t, len(states)):
            found[rows] = space.tangent(space.end_step(states[rows]), self._score(time, states[rows]))
        if not all_finite(found):
            raise DivkerError(
                "Expected states that the paths can reach, but some rows of x lie where the SDE is not defined, or "
                "where its noise vanishes. Try leaving them out."
            )
        return _like(found, x)

    @torch.no_grad()
    def log_prob(self, t: float | Tensor, x: Tensor, *, rare: Literal["refuse", "nan", "guess"] = "refuse") -> Tensor:
        """The log-density `log hₜ(x)`. The first call at each time takes some seconds, to normalise the density there.

        Args:
            t, x: as for `score`.
            rare: for states near which new paths are too few to confirm the result, or contradict it. By default up to
                32 of them are worked out by bridges, if the law is from one point, and otherwise they are refused.
                `"nan"` marks them. `"guess"` gives a low value that may be far off, as will do for a picture.

        Returns:
            The log-density at each state, `(B,)`. It is −∞ outside the SDE's domain.
        """
        check_choice("rare", rare, ("refuse", "nan", "guess"))
        states = self.as_states(x)
        space = self.chain.system.space
        found = states.new_empty(len(states))
        for time, rows in self._by_time(t, len(states)):
            values, doubtful = self._density(time)(states[rows])
            found[rows] = values = space.log_density(states[rows], values)
            unsure = rows[(doubtful & values.isfinite()).cpu()]
            if len(unsure) and rare != "guess":
                found[unsure] = math.nan if rare == "nan" else self._by_bridges(time, states, unsure)
        return _like(found, x)

    def _by_bridges(self, t: float, states: Tensor, rows: Tensor) -> Tensor:
        if len(self.starts) == 1 and len(rows) <= self._most_bridged:
            with suppress(SimulationError):
                bridges = [self._bridge(t, states[row], self._paths_for_density, seeded(0)) for row in rows]
                if all(found.log_density_error < self._bridge_error for found in bridges):
                    return torch.stack([found.log_density for found in bridges]).to(states)
        raise SimulationError(
            f"Expected states at which new paths confirm the learned density, but {len(rows)} rows of x, such as row "
            f"{int(rows[0])}, lie where paths are too few, or contradict it. Try rare='nan' to mark them, "
            "rare='guess' for a picture, divker_torch.bridge to such a point, or training for more steps."
        )

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None, *, t: float | None = None) -> Tensor:
        """Draw states by simulating new paths. They come from the SDE, not from the network.

        Args:
            n: the number of states.
            generator: the source of all randomness.
            t: their time; by default T.

        Returns:
            The states, `(n, M)`.
        """
        end = self.T if t is None else check_number("t", t, least=0)
        if end > self.T * (1 + ROUNDING):
            raise DivkerError(f"Expected a time from 0 to T = {self.T:g}, but got {t!r}. Try a law with a larger T.")
        times = self._times_until(end)
        return deque(self.chain.walk(check_count("the number of samples", n), generator, times), maxlen=1)[0]

    @torch.no_grad()
    def bridge(self, end: Any, n: int = 1000, generator: torch.Generator | None = None) -> Bridges:
        """Draw paths that go from the law's start point to a given end at the time T.

        Args:
            end: the end point, `(M,)`.
            n: the number of paths.
            generator: the source of all randomness.

        Returns:
            The paths with their importance weights, and the density of reaching that end.
        """
        return self._bridge(self.T, end, n, generator)

    def _times_until(self, end: float) -> Tensor:
        before = self.times[self.times < end - 1e-9 * self.T]  # leaves out a time that is `end` but for rounding
        return torch.cat([before, before.new_tensor([end])])

    def _bridge(self, t: float, end: Any, n: int, generator: torch.Generator | None) -> Bridges:
        self._refuse_if_failed()
        if len(self.starts) > 1:
            raise DivkerError(
                "Expected a law from one point, since a bridge joins two points, but this law starts from many. Try "
                "learning the law from the one start point that you mean."
            )
        n = check_count("the number of bridges", n, least=2)
        target = self.as_states(end, one=True)
        space = self.chain.system.space
        check_output_size(n * len(self.times) * target.numel())
        if not space.log_density(target, torch.zeros_like(target[:, 0])).isfinite():
            raise DivkerError(
                f"Expected an end point inside the SDE's domain, but got {target[0].tolist()}. Try one that is inside."
            )
        chain = copy.copy(self.chain)
        chain.times = self._times_until(t)
        with differentiable_kernels(target.device):
            target = space.end_step(target)
            chain_end, log_slope = space.preimage(target)
            paths, log_weights = BackwardChain(chain, self._score, self.layout.first, generator)(chain_end, n)
            beyond = float(self.preconditioner(t, target).baseline.norm()) - target.numel() ** 0.5
        paths[1:-1] = space.inside(space.end_step(paths[1:-1].flatten(0, 1))).view_as(paths[1:-1])
        paths[-1] = target
        remedy = (
            "The network knows too little of the way there. Try a likelier end point or a longer T, or train for more "
            "steps."
        )
        return weighted_bridges(
            paths, chain.times, log_weights + float(space.log_unit(target) - log_slope), beyond, remedy
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the law to the file `path`, which `divker_torch.load(path, sde=sde)` opens. It holds no code."""
        checkpoint.save(path, self, self.description())

    # What training and loading share with the methods above.

    def description(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the `state_dict`."""
        return {
            "law": asdict(self.layout) | asdict(self.quality),
            "sde": describe(self.sde),
            "network": describe(self.network),
            "network_arguments": {"shape": [self.layout.views * self.starts.shape[1]], "classes": 0},
            "history": checkpoint.packed_history(self.history),
        }

    def has_its_own_sde(self) -> bool:
        """Whether the SDE gives the values that it gave in training."""
        seen = self.chain.coefficient_values(self.table)
        saved = self.coefficient_values
        spread = self.table[-1, 1]
        # A drift or a variance far too small to move the paths may be all rounding.
        slack = self._negligible_move * torch.cat([spread, spread**2])[: saved.shape[1]] / self.T
        return (
            seen.shape == saved.shape
            and not ((seen - saved).abs() > self._same_coefficient * saved.abs().amax(0) + slack).any()
        )

    def rate(self, quality: Quality) -> None:
        """Note that the network has changed, and how good it is now."""
        self.quality = quality
        self._densities.clear()

    @property
    def chain(self) -> Chain:
        if self._chain is None or self._chain.starts is not self.starts:  # `.to()` has replaced the buffers
            self._chain = Chain(self.sde, self.starts, self.layout)
            self._densities.clear()
        return self._chain

    def progress(self, t: Tensor) -> Tensor:
        """Time as the network sees it."""
        first = self.layout.grid[1] if self.layout.grid else self.dt
        return ((t + first) / (self.T + first)).sqrt()

    def preconditioner(self, t: float, x: Tensor) -> Preconditioner:
        position = float(np.interp(t, self._times, range(len(self.times))))
        moments = inverted(interpolate(self.table, position - self.layout.first))
        time = x.new_full((), t)
        return whitening(self.chain.system, moments, self.layout.by_noise, self.progress(time), time, x)

    def output(self, network: nn.Module, progress: Tensor, views: Tensor, codes: None = None) -> Tensor:
        """The correction to the Gaussian's score: the sum of what the network gives for each view of the states."""
        M = self.starts.shape[1]
        dtype = next(network.parameters()).dtype
        seen = views[:, : self.layout.views * M].to(dtype)
        weights: Tensor | float = 1.0
        if self.sde.space.has_sheets:  # u and the drift follow a quaternion's sign, as the score does
            of_states = views[:, self.layout.views * M :].to(dtype)
            seen = torch.cat([seen[:, :M] * of_states[:, :M], seen[:, M:]], 1)
            weights = torch.cat([of_states[:, :M], of_states, of_states[:, :M]], 1)
        output = run_network(network, seen.shape[1:], progress.to(dtype), seen, codes) * weights
        return output.unflatten(1, (self.layout.views, M)).sum(1).to(views.dtype)

    def as_states(self, x: Any, one: bool = False) -> Tensor:
        """What a user gave for some states, or for `one`, as checked rows like the law's own."""
        given = x if isinstance(x, Tensor) else torch.as_tensor(x, dtype=self.starts.dtype)
        states = moved_like(given.detach(), self.starts)
        M = self.starts.shape[1]
        states = states.reshape(1, -1) if one else states
        if states.ndim != 2 or states.shape[1] != M or not len(states):
            raise DivkerError(
                f"Expected {f'a state of shape ({M},)' if one else f'states of shape (B, {M})'}, but got shape "
                f"{tuple(given.shape)}. Try one number for each coordinate of the SDE."
            )
        if not all_finite(states):
            raise DivkerError("Expected finite states, but got NaN or infinity. Try leaving those rows out.")
        return states

    def _score(self, t: float, x: Tensor) -> Tensor:
        frames = (self.preconditioner(t, part) for part in x.split(self._rows_at_once))
        return torch.cat([frame.score(self.output(self.network, frame.progress, frame.input)) for frame in frames])

    def _density(self, t: float) -> Density:
        if t not in self._densities:
            M = self.starts.shape[1]
            steps = int((self.times < t * (1 - ROUNDING)).sum()) + 1
            work = int(M * steps * self.chain.integrator.scheme.cost(self.chain.system))
            samples = self.sample(min(self._density_work.rows(work), self._density_memory.rows(M)), seeded(0), t=t)
            self._densities[t] = log_density_in(self.sde.space, partial(self._score, t), samples)
        return self._densities[t]

    def _refuse_if_failed(self) -> None:
        if self.failed:
            raise DivkerError(
                f"Expected a trained law, but its training failed: the error bound is {self.error_bound:.0%}, and new "
                "paths contradict its score. Try learn_law with more steps, a smaller dt or a shorter T. law.sample "
                "still works, as it needs no network."
            )

    @property
    def earliest(self) -> float:
        return max([float(self.times[self.layout.first]), *(until for until, _ in self.quality.early_step_errors)])

    def _by_time(self, t: float | Tensor, rows: int) -> Iterator[tuple[float, Tensor]]:
        self._refuse_if_failed()
        remedy = "a law with a smaller dt for earlier times, or with a larger T for later ones"
        times = times_by_row(t, rows, float(self.times[self.layout.first]), self.T, remedy)
        if early := [error for until, error in self.quality.early_step_errors if times.min() < until * (1 - ROUNDING)]:
            raise DivkerError(
                f"Expected a time by which the steps are accurate, but at t = {float(times.min()):g} they leave "
                f"an error of up to {early[0]:.0%}. Try t from {self.earliest:.3g} on, or a law with a smaller dt."
            )
        return ((float(time), (times == time).nonzero()[:, 0]) for time in times.unique())


def _like(result: Tensor, x: Any) -> Tensor:
    return moved_like(result, x) if isinstance(x, Tensor) and x.is_floating_point() else result
