"""How the commands speak."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from divker_torch.errors import DivkerWarning, printable

_MOST_LINES = 4
_HEADLINES = {  # for each metric, a sentence that gives its figure and says what good looks like
    "error_bound": "The learned score's squared error is at most {error_bound:.1%}; under 10% is good.",
    "step_error": "The time steps leave an error of {step_error:.1%} in the score; under 5% is good.",
    "ess_0": "The bridges to the first end point are worth {ess_0:.0%} as many exact ones; over 90% is good.",
    "worst_bin_in_standard_errors": (
        "The worst bin is {worst_bin_in_standard_errors:.1f} standard errors from the true score; under 3 is good."
    ),
    "fisher_information": (
        "The variance of ν is {variance:.3g} above the least that is possible, {fisher_information:.3g}."
    ),
    "response": "The linear response is {response:.3f} ± {response_standard_error:.2g}; the true value is −1.",
    "two_sample_accuracy": (
        "A classifier tells samples from real rows {two_sample_accuracy:.0%} of the time; 50% is best, and under 60% "
        "is good."
    ),
    "score_error": "The learned score's squared error is {score_error:.2%}; under 1% is good.",
    "stein_matrix": (
        "The learned score misses Stein's identity, which a true score obeys, by {stein_matrix:.3f}; under 0.05 is "
        "good."
    ),
    "mode_weight_error": "The modes' shares of the samples are off by up to {mode_weight_error:.1%}; under 1% is good.",
    "frechet_ratio": (
        "By the Fréchet distance, samples are {frechet_ratio:.2f} times as far from held-out rows as training rows "
        "are; 1 is best."
    ),
    "confident_share": (
        "A classifier is sure of the class of {confident_share:.0%} of the samples, and of "
        "{confident_share_heldout:.0%} of the real rows."
    ),
    "marginal_ks": (
        "The columns' distributions are off by a mean Kolmogorov-Smirnov distance of {marginal_ks:.3f}; under 0.02 is "
        "good."
    ),
    "nearest_train_samples": (
        "Samples lie {nearest_train_samples:.3g} from the nearest training row, and held-out rows "
        "{nearest_train_heldout:.3g}; far less would mean copying."
    ),
    "negative_log_likelihood": (
        "Held-out rows have a negative log-likelihood of {negative_log_likelihood:.4g} nats; lower is better."
    ),
    "loss": "The last loss is {loss:.3g}. It levels off above 0, so compare it only between similar runs.",
}


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the package's own warnings as sentences, each once, with no file and line."""
    with warnings.catch_warnings():
        show = warnings.showwarning
        seen = set()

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
    lines = [sentence.format(**metrics) for key, sentence in _HEADLINES.items() if key in metrics][:_MOST_LINES]
    if "failure" in metrics:
        lines.append(f"Failed: {metrics['failure']}")
    return "\n".join(lines)
