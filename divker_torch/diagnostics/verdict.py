"""Checks an estimator on a system whose score is unknown.

Any score sample obeys Stein's identity, `E[ν·v φ(x·v)] = −E[φ'(x·v)]`, for every direction v and smooth φ.
Its residuals show bias; the size and the tails of ν show whether their standard errors can be believed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from divker_torch.diagnostics.statistics import Estimate
from divker_torch.diagnostics.stein import TEST_FUNCTIONS, stein_residuals, tail_index
from divker_torch.errors import DivkerError, SimulationError, check_number, say
from divker_torch.estimator.coercion import InitialScore, check_start
from divker_torch.estimator.estimator import ScoreEstimator

_SIGNIFICANT, _NEGLIGIBLE = 4.0, 0.02  # a residual counts if it passes both: in standard errors, and in size
_WIDEST_ERROR, _LIGHTEST_TAIL, _MOST_GROWTH = 0.1, 2.2, 10.0


@dataclass(frozen=True)
class Verdict:
    """What `check` found. If the paths failed, `advice` says why and the figures are None."""

    advice: tuple[str, ...]
    residuals: Estimate | None = None
    nu_rms: float | None = None  # of |ν|
    tail_index: float | None = None

    @property
    def ok(self) -> bool:
        return not self.advice

    def __str__(self) -> str:
        lines = ["OK: no sign of bias, and ν is well behaved." if self.ok else "NOT TRUSTWORTHY"]
        if self.residuals is not None:
            value, error = self.residuals
            worst = (value / error).abs().argmax(0)
            lines.append("  Stein residuals, each in its worst direction (0 is right):")
            lines += [
                f"    {name:9}{value[i, k]:+10.3g} ± {error[i, k]:.2g}"
                for k, (name, i) in enumerate(zip(TEST_FUNCTIONS, worst.tolist(), strict=True))
            ]
            lines.append(
                f"  |ν|: root mean square {self.nu_rms:.3g}, tail index {self.tail_index:.3g} (above 2 is needed)"
            )
        return "\n".join(lines + [f"  → {advice}" for advice in self.advice])


def check(
    estimator: ScoreEstimator,
    x0: Tensor,
    t: float,
    score0: InitialScore = None,
    generator: torch.Generator | None = None,
    *,
    t0: float = 0.0,
    verbose: bool = True,
) -> Verdict:
    """Run the estimator to time `t`, and say whether to trust it. Use some thousands of paths."""
    check_start(x0)
    if len(x0) < 100:
        raise DivkerError(f"A check needs at least 100 paths, but x0 has {len(x0)} rows. Repeat or redraw them.")
    span = check_number("t", t, above=t0) - t0
    # Times on the grid of a plain call, so that the check takes the same steps.
    steps = max(1, math.ceil(span / estimator.dt - 1e-6))
    times = [t0 + span * n / steps for n in sorted({math.ceil(steps * k / 8) for k in range(1, 9)})]
    try:
        xs, nus = estimator(x0, times, score0, generator, t0=t0)
    except SimulationError as error:
        verdict = Verdict((str(error),))
    else:
        verdict = _judge(xs.detach(), nus.detach())
    if verbose:
        say(verdict)
    return verdict


def _judge(xs: Tensor, nus: Tensor) -> Verdict:
    residuals = value, error = stein_residuals(xs[-1], nus[-1])
    sizes = nus[-1].flatten(1).double().norm(dim=1)
    tail = tail_index(sizes)
    # In units of the spread of x, so that a density that narrows is not taken for a growing ν.
    relative = torch.stack([(nu.double() * x.std(0)).square().mean() for x, nu in zip(xs, nus, strict=True)]).sqrt()
    widest = float(error.max())
    advice = []
    if tail < _LIGHTEST_TAIL or relative[-1] > _MOST_GROWTH * relative.min():
        advice.append("Raise α, or use alpha='auto': ν is heavy-tailed or growing, so its averages cannot be believed.")
    elif ((value.abs() > _SIGNIFICANT * error) & (value.abs() > _NEGLIGIBLE)).any():
        advice.append(
            "Lower dt: the score is biased. If that does not help, look for a kink in F or σ, or a wrong score0."
        )
    elif widest > _WIDEST_ERROR:
        needed = math.ceil(len(sizes) * (1.25 * widest / _WIDEST_ERROR) ** 2)
        advice.append(
            f"Add paths (about {needed:,} in all), or try alpha='auto': the errors are too wide to show a bias."
        )
    return Verdict(tuple(advice), residuals, float(sizes.square().mean().sqrt()), tail)
