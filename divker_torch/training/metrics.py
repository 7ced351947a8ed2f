"""Measures of a trained model. Each takes an `Evaluation` and returns named numbers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.svm import SVC
from torch import Tensor

from divker_torch.data.dataset import Dataset
from divker_torch.diffusion.prior_check import ks_distance
from divker_torch.errors import DivkerError, say
from divker_torch.scores.checks.stein import stein_matrix, stein_residuals
from divker_torch.solvers.randomness import normal_like
from divker_torch.training.model import DiffusionModel

_MOST_ROWS = 5000  # for the measures whose cost is quadratic


@dataclass(frozen=True)
class Evaluation:
    model: DiffusionModel
    train: Dataset
    heldout: Dataset
    samples: Tensor
    generator: torch.Generator

    @cached_property
    def flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """Samples, held-out rows and training rows, flat and in float64. A gap counts as a value below all others."""
        most = max(2000, 2**23 // self.samples[0].numel())  # wide states would fill the memory
        samples, heldout, train = (
            self.model.process.coordinates.domain.canonical(rows[:most].double())
            for rows in (self.samples.flatten(1), self.heldout.rows, self.train.rows)
        )
        low, high = (train.nan_to_num(side * torch.inf) for side in (1, -1))
        below = (1.5 * low.amin(0) - 0.5 * high.amax(0) - (low.amin(0) == high.amax(0)).double()).nan_to_num(0, 0, 0)
        return (
            samples.where(~samples.isnan(), below),
            heldout.where(~heldout.isnan(), below),
            train.where(~train.isnan(), below),
        )

    @cached_property
    def scaled(self) -> tuple[Tensor, ...]:
        """The same, with the columns of a table in units of their spread, and constant ones left out."""
        train = self.flat[2]
        if self.train.is_image:
            return self.flat
        varies = (train != train[0]).any(0)
        return tuple(((rows - train.mean(0)) / train.std(0))[:, varies] for rows in self.flat)

    def gaussian_like(self, rows: Tensor) -> Tensor:
        """As many draws as there are samples, from a Gaussian fitted to `rows`."""
        return rows.mean(0) + normal_like(rows.new_empty(len(self.flat[0]), rows.shape[1]), self.generator) @ _root(
            rows
        )


def _covariance(rows: Tensor) -> Tensor:
    return rows.T.cov().reshape(rows.shape[1], -1)


def _root(rows: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(_covariance(rows))
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def _quantiles(values: Tensor, shares: Tensor) -> Tensor:
    return torch.from_numpy(np.quantile(values.numpy(), shares.numpy(), axis=0))


def sliced_wasserstein(run: Evaluation) -> dict[str, float]:
    samples, heldout, train = (rows[:20_000] for rows in run.scaled)
    axes = torch.nn.functional.normalize(normal_like(train.new_empty(train.shape[1], 128), run.generator), dim=0)
    shares = (torch.arange(200.0) + 0.5) / 200

    def distance(rows: Tensor) -> float:
        return float((_quantiles(rows @ axes, shares) - _quantiles(heldout @ axes, shares)).abs().mean())

    return {"sliced_wasserstein": distance(samples), "sliced_wasserstein_train": distance(train)}


def two_sample(run: Evaluation) -> dict[str, float]:
    """The accuracy of a classifier that tells samples from held-out rows; 0.5 is best."""
    n = min(len(run.samples), len(run.heldout.rows), 2000)
    rows = torch.cat([side[:n] for side in run.scaled[:2]]).numpy()
    forest = ExtraTreesClassifier(60, min_samples_leaf=3, random_state=0)
    folds = StratifiedKFold(2, shuffle=True, random_state=0)
    return {"two_sample_accuracy": float(cross_val_score(forest, rows, np.arange(2 * n) // n, cv=folds).mean())}


def tail_radii(run: Evaluation) -> tuple[Tensor, Tensor]:
    """The distances from the centre of the samples, and of all the data."""
    samples, heldout, train = run.scaled
    return samples.norm(dim=1), torch.cat([heldout, train]).norm(dim=1)


def tails(run: Evaluation) -> dict[str, float]:
    """Quantiles of the radius, samples over data. Far quantiles need every row, so both parts are used."""
    shares = (0.5, 0.99, 0.999)
    samples, data = (_quantiles(radii, torch.tensor(shares)) for radii in tail_radii(run))
    return {f"radius_ratio_q{share:g}": float(ratio) for share, ratio in zip(shares, samples / data, strict=True)}


def likelihood(run: Evaluation) -> dict[str, float]:
    """In nats a row, in the data's units, and given any given columns."""
    M = run.train.rows.shape[1]
    rows = run.model.scaling.dequantise(run.heldout.rows[: max(16, min(500, 16_000 // M))], run.generator)
    try:
        given = None if run.heldout.given is None else run.heldout.given[: len(rows)]
        log_prob = run.model.log_prob(rows, run.generator, given=given, traces="exact" if M <= 4 else "probe")
    except DivkerError as error:  # a prior without a normalising constant; the other measures still stand
        say(f"No likelihood: {error}")
        return {}
    return {"negative_log_likelihood": -float(log_prob.cpu().mean())}


def nearest(run: Evaluation) -> dict[str, float]:
    """The median distance to the nearest training row. Samples much nearer than held-out rows are copies."""
    samples, heldout, train = run.scaled

    def distance(rows: Tensor) -> float:
        parts = [torch.cdist(rows[:1000], part).amin(1) for part in train.split(_MOST_ROWS)]
        return float(torch.stack(parts).amin(0).median())

    return {"nearest_train_samples": distance(samples), "nearest_train_heldout": distance(heldout)}


def marginals(run: Evaluation) -> dict[str, float]:
    """The mean Kolmogorov-Smirnov distance of the columns, and the mean error of their correlations."""
    samples, heldout, train = run.scaled
    data = torch.cat([heldout, train])[:100_000]
    M = data.shape[1]
    error = (samples.T.corrcoef() - data.T.corrcoef()).nan_to_num(1.0).abs()
    return {
        "marginal_ks": float(ks_distance(samples, data).mean()),
        "marginal_ks_gaussian": float(ks_distance(run.gaussian_like(train), data).mean()),
        "correlation_error": float(error.sum()) / (M * (M - 1)) if M > 1 else 0.0,
    }


def frechet(run: Evaluation) -> dict[str, float]:
    """The squared Fréchet distance of the pixels to the held-out set, and the training set's own."""
    samples, heldout, train = run.flat
    root = _root(heldout)

    def distance(rows: Tensor) -> float:
        cross = torch.linalg.eigvalsh(root @ _covariance(rows) @ root).clamp(min=0).sqrt().sum()
        return float(
            (rows.mean(0) - heldout.mean(0)).square().sum() + rows.var(0).sum() + heldout.var(0).sum() - 2 * cross
        )

    ours = distance(samples)
    own = distance(train)
    return {"frechet": ours, "frechet_train": own, "frechet_ratio": ours / own}


def classifier(run: Evaluation) -> dict[str, float]:
    """The share of rows to which an RBF support-vector classifier gives some class a probability above 0.8."""
    assert run.train.labels is not None
    samples, heldout, train = run.flat
    # scikit-learn deprecates this option, but its replacement is sure of most draws from a fitted Gaussian too.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        judge = SVC(probability=True, random_state=0).fit(
            train[:_MOST_ROWS].numpy(), run.train.labels[:_MOST_ROWS].numpy()
        )
    sets = {"": samples, "_heldout": heldout, "_gaussian": run.gaussian_like(train)}
    return {
        f"confident_share{name}": float((judge.predict_proba(rows[:2000].numpy()).max(1) > 0.8).mean())
        for name, rows in sets.items()
    }


def mode_weights(run: Evaluation) -> dict[str, float]:
    """The largest error in the share of a mode."""
    truth = run.train.truth
    assert truth is not None
    nearest_mode = torch.cdist(truth.latent(run.samples), truth.means).argmin(1)
    shares = nearest_mode.bincount(minlength=len(truth.means)) / len(nearest_mode)
    return {"mode_weight_error": float((shares - truth.weights).abs().max())}


def score_error(run: Evaluation) -> dict[str, float]:
    """The squared error of the score over the squared score, each in units of σ, averaged over eight times.

    Empty unless the score is known in closed form.
    """
    process = run.model.process
    truth = run.train.truth
    errors = []
    if truth is None or run.train.scaling != "none" or not truth.solves(process):
        return {}
    like = next(run.model.network.parameters())
    for t in process.times(process.steps)[process.steps // 16 :: max(1, process.steps // 8)].float():
        x, score = truth.draw_with_score(process, t, 4000, run.generator)
        sigma = process.flat(x.to(like)).sigma(t.to(like), x.to(like)).cpu()
        errors.append((sigma * (run.model.score(t, x).cpu() - score)).square().mean() / (sigma * score).square().mean())
    return {"score_error": float(torch.stack(errors).mean())}


def stein(run: Evaluation) -> dict[str, float]:
    """Stein's identity for the learned score at T, on new paths, beside the untrained network's."""
    model = run.model
    like = next(run.model.network.parameters())
    t = like.new_full((), model.process.T)
    # The residual's own sampling error is about √(2 M / paths).
    rows = torch.randint(len(run.train.rows), (min(250_000, 80 * len(run.samples)),), generator=run.generator)
    x = torch.cat([model.process.endpoints(run.train.rows[part].to(like), run.generator) for part in rows.split(4096)])
    scores = {"": model.score(t, x).to(x), "_untrained": model.process.reference_score(t, x)}
    found = {}
    for name, score in scores.items():
        found[f"stein_matrix{name}"] = stein_matrix(x, score)
        found[f"stein_worst{name}"] = float(stein_residuals(x, score).value.abs().max())
    return found


METRICS: dict[str, Callable[[Evaluation], dict[str, float]]] = {
    measure.__name__: measure
    for measure in (
        *(sliced_wasserstein, two_sample, tails, likelihood, nearest, marginals),
        *(frechet, classifier, mode_weights, score_error, stein),
    )
}
