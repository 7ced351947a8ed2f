"""How the commands speak."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from divker_torch.errors import DivkerWarning, printable

_MOST_LINES = 4
_HEADLINES = {  # a metric: what it is, its figure, and what good looks like
    "error_bound": ("the score's squared error is at most", "{error_bound:.1%}", "under 10% is good"),
    "step_error": ("the time step's error in the score", "{step_error:.1%}", "under 5% is good"),
    "ess_0": ("effective sample size of the first bridges", "{ess_0:.0%}", "over 90% is good"),
    "worst_bin_in_standard_errors": (
        "the worst bin's error, in standard errors",
        "{worst_bin_in_standard_errors:.1f}",
        "under 3 is good",
    ),
    "fisher_information": (
        "variance of ν above the score's own",
        "{variance:.3g}",
        "the score's own is {fisher_information:.3g}; less is better",
    ),
    "response": (
        "linear response",
        "{response:.3f}",
        "−1 is right, to within {response_standard_error:.2g} or twice that",
    ),
    "two_sample_accuracy": (
        "a classifier tells samples from real rows",
        "{two_sample_accuracy:.0%}",
        "50% is best; under 60% is good",
    ),
    "score_error": ("the score's squared error", "{score_error:.2%}", "under 1% is good"),
    "stein_matrix": ("the score's miss in Stein's identity", "{stein_matrix:.3f}", "under 0.05 is good"),
    "mode_weight_error": ("the largest error in a mode's share", "{mode_weight_error:.1%}", "under 1% is good"),
    "frechet_ratio": ("Fréchet distance, over the training set's own", "{frechet_ratio:.2f}", "1 is best"),
    "confident_share": (
        "samples that a classifier is sure of",
        "{confident_share:.0%}",
        "real ones: {confident_share_heldout:.0%}",
    ),
    "marginal_ks": ("the columns' mean KS distance", "{marginal_ks:.3f}", "under 0.02 is good"),
    "nearest_train_samples": (
        "distance to the nearest training row",
        "{nearest_train_samples:.3g}",
        "real rows: {nearest_train_heldout:.3g}; far less means copying",
    ),
    "loss": ("the last loss", "{loss:.3g}", "it levels off above 0, so it compares like runs only"),
}


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the package's own warnings as sentences, each once, with no file and line."""
    with warnings.catch_warnings():
        show, seen = warnings.showwarning, set()

        def show_plainly(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, DivkerWarning):
                show(message, category, *args, **kwargs)
            elif str(message) not in seen:
                seen.add(str(message))
                print(printable(f"Warning: {message}", sys.stderr), file=sys.stderr)

        warnings.showwarning = show_plainly
        yield


def summary(metrics: dict[str, Any]) -> str:
    """The few figures that say most about a run, each beside what good looks like."""
    lines = [
        f"  {what:52}{figure.format(**metrics):>9}   {good.format(**metrics)}"
        for key, (what, figure, good) in _HEADLINES.items()
        if key in metrics
    ]
    return "\n".join(lines[:_MOST_LINES] + [f"Failed: {metrics.get('failure')}"] * ("failure" in metrics))
