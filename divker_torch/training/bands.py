"""Splits the training of a diffusion model into bands of noise levels, which are measured and stopped apart."""

import copy
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.diffusion.targets import Examples
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.kernels import full_precision
from divker_torch.training.regression import ScoreRegression

_BANDS, _LEG_BANDS = 8, 2
_FIXED_PATHS = 10  # a use of the seed


class Bands:
    """Each band has about as many training times. They are numbered from the smallest noise up."""

    fixed_batches = 24  # they give a change in a band's loss to about 0.2%

    def __init__(self, module: ScoreRegression, simulate: Callable[[torch.Generator, int, bool], Examples]) -> None:
        self.module = module
        self._simulate = simulate
        self._fixed: dict[bool, Examples] = {}
        self._held: dict[int, dict[str, Tensor]] = {}  # the bands that have stopped, with their networks' weights
        self._pool: Examples | None = None
        self._replaced: set[int] = set()  # the bands whose targets in that pool are a network's already

    @torch.no_grad()
    def losses(self, heldout: bool = True) -> Tensor:
        """The averaged network's in each band, on the same paths every time."""
        examples = self._fixed_examples(heldout)
        bands = self._band_of(examples)
        return torch.stack([self._loss(examples.select(bands == band)) for band in range(len(self._progress()))]).cpu()

    @torch.no_grad()
    def heldout_loss(self) -> Tensor:
        """Over all bands."""
        module = self.module
        batches = map(self._fixed_examples(heldout=True).select, range(self.fixed_batches))
        return torch.stack([module.loss(module.model.network, batch) for batch in batches]).mean()

    def curves(self) -> dict[str, Tensor]:
        """For the report."""
        middles = torch.stack([times.median() for times in self._times()])
        heldout, training = (self.losses(heldout)[: len(middles)] for heldout in (True, False))
        return {"band_times": middles, "heldout_loss": heldout, "training_loss": training}

    def hold(self, band: int, weights: dict[str, Tensor]) -> None:
        """From now on, train that band towards the network with these weights, and no longer towards the data."""
        self._held[band] = weights

    @torch.no_grad()
    def with_held_targets(self, pool: Examples) -> Examples:
        """The pool, changed in place."""
        model = self.module.model
        replaced = self._replaced if self._pool is pool else set()
        for band in self._held.keys() - replaced:
            teacher = copy.deepcopy(model.network)
            rows = self._band_of(pool) == band
            teacher.load_state_dict(self._held[band])
            part = pool.select(rows)
            output = model.core.output(teacher, part.progress, part.input, part.codes)
            pool.target[rows] = output.to(pool.target)
            for extra in pool.extras:  # they belong to the old target
                extra[rows] = 0
        self._pool = pool if self._held else None
        self._replaced = set(self._held)
        return pool

    def _fixed_examples(self, heldout: bool) -> Examples:
        """Minibatches from the held-out rows or from the others."""
        module = self.module
        if heldout not in self._fixed or self._fixed[heldout].input.device != module.device:
            with full_precision(module.device):
                self._fixed[heldout] = self._simulate(seeded(module.seed, _FIXED_PATHS), self.fixed_batches, heldout)
        return self._fixed[heldout]

    def _loss(self, examples: Examples) -> Tensor:
        """In minibatches, for which there is known to be memory."""
        module = self.module
        total = examples.input.new_zeros(())
        for rows in torch.arange(len(examples.input)).split(module.recipe.batch_size) if len(examples.input) else ():
            total += module.loss(module.model.network, examples.select(rows)) * (len(rows) / len(examples.input))
        return total

    def _times(self) -> tuple[Tensor, ...]:
        return self.module.model.process.times().chunk(_BANDS)

    def _progress(self) -> list[Tensor]:
        """The network's times in each band. Those of any Gaussian leg come last."""
        process = self.module.model.process
        of_leg = () if process.leg is None else process.leg.progress(process.leg.training_angles()).chunk(_LEG_BANDS)
        return [*map(process.progress, self._times()), *of_leg]

    def _band_of(self, examples: Examples) -> Tensor:
        ends = torch.stack([(before[-1] + after[0]) / 2 for before, after in itertools.pairwise(self._progress())])
        return torch.bucketize(examples.progress.contiguous(), moved_like(ends, examples.progress))
