"""The Hydra callback that sums up a sweep."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from divker_torch.atomic import write_text
from divker_torch.errors import say


class Summary(Callback):
    """Writes `summary.csv` and `summary.png` from the runs' `metrics.json`, and says which setting is best."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.started = time.time()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        # A folder used before may hold runs of another sweep.
        files = [path for path in folder.rglob("metrics.json") if path.stat().st_mtime >= self.started - 1]
        if files:
            summarise(folder, sorted(files, key=lambda path: (len(str(path)), path)))


def summarise(folder: Path, files: list[Path]) -> None:
    import pandas as pd

    from divker_torch.commands.ranking import objective_name, ranked, verdict
    from divker_torch.commands.report.sweep import draw_summary, draw_tails
    from divker_torch.data.writing import guarded

    records = [json.loads(path.read_text()) for path in files]
    overrides = pd.DataFrame(
        [dict(word.lstrip("+~").partition("=")[::2] for word in record.pop("overrides")) for record in records]
    )
    varied = overrides.loc[:, overrides.nunique(dropna=False) > 1]
    named = varied.drop(columns="seed", errors="ignore")
    settings = [
        " ".join(f"{key}={value}" for key, value in row.dropna().items()) or "all" for _, row in named.iterrows()
    ]
    first = ["status", "objective", "error", "variance"]
    results = pd.DataFrame(records)
    results = results.reindex(columns=[*first, *results.columns.difference([*first, *varied.columns], sort=False)])
    runs = pd.concat([varied.drop(columns=first, errors="ignore"), results], axis=1)
    runs.insert(0, "setting", settings)
    runs.insert(0, "run", [str(path.parent.relative_to(folder)) for path in files])
    ranking = ranked(runs)
    runs.insert(2, "setting_mean", runs["setting"].map(ranking["mean"]))
    runs.insert(3, "setting_standard_error", runs["setting"].map(ranking["standard_error"]))
    write_text(folder / "summary.csv", runs.map(guarded).to_csv(index=False))
    draw_summary(folder / "summary.png", runs, objective_name(runs))
    tails = [(setting, path.with_name("tails.csv")) for setting, path in zip(settings, files, strict=True)]
    if tails := [(setting, path) for setting, path in tails if path.exists()]:
        draw_tails(folder / "tails.png", [(setting, pd.read_csv(path)) for setting, path in tails])
    if not (failed := runs[runs["status"] != "ok"]).empty:
        say(failed[["run", "setting", "status"]].to_string(index=False))
    if ranking.empty:
        sys.exit(f"Error: every setting failed; the reasons are in {folder / 'summary.csv'}.")
    say(f"The {objective_name(runs)}, by setting; lower is better:")
    say(ranking.reset_index().to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    say(f"{verdict(runs, ranking)} The summary is in {folder}")
