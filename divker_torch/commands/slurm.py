"""Lets a requeued Slurm job go on where it was."""

import hashlib
import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from divker_torch.errors import notify


def job() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


@contextmanager
def lasting_folder(words: list[str]) -> Iterator[None]:
    """Within, this job and command get the same output folder each time; see `hydra.run.dir` in the config."""
    if ours := job() and "DIVKER_RUN" not in os.environ:
        digest = hashlib.sha256(" ".join(words).encode(errors="replace")).hexdigest()
        os.environ["DIVKER_RUN"] = f"slurm-{job()}-{digest[:6]}"
    try:
        yield
    finally:
        if ours:
            del os.environ["DIVKER_RUN"]


def signals() -> list[int]:
    """Those that end a run. Slurm sends SIGUSR1 before the time is up, if asked to with `--signal`."""
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGUSR1] if job() else [])]


def is_restart(checkpoint: Path) -> bool:
    return checkpoint.exists() and (int(os.environ.get("SLURM_RESTART_COUNT") or 0) > 0 or _mark(checkpoint).exists())


def requeue(checkpoint: Path) -> None:
    _mark(checkpoint).touch()
    array, task = (os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK"))
    try:  # one task of an array has the whole array's id, which would requeue them all
        subprocess.run(["scontrol", "requeue", f"{array}_{task}" if array and task else str(job())], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        notify(f"The job could not be requeued ({error}). Submit it again, with the ckpt_path= above.")


def _mark(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"requeued-{job()}")
