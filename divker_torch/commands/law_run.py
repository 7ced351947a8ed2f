"""After a law is learned: its bridges, its measures, and the run's folder."""

from pathlib import Path
from typing import Any

import numpy as np

from divker_torch.commands.config import with_defaults
from divker_torch.commands.report.law import draw_law
from divker_torch.data.writing import write_arrays, write_numbers
from divker_torch.errors import DivkerError, SimulationError, check_count, notify
from divker_torch.laws.law import Law
from divker_torch.plots import save
from divker_torch.scores.checks.stein import stein_matrix
from divker_torch.solvers.randomness import seeded

_DEFAULTS: dict[str, Any] = {"dt": None, "scheme": None, "tolerance": None, "ends": [], "bridges": 1000}
_NEEDED = ("sde", "start", "T")
_EVALUATION = 9  # a use of the seed
_STEIN_PATHS = 50_000  # they show a miss of about a percent


def check_law(config: dict[str, Any]) -> dict[str, Any]:
    """The section `law`, with its defaults."""
    section = with_defaults(config, "law", _NEEDED, _DEFAULTS)
    check_count("law.bridges", section["bridges"], least=2)
    check_count("samples", config["samples"], least=16)
    if not isinstance(section["ends"], list):
        raise DivkerError(
            f"Expected law.ends to be a list of end points, but got {section['ends']!r}. Try law.ends=[[1,0]]."
        )
    if section["ends"] and np.ndim(section["start"]) != 1:
        raise DivkerError(
            "Expected a law from one point for bridges, but got another start. Try a list of numbers as law.start, or "
            "law.ends=[]."
        )
    return section


def evaluate_law(config: dict[str, Any], law: Law, folder: Path) -> dict[str, Any]:
    section = check_law(config)
    generator = seeded(config["seed"], _EVALUATION)
    states = law.sample(config["samples"], generator).cpu()
    write_numbers(folder / "samples.csv", [f"x{k}" for k in range(states.shape[1])], states)
    x = law.sample(_STEIN_PATHS, generator)
    metrics: dict[str, Any] = {"error_bound": law.error_bound, "step_error": law.step_error}
    metrics["stein_matrix"] = stein_matrix(*law.sde.space.unrolled(x)(x, law.score(law.T, x)))
    bridges = []
    for k, end in enumerate(section["ends"]):
        try:
            bridges.append(found := law.bridge(end, section["bridges"], generator))
        except SimulationError as error:  # the law and the other ends are still worth their report
            metrics[f"refusal_{k}"] = str(error)
            notify(f"There are no bridges to {end}. {error}")
            continue
        write_arrays(folder / f"bridges_{k}.npz", found._asdict())
        metrics |= {f"{name}_{k}": float(getattr(found, name)) for name in ("ess", "log_density", "log_density_error")}
    bridges = [type(found)(*(part.cpu() for part in found)) for found in bridges]
    save(draw_law(law.cpu(), bridges, generator), folder / "report.png")
    objective = metrics.get(config["objective"], law.error_bound)
    return metrics | {"objective": objective, "error": objective, "variance": law.error_bound}
