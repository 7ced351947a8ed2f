"""Writes docs/reference.md from the docstrings: `python docs/make_reference.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import divker_torch as dk
from divker_torch.data.dataset import Dataset
from divker_torch.laws.bridges import Bridges
from divker_torch.laws.law import Law

PAGE = Path(__file__).with_name("reference.md")
TOP = "# Reference\n\nEvery public name, after `import divker_torch as dk`. `make_reference.py` writes this page."
# Methods that users call or override; the others are the package's own business.
METHODS = {
    dk.SDE: "from_torchsde",
    dk.ScoreEstimator: "forward context_score directional",
    dk.MapScoreEstimator: "forward",
    dk.DiffusionModel: "sample log_prob score impute to_frame draw_labels save",
    dk.alpha.Schedule: "coefficients forward gain",
    dk.alpha.Auto: "freeze plot",
    dk.processes.ForwardProcess: "drift diffusion sample_prior prior_log_prob fit standardise reference_score times",
    dk.samplers.Sampler: "__call__ step",
    dk.SDEFit: "table paths forecast plot",
    Law: "score log_prob sample bridge save",
}


def signature(thing: Any) -> str:
    if getattr(thing, "_fields", None):
        return f"({', '.join(thing._fields)})"
    if isinstance(thing, type) and issubclass(thing, Exception):
        return ""
    found = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def text(thing: Any) -> str:
    """The docstring, with its `Args:` and `Attributes:` as lists."""
    doc = re.sub(
        r"\n+Returns:\n +(\w)", lambda found: f"\n\nReturns {found[1].lower()}", inspect.cleandoc(thing.__doc__ or "")
    )
    body, *sections = re.split(r"\n+(?:Args|Attributes):\n", doc)
    lists = [re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", section, flags=re.MULTILINE) for section in sections]
    return "\n\n".join([body, *(re.sub(r"^ {4,}", "  ", part, flags=re.MULTILINE) for part in lists)])


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}\n\n`{name}{signature(thing)}`\n\n{text(thing)}".strip()
    for method in METHODS.get(thing, "").split():
        found = getattr(thing, method)
        yield f"**`.{method}{signature(found)}`**\n\n{text(found)}".strip()


def public() -> Iterator[tuple[str, Any]]:
    """Each public name with its object; a module comes before its own names."""
    names = {f"dk.{name}": getattr(dk, name) for name in sorted(dk.__all__, key=str.lower)}
    yield from ((name, thing) for name, thing in names.items() if not inspect.ismodule(thing))
    yield from {"dk.data.Dataset": Dataset, "Law": Law, "Bridges": Bridges}.items()
    for name, module in names.items():
        if inspect.ismodule(module):
            yield name, module
            yield from ((f"{name}.{own}", getattr(module, own)) for own in module.__all__)


def page() -> str:
    parts = [TOP, "## The package"]
    for name, thing in public():
        parts += [f"## {name}", text(thing)] if inspect.ismodule(thing) else entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
