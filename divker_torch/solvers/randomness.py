"""Normals and ±1 probes for every step, cut from one stream of random bits.

One random word serves a coordinate: its high bits become a normal through the inverse distribution
function, and its lowest bit the probe. Both happen inside the step, where a compiler can fuse them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from divker_torch.devices import distribution_like
from divker_torch.errors import DivkerError

_BLOCK = 2**17  # values drawn at once, for several steps
_PIECE = 2**13  # words that are drawn and copied at once; they fit the nearest caches
_LONGEST_BLOCK = 64  # steps, so that a short run does not draw much more than it uses
_WORDS = {torch.float32: (torch.int32, 32, 24), torch.float64: (torch.int64, 64, 53)}  # type, bits, bits used


def draw_seed(generator: torch.Generator | None) -> int:
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def derive_seed(*parts: int) -> int:
    """A seed for one numbered part of a run, unrelated to those of the other parts."""
    return int(np.random.SeedSequence(parts).generate_state(1, np.uint64)[0] >> 1)


def seeded(*parts: int, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*parts))


def check_generator(generator: torch.Generator | None) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise DivkerError(
            f"Expected a torch.Generator, but got generator={generator!r:.40}. Try torch.Generator().manual_seed(seed)."
        )


def generator_for(x: Tensor, generator: torch.Generator | None) -> torch.Generator | None:
    """A generator on the device of x that follows from this one, so that a loop need not copy its noise there."""
    check_generator(generator)
    if generator is None or generator.device.type == x.device.type:
        return generator
    return seeded(draw_seed(generator), device=x.device)


def normal_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normals shaped as `x`; the generator may be on another device."""
    device = x.device if generator is None else generator.device
    return torch.randn(x.shape, generator=generator, dtype=x.dtype, device=device).to(x.device)


def seed_global_generator(device: torch.device, seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        # The backend's own `manual_seed` reaches only the current device, which may be another.
        each = getattr(backend, "default_generators", ())
        (each[device.index] if each and device.index is not None else backend).manual_seed(seed)


@contextmanager
def private_global_generator(device: torch.device, seed: int) -> Iterator[None]:
    """For code that takes no generator: seed the global one, and put it back afterwards."""
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        seed_global_generator(device, seed)
        yield


def sample_from(distribution: Distribution, like: Tensor, seed: int) -> Tensor:
    """A sample shaped as `like`, `(B, *event)`, from a distribution over a state or over its last axes."""
    own = distribution.batch_shape + distribution.event_shape
    if len(own) >= like.ndim or like.shape[like.ndim - len(own) :] != own:
        raise DivkerError(
            f"Expected a distribution over single numbers or states of shape {tuple(like.shape[1:])}, but it draws "
            f"values of shape {tuple(own)}. Try one with parameters of the state's shape."
        )
    try:
        with private_global_generator(like.device, seed):
            return distribution_like(distribution, like).sample(like.shape[: like.ndim - len(own)]).to(like)
    except NotImplementedError:  # MPS lacks some kernels, such as the gamma distribution's
        if like.device.type == "cpu":
            raise
        return sample_from(distribution, like.cpu(), seed).to(like.device)


def increment(bits: Tensor, dt: Tensor) -> Tensor:
    """ΔB, in the dtype of `dt`. Inverting the bits gives exactly −ΔB."""
    _, width, used = _WORDS[dt.dtype]
    # Odd integers over 2^used: symmetric, inside (−1, 1), and exact in the float type.
    uniform = ((bits >> (width - used - 1)) | 1).to(dt.dtype) * 2.0**-used
    return uniform.erfinv() * (2 * dt).sqrt()


def probe(bits: Tensor, like: Tensor) -> Tensor:
    """±1 in the shape of `like`; `bits >> 1` gives a second, independent one."""
    return ((bits if bits.shape[-1] <= like.shape[-1] else bits[:, : like.shape[-1]]) & 1).to(like.dtype) * 2 - 1


def _raw_words(source: np.random.BitGenerator, count: int) -> np.ndarray:
    # Drawing straight into memory that another core has just read stalls on every cache line; a copy does not.
    words = np.empty(count, np.uint64)
    for start in range(0, count, _PIECE):
        words[start : start + _PIECE] = source.random_raw(min(_PIECE, count - start))
    return words


@dataclass(frozen=True)
class NoiseStream:
    """Yields each step's bits, `(rows, M)`, without end. Iterating again replays the same noise."""

    seed: int
    rows: int
    M: int
    dtype: torch.dtype
    device: torch.device
    column_major: bool = False
    antithetic: bool = False  # the second half of the rows gets the opposite increments
    adjacent: bool = False  # or, in row-major order, every second row does

    def __iter__(self) -> Iterator[Tensor]:
        for bits in self._words():
            if self.antithetic and self.adjacent:
                bits = torch.stack([bits, ~bits], 2).flatten(1, 2)
            elif self.antithetic:
                bits = torch.cat([bits, ~bits], 2 if self.column_major else 1)
            yield from (bits.mT if self.column_major else bits).unbind()

    def _words(self) -> Iterator[Tensor]:
        word, width, _ = _WORDS[self.dtype]
        rows = self.rows // 2 if self.antithetic else self.rows
        steps = min(max(1, _BLOCK // (rows * self.M)), _LONGEST_BLOCK)
        shape = (steps, self.M, rows) if self.column_major else (steps, rows, self.M)
        count = math.prod(shape)
        if self.device.type == "cpu":
            source = np.random.SFC64(self.seed)
            while True:
                raw = _raw_words(source, math.ceil(count * width / 64)).view(f"int{width}")
                yield torch.from_numpy(raw[:count].reshape(shape))
        generator = torch.Generator(self.device).manual_seed(self.seed)
        while True:
            empty = torch.empty(shape, dtype=word, device=self.device)
            yield empty.random_(torch.iinfo(word).min, None, generator=generator)


def draw_evenly(available: int, wanted: int, generator: torch.Generator) -> Tensor:
    """Random indices, none of which is used again before all have been. Memory does not grow with `available`."""
    if available > max(2**16, 64 * wanted):  # a whole permutation would be mostly wasted
        return torch.from_numpy(np.random.default_rng(draw_seed(generator)).choice(available, wanted, replace=False))
    rounds = [torch.randperm(available, generator=generator) for _ in range(math.ceil(wanted / available))]
    return torch.cat(rounds)[:wanted]


def systematic(weights: Tensor, n: int, generator: torch.Generator | None) -> Tensor:
    """Systematic resampling: n indices for each row of weights, evenly spaced along their cumulative sum."""
    offset = torch.rand(len(weights), 1, generator=generator, device=weights.device).to(weights)
    sums = weights.cumsum(1)
    marks = (torch.arange(n, device=weights.device) + offset) / n
    return torch.searchsorted(sums, marks * sums[:, -1:]).clamp(max=weights.shape[1] - 1)
