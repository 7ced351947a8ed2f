"""Ways to run the training command from a test."""

import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from divker_torch.commands.train import main

ROOT = Path(__file__).parents[1]
TINY = [
    *(
        "trainer.max_steps=12",
        "process.steps=32",
        "sampler.steps=32",
        "samples=32",
        "trainer.enable_progress_bar=false",
    ),
    *("training.paths=32", "training.batch_size=16", "training.reuse=5", "training.log_every=4"),
]
QUICK = [*TINY, "metrics=[]", "objective=loss", "data.rows=200", "network.width=8", "network.depth=1"]


def train(folder, *overrides):
    """In this process. Returns the metrics of a single run. Without metrics it skips the slow report too."""
    key = "sweep" if "-m" in overrides or "+search=optuna" in overrides else "run"
    drawing = mock.patch("divker_torch.commands.evaluation.draw_report") if "metrics=[]" in overrides else nullcontext()
    with drawing, mock.patch.object(sys, "argv", ["train.py", *overrides, f"hydra.{key}.dir={folder}"]):
        main()
    return json.loads((folder / "metrics.json").read_text()) if key == "run" else None


def start(folder, *overrides):
    """In a process of its own."""
    command = [sys.executable, str(ROOT / "train.py"), *overrides, f"hydra.run.dir={folder}"]
    return subprocess.Popen(command, cwd=folder.parent, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def last(folder):
    return folder / "checkpoints" / "last.ckpt"
