"""A network and a forward process as one module on tensors, for a training loop of the user's own."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, NamedTuple, Self, overload

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from divker_torch.devices import left_on_cpu, moved_like
from divker_torch.diffusion.calling import Network, correction, evaluating, network_shape, only_the_network_cast
from divker_torch.diffusion.conditions import Told
from divker_torch.diffusion.flow import Flow
from divker_torch.diffusion.likelihood import FEWEST_STEPS, until_settled
from divker_torch.diffusion.noising import Noised, Noiser, Noisers
from divker_torch.diffusion.parts import default_sampler, found_symmetry, load_wrapped, own_process, save_unwrapped
from divker_torch.diffusion.posterior import Posterior, check_request
from divker_torch.diffusion.processes.base import ForwardProcess
from divker_torch.diffusion.rows import Rows, one_for_each
from divker_torch.diffusion.rowwise import Rowwise
from divker_torch.diffusion.samplers import Midpoint, Sampler
from divker_torch.diffusion.survey import FOR_PROCESS, TRIAL_PATHS, Survey
from divker_torch.diffusion.targets import Target
from divker_torch.errors import DivkerError, check_choice, check_count, check_number, notify, shape_or_type
from divker_torch.limits import MAX_STEPS, Budget, check_output_size
from divker_torch.scores.coercion import Alpha
from divker_torch.solvers.grid import ROUNDING, times_by_row
from divker_torch.solvers.randomness import check_generator, generator_for, seeded
from divker_torch.systems.kernels import full_precision
from divker_torch.systems.sde import SDE

_FEWEST_ROWS = 16  # of the data; fewer give no spread
_CHUNK = Budget(2**17, 1, 4096)  # what suits a processor's cache
_DEVICE_ROOM = 16  # times that, on a GPU
_BACKWARD_COST = 4  # the memory of a row in `log_prob`, in rows of a plain call
_HIDDEN_DRAWS = 4  # of a row's velocities in `log_prob`; the bound is the logarithm of their mean weight
_TIMES_A_STEP = 4  # training times, for each step of `log_prob` with probes; most rows settle at that with exact traces
_FLOW_STEPS = 64  # of order 4, for `encode` and `decode`, at the least


class Trajectory(NamedTuple):
    """The way from the prior to some samples.

    Attributes:
        times: from the prior's time down to 0, `(steps,)`.
        states: at each of them, `(steps, n, *shape)`. The last are the samples.
    """

    times: Tensor
    states: Tensor


class ScoreModel(nn.Module):
    """A diffusion model on tensors, under any forward process: `score = first guess + network's correction`.

    Train it in a loop of your own, on `model.loss(x0)`; calling the model does the same, as DDP needs. The process sees
    the data in the units that they come in. Below, B is a number of rows, and hₜ the density of the data after the
    process has run for the time t. Under an SDE of your own, the times from T to 2T are those of the Gaussian leg.

    Args:
        network: a module `(t, x) -> like x`, with a third argument for a condition. It sees standardised states, and
            times `(B,)` in (0, 1]. It is not copied, and its device and dtype are the model's.
        process: one from `divker_torch.processes`, or any `SDE`. It is copied, and never trained.
        data: some rows, `(rows, *shape)`, on which the times, the first guess and α are measured. Thousands are best.
        alpha: as for `ScoreEstimator`.
        condition: an example, as `loss` takes it for these rows. It lets a conditional network be tried for symmetries;
            otherwise one of your own is taken to have them all, which leaves a rougher first guess.
        detail: look for fine detail in flat data, and add training times for it. A `networks.MLP` then gets waves.
        seed: of the measurement, which leaves torch's global generator alone.

    Attributes:
        network, process: the parts.
        sampler: the one that `sample` takes by default.
        shape: of one row.
    """

    sampler: Sampler
    target: Target | None  # with its α, if that has been fitted for rows without their scores

    def __init__(
        self,
        network: nn.Module,
        process: ForwardProcess | SDE,
        data: Tensor,
        alpha: Alpha = "auto",
        *,
        condition: Tensor | None = None,
        detail: bool = True,
        seed: int = 0,
    ) -> None:
        if not isinstance(data, Tensor) or data.ndim < 2 or len(data) < _FEWEST_ROWS or not data[0].numel():
            raise DivkerError(
                f"Expected data to be a tensor of {_FEWEST_ROWS} or more rows, (rows, *shape), but got "
                f"{shape_or_type(data)}. Try data[:, None] for one column, and divker_torch.fit for tables and files."
            )
        seed = check_count("seed", seed, least=0, most=2**63)
        dtype = data.dtype if data.dtype == torch.float64 else None
        self._assemble(network, own_process(process), data.shape[1:], dtype, alpha)
        self.process.requires_grad_(False).to(self._like.dtype)
        with torch.no_grad(), full_precision(torch.device("cpu")):
            self._measure(data, Told.of(condition, len(data), self._like), detail, seeded(seed))
        self.sampler = default_sampler(self.process)
        self.to(self._like.device)

    @classmethod
    def around(
        cls,
        network: nn.Module,
        process: ForwardProcess,
        shape: Sequence[int],
        dtype: torch.dtype | None,
        sampler: Sampler,
    ) -> Self:
        """For the package's own use: with a process that is fitted elsewhere. Samples are in the `dtype`, if given."""
        model = cls.__new__(cls)
        model._assemble(network, process, shape, dtype, "auto")
        model.sampler = sampler
        return model

    def _assemble(
        self, network: nn.Module, process: ForwardProcess, shape: Sequence[int], dtype: torch.dtype | None, alpha: Alpha
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise DivkerError(
                f"Expected an nn.Module as the network, but got {network!r:.60}. Try one with forward(t, x)."
            )
        self.network = network
        self.process = process
        self.target = None
        self.shape = tuple(shape)
        process.state_shape = tuple(process.coordinates.shape(shape))
        self._dtype = dtype
        self._noisers = Noisers(alpha)
        self._rowwise = Rowwise()
        self._said_bound = False
        self.register_state_dict_post_hook(save_unwrapped)
        self.register_load_state_dict_post_hook(_refuse_another_sde)

    def _measure(self, data: Tensor, told: Told, detail: bool, generator: torch.Generator) -> None:
        process = self.process
        on_cpu = Rows(process, self.shape, data.dtype, torch.zeros((), dtype=self._like.dtype))
        rows = on_cpu.checked("data", data).cpu()
        process.coordinates.fit(rows)
        process.symmetry = found_symmetry(self.network, self._network_shape, process, self._like, told.codes)
        process.coordinates.keep(process.symmetry)
        some = torch.randperm(len(rows), generator=generator)[: FOR_PROCESS.rows(rows.shape[1])]
        survey = Survey(process, on_cpu.states(rows[some], generator), None, generator)
        survey.fit_process()
        survey.check_units()
        if fault := survey.fault(None, may_lengthen=True):
            raise DivkerError(fault)
        if detail and len(self.shape) == 1:
            seen = rows if process.coordinates.hidden else survey.x
            survey.resolve_detail(self.network, list(range(seen.shape[1])), False, generator)
        self.target = self._noisers.prepared_target(survey)
        survey.check(self.target, TRIAL_PATHS)
        self._noisers.trial_states = survey.few(TRIAL_PATHS)[0]

    # Training.

    def loss(
        self,
        x0: Tensor,
        condition: Tensor | None = None,
        *,
        score0: Tensor | None = None,
        weight: Callable[[Tensor], Tensor] | None = None,
        per_row: int = 1,
        antithetic: bool = True,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The mean of `|score − ν|²` on `noise(x0)`, in units that give every time about the same weight.

        The true score minimises it, since `E[ν | x]` is the score. It levels off above 0, at the variance of ν.

        Args:
            x0, score0, per_row, generator: as for `noise`.
            condition: the network's third argument: a tensor with a row for each of `x0`, or one row for all.
            antithetic: also take each path with the opposite noise, which cancels much of the gradient's own. The
                network then sees twice as many rows.
            weight: a further factor, as a function of the times, `(B,) -> (B,)`.

        Returns:
            The loss, with no axis.
        """
        with only_the_network_cast(self.network, self._like.device) as network:
            with torch.no_grad(), full_precision(self._like.device):
                noiser, states, scores = self._start(x0, score0, per_row, generator)
                t, batch = noiser.examples(states, scores, per_row, antithetic, generator)
            source_rows = torch.arange(len(t)) % len(x0)
            told = Told.of(condition, len(x0), self._like)[source_rows]
            output = self.output(network, batch.progress, batch.input, told.codes)
            squares = (output - batch.target).square().mean(1)
            if weight is not None:
                squares = squares * _checked_weights(weight(t), t)
            return squares.mean()

    def forward(self, x0: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """`loss(x0, ...)`."""
        return self.loss(x0, *args, **kwargs)

    @torch.no_grad()
    def noise(
        self, x0: Tensor, *, score0: Tensor | None = None, per_row: int = 1, generator: torch.Generator | None = None
    ) -> Noised:
        """Run a path from each row to a training time of its own, and carry a score sample ν along it.

        Args:
            x0: rows of the data, `(B, *shape)`.
            score0: the gradient of the data's log-density at each row, if it is known. ν then starts from it, and is
                far less noisy near the data.
            per_row: the number k of times to take from each path. Rows i, B + i, … then belong to `x0[i]`.
            generator: the source of all randomness.

        Returns:
            The times `t`, `(kB,)`, and the states `x` and the score samples `nu`, each `(kB, *shape)`.
        """
        rows = self.rows
        rows.require_all_seen("noise")
        with full_precision(self._like.device):
            noiser, states, scores = self._start(x0, score0, per_row, generator)
            t, y, nu = noiser.noised(states, scores, per_row, generator)
            x = rows.of_states(y)
            return Noised(t, x, rows.score(x.flatten(1), nu).view_as(x))

    @torch.no_grad()
    def _start(
        self, x0: Tensor, score0: Tensor | None, per_row: int, generator: torch.Generator | None
    ) -> tuple[Noiser, Tensor, Tensor | None]:
        """What noises these rows, their states, and the scores of those."""
        rows = self.rows
        flat = rows.checked("x0", x0)
        check_output_size(check_count("per_row", per_row) * flat.numel())
        check_generator(generator)
        score0 = None if score0 is None else one_for_each(rows.checked("score0", score0), flat)
        states = rows.states(flat, generator)
        scores = None if score0 is None else rows.state_score(states, score0)
        return self._noisers.get(self.process, self.target, states, scores), states, scores

    # Using it.

    def score(self, t: float | Tensor, x: Tensor, condition: Tensor | None = None) -> Tensor:
        """The learned score `∇log hₜ(x)`. It is differentiable in x and in the network's weights.

        Args:
            t: one time from 0 to `process.prior_time`, or one for each row, `(B,)`.
            x: the states, `(B, *shape)`.
            condition: as for `loss`.

        Returns:
            The score at each row, `(B, *shape)`.
        """
        rows = self.rows
        process = self.process
        rows.require_all_seen("the score")
        flat = rows.checked("x", x)
        times = times_by_row(t, len(x), 0, process.prior_time, "a time in that range").detach()
        times = times.clamp(min=float(process.times()[0]))
        told = Told.of(condition, len(x), self._like)
        parts = []
        order = []
        with only_the_network_cast(self.network, self._like.device) as network:
            y = rows.states(flat)
            for score, group in self._ways_to_score(times, y):
                for own in group.split(self._chunk_rows(1)) if len(group) else ():
                    parts.append(score(self._flow(network, told[own], len(own)), times[own], y[own]))
                    order.append(own)
            return rows.score(flat, torch.cat(parts)[torch.cat(order).argsort()]).view(x.shape)

    def _ways_to_score(self, times: Tensor, y: Tensor) -> Iterator[tuple[Callable[..., Tensor], Tensor]]:
        """Each function of `(flow, times, states)`, with the numbers of the rows that it serves."""
        on_leg = times > self.process.T * (1 + ROUNDING)
        yield lambda flow, t, y: flow.score_on_leg(moved_like(t, y), y), on_leg.nonzero()[:, 0]
        if self.process.learns_flow and not self.process.flat(y).invertible:
            for time in times[~on_leg].unique():
                yield lambda flow, t, y: flow.score_of_density(t[0], y), (times == time).nonzero()[:, 0]
        else:
            shared = 0 if (times == times[0]).all() else slice(None)
            yield lambda flow, t, y: flow.score(moved_like(t[shared], y), y, self._rowwise), (~on_leg).nonzero()[:, 0]

    @overload
    def sample(self, n: int, generator: Any = ..., *, trajectory: Literal[False] = ..., **options: Any) -> Tensor: ...

    @overload
    def sample(self, n: int, generator: Any = ..., *, trajectory: bool, **options: Any) -> Any: ...

    @torch.no_grad()  # type: ignore[misc]
    def sample(
        self,
        n: int,
        generator: torch.Generator | None = None,
        *,
        condition: Tensor | None = None,
        sampler: Sampler | None = None,
        trajectory: bool = False,
        log_likelihood: Callable[[Tensor], Tensor] | None = None,
        particles: int = 2,
        tolerance: float = 0.05,
        progress: bool = False,
    ) -> Tensor | Trajectory:
        """Draw new rows, by running the forward process backward from its prior.

        Args:
            n: the number of samples.
            generator: the source of all randomness.
            condition: as for `loss`.
            sampler: one from `divker_torch.samplers`, in place of the model's own.
            trajectory: return the times, and the states at each.
            log_likelihood: a function f of a batch of rows, `(B, *shape) -> (B,)`. The draws are then from the
                posterior `p(x) exp f(x)`, by particles on the reverse SDE. It is quickest if torch can differentiate f.
            particles: for a posterior, how many to start with for each sample. More are taken if they are needed.
            tolerance: for a posterior, the relative error to which the particles must agree on `E exp f`; about as
                large an error is left in probabilities. A draw that cannot meet it is refused.
            progress: show a bar.

        Returns:
            The samples, `(n, *shape)`; or with `trajectory`, the `times` and the `states`.
        """
        n = check_count("the number of samples", n)
        sampler = sampler or self.sampler
        check_output_size(n * math.prod(self.shape) * (2 * sampler.steps if trajectory else 1))
        told = Told.of(condition, n, self._like)
        rows = self.rows
        generator = generator_for(self._like, generator)
        with evaluating(self.network) as plain, only_the_network_cast(plain, self._like.device) as network:
            if log_likelihood is not None:
                check_request(log_likelihood, particles, tolerance, trajectory, told.is_shared)
                posterior = Posterior(
                    lambda count: self._flow(network, told[torch.zeros(count, dtype=torch.long)], count),
                    lambda y: log_likelihood(rows.of_states(y)),
                    sampler.steps,
                    generator,
                )
                return rows.of_states(posterior.draw(n, particles, tolerance, self._chunk_rows(1)))
            parts = []
            for own in self.chunks(n, 1, progress):
                steps = self._flow(network, told[own], own.stop - own.start).sampled(sampler, generator)
                times, states = zip(*deque(steps, maxlen=None if trajectory else 1), strict=True)
                parts.append(torch.stack([rows.of_states(y) for y in states]))
        found = torch.cat(parts, 1)
        return Trajectory(self._like.new_tensor(times), found) if trajectory else found[0]

    @torch.no_grad()
    def log_prob(
        self,
        x: Tensor,
        generator: torch.Generator | None = None,
        *,
        condition: Tensor | None = None,
        traces: Literal["exact", "probe"] = "exact",
        steps: int | None = None,
        progress: bool = False,
    ) -> Tensor:
        """The model's log-density, from the probability-flow ODE.

        Args:
            x: the rows, `(B, *shape)`.
            generator, condition, progress: as for `sample`.
            traces: `"exact"` takes one backward pass a step for each coordinate. `"probe"` takes one in all, with
                Hutchinson's estimator, and gives a noisy result.
            steps: a number of steps of order 4 for the ODE. By default each row takes as many as it needs
                for an error of about 0.01 nats or less; with probes, whose noise is larger, their number is fixed.

        Returns:
            The log-density at each row, `(B,)`, in nats. With a domain it is against that space's own measure. Under
            `Underdamped` it is a random lower bound.
        """
        check_choice("traces", traces, ("exact", "probe"))
        flat = self.rows.checked("x", x)
        process = self.process
        draws = _HIDDEN_DRAWS if process.coordinates.hidden else 1
        if draws > 1 and not self._said_bound:
            self._said_bound = True
            notify("This model has hidden velocities, so log_prob is a lower bound on the log-density, and random.")
        told = Told.of(condition, len(x), self._like)[torch.arange(len(x)).repeat(draws)]
        y, log_slope = self.rows.states_and_log_slope(flat.repeat(draws, 1), generator)
        generator = generator_for(y, generator)

        def integrate(rows: Tensor, steps: int) -> Tensor:
            times = process.times(steps + 1)
            parts = []
            for chunk in self.chunks(len(rows), _BACKWARD_COST, progress):
                with self.flow(told[rows[chunk]], len(rows[chunk])) as flow:
                    parts.append(flow.log_density(y[rows[chunk]], times, steps, traces == "exact", generator))
            return torch.cat(parts).cpu()

        rows = torch.arange(len(y))
        if steps is not None:
            found = integrate(rows, check_count("steps", steps, most=MAX_STEPS))
        elif traces == "exact":
            found = until_settled(integrate, rows, max(FEWEST_STEPS, process.steps // (2 * _TIMES_A_STEP)))
        else:
            found = integrate(rows, max(FEWEST_STEPS, len(process.times()) // _TIMES_A_STEP))
        return moved_like((found + log_slope).view(draws, -1).logsumexp(0) - math.log(draws), flat)

    @torch.no_grad()
    def encode(
        self,
        x: Tensor,
        t: float | None = None,
        *,
        condition: Tensor | None = None,
        steps: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Carry rows along the probability flow, from the data to the time t.

        Args:
            x: the rows, `(B, *shape)`.
            t: a time up to `process.prior_time`. By default they go to the prior, and come out as its own draws do:
                under an SDE of your own, as standard normal numbers.
            condition: as for `loss`.
            steps: the number of steps of order 4 up to T; by default 64, or half the training times if that is more.
            generator: for the velocities that `Underdamped` adds; nothing else is random.

        Returns:
            The states, `(B, *shape)`; or by default the latents, in the shape of the process's states.
        """
        rows = self.rows
        leg = self.process.leg
        y = self._carried(Flow.encode, rows.states(rows.checked("x", x), generator), t, condition, steps)
        if t is not None:
            return rows.of_states(y)
        return (y if leg is None else leg.whiten(y)).view(len(y), *self._state_shape)

    @torch.no_grad()
    def decode(
        self, z: Tensor, t: float | None = None, *, condition: Tensor | None = None, steps: int | None = None
    ) -> Tensor:
        """The inverse of `encode`.

        Args:
            z: states at the time t, or by default latents.
            t, condition, steps: as for `encode`.

        Returns:
            The rows, `(B, *shape)`.
        """
        rows = self.rows
        leg = self.process.leg
        if t is None:
            y = moved_like(rows.checked("z", z, self._state_shape), self._like)
            y = y if leg is None else leg.unwhiten(y)
        else:
            y = rows.states(rows.checked("z", z))
        return rows.of_states(self._carried(Flow.decode, y, t, condition, steps))

    def _carried(
        self, way: Callable[..., Tensor], y: Tensor, t: float | None, condition: Any, steps: int | None
    ) -> Tensor:
        process = self.process
        told = Told.of(condition, len(y), self._like)
        parts = []
        if t is not None:
            self.rows.require_all_seen("a time short of the prior's")
            t = float(times_by_row(check_number("t", t), 1, 0, process.prior_time, "a time in that range"))
        steps = (
            max(_FLOW_STEPS, len(process.times()) // 2)
            if steps is None
            else check_count("steps", steps, most=MAX_STEPS)
        )
        for own in self.chunks(len(y), 1, False):
            with self.flow(told[own], len(y[own])) as flow:
                parts.append(way(flow, y[own], process.prior_time if t is None else t, steps))
        return torch.cat(parts)

    # For the package's own use.

    @property
    def rows(self) -> Rows:
        like = self._like
        return Rows(self.process, self.shape, self._dtype or like.dtype, like)

    def output(self, network: Network, progress: Tensor, seen: Tensor, codes: Tensor | None) -> Tensor:
        """What this or another such network adds to the first guess, from a preconditioner's input."""
        return correction(network, self._network_shape, self.process, progress, seen, codes)

    @contextmanager
    def flow(self, told: Told, rows: int) -> Iterator[Flow]:
        """For that many states, in eval mode and in full precision."""
        with evaluating(self.network) as plain, full_precision(self._like.device):
            yield self._flow(plain, told, rows)

    def chunks(self, n: int, cost: int, progress: bool) -> Iterator[slice]:
        """Of n rows, each of which takes the memory of `cost` plain ones."""
        size = self._chunk_rows(cost)
        with tqdm(total=n, unit="row", disable=not progress) as bar:
            for start in range(0, n, size):
                yield slice(start, min(start + size, n))
                bar.update(min(size, n - start))

    def _chunk_rows(self, cost: int) -> int:
        room = 1 if self._like.device.type == "cpu" else _DEVICE_ROOM
        return max(1, room * _CHUNK.rows(math.prod(self.shape)) // cost)

    def _flow(self, network: Network, told: Told, rows: int) -> Flow:
        def guided(progress: Tensor, seen: Tensor) -> Tensor:
            output = partial(self.output, network, progress, seen)
            if told.omitted is None:
                return output(told.codes)
            return torch.lerp(output(told.omitted), output(told.codes), told.guidance)

        return Flow(self.process, guided, self._like.new_zeros(rows, math.prod(self._state_shape)))

    @property
    def _like(self) -> Tensor:
        """The network's device, and its dtype unless that is a half."""
        weight = next(self.network.parameters(), torch.zeros(()))
        return torch.zeros((), dtype=torch.promote_types(weight.dtype, torch.float32), device=weight.device)

    _ddp_params_and_buffers_to_ignore = property(left_on_cpu)

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return tuple(self.process.coordinates.shape(self.shape))

    @property
    def _network_shape(self) -> list[int]:
        return network_shape(self.shape, self.process)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """A state with no α, as a trained model's core has, leaves that to be fitted on first use."""
        load_wrapped(self, state_dict, prefix)
        has_alpha = any(key.startswith(f"{prefix}target.") for key in state_dict)
        self.target = (self.target or self._noisers.new_target().to(self._like)) if has_alpha else None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _refuse_another_sde(model: ScoreModel, _: Any) -> None:
    if not model.process.has_its_own_sde():
        raise DivkerError(
            "Expected the SDE that this state was trained under, but the model's has other coefficients. Try the same "
            "one, with the same parameters."
        )
    if type(model.sampler) is Midpoint:
        model.sampler.steps = default_sampler(model.process).steps


def _checked_weights(weights: Any, t: Tensor) -> Tensor:
    weights = torch.as_tensor(weights)
    if weights.shape not in ((), t.shape):
        raise DivkerError(
            f"Expected weight(t) to return one number for each of the {len(t)} times, but got shape "
            f"{tuple(weights.shape)}. Try a function that acts on each time alone."
        )
    return moved_like(weights, t)
