"""`divker-sample`: draws from a checkpoint, fills in missing values, or gives log-densities."""

import argparse
import os
import sys
from pathlib import Path

import torch
from torch import Tensor

from divker_torch import samplers
from divker_torch.commands.messages import plain_warnings
from divker_torch.data.images import channels_first, read_array
from divker_torch.data.table import read_table
from divker_torch.data.writing import check_output, write_samples
from divker_torch.errors import DivkerError, check_count
from divker_torch.models.diffusion import DiffusionModel
from divker_torch.models.loading import load

_SAMPLERS = {
    "reverse_sde": samplers.ReverseSDE,
    "predictor_corrector": samplers.PredictorCorrector,
    "probability_flow": samplers.ProbabilityFlow,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("divker-sample", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("checkpoint", help="a run's checkpoints/last.ckpt")
    add("-n", "--samples", type=int, default=1000, help="how many to draw (default 1000)")
    add("-o", "--output", type=Path, help="a .csv or .npy file (default samples.csv, or samples.npy for images)")
    add("--overwrite", action="store_true", help="replace the output file if it exists")
    add("--seed", type=int, help="for a repeatable result")
    add("--sampler", choices=_SAMPLERS, help="by default the one chosen for training")
    add("--steps", type=int, help="the sampler's number of steps")
    add("--label", help="the class, for a conditional model")
    add("--guidance", type=float, default=1.0, help="classifier-free guidance; 1 is none")
    task = parser.add_mutually_exclusive_group().add_argument
    task("--impute", metavar="FILE", help="fill in the empty cells (NaNs in an array) of this file")
    task("--log-prob", metavar="FILE", help="give the log-density of each row of this file")
    add("--particles", type=int, default=16, help="for each row that is filled in (default 16)")
    add("--traces", choices=("exact", "probe"), default="exact", help="for --log-prob; probe is for large states")
    add("--device", default="cpu", help="such as cuda")
    add("--trust", action="store_true", help="import and call the user's code that the checkpoint names")
    return parser


def main(argv: list[str] | None = None) -> None:
    options = _parser().parse_args(argv)
    try:
        with plain_warnings():
            _run(options)
    except (DivkerError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted; nothing was written.")


def _run(options: argparse.Namespace) -> None:
    if options.trust:
        sys.path.append(os.getcwd())
    model = load(options.checkpoint, trust=options.trust)
    if not isinstance(model, DiffusionModel):
        raise DivkerError(f"{options.checkpoint} holds the law of an SDE. Open it in Python with divker_torch.load.")
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise DivkerError(f"The device {options.device!r} cannot be used here; try --device cpu.") from error
    images = len(model.shape) > 1 and not options.log_prob
    name = "log_prob" if options.log_prob else "imputed" if options.impute else "samples"
    output = options.output or Path(f"{name}.npy" if images else f"{name}.csv")
    check_output(output, options.overwrite)
    generator = torch.Generator()
    generator.manual_seed(
        generator.seed() if options.seed is None else check_count("--seed", options.seed, least=0, most=2**63)
    )
    if options.sampler:
        model.sampler = _SAMPLERS[options.sampler]()
    if options.steps is not None:
        model.sampler.steps = samplers.ReverseSDE(options.steps).steps
    columns, label = model.columns, options.label
    if options.log_prob:
        x = _read(options.log_prob, model)
        steps = options.steps or 64
        result = model.log_prob(x, generator, label=label, traces=options.traces, steps=steps, progress=True)[:, None]
        columns = ["log_prob"]
    elif options.impute:
        x = _read(options.impute, model)
        result = model.impute(
            x, generator, label=label, guidance=options.guidance, particles=options.particles, progress=True
        )
    else:
        result = model.sample(options.samples, generator, label=label, guidance=options.guidance, progress=True)
    write_samples(output, result.cpu(), columns)
    print(f"Wrote {len(result):,} rows to {output}")


def _read(path: str, model: DiffusionModel) -> Tensor:
    """Every row, with its gaps, so that the output's rows match the input's."""
    if Path(path).suffix.lower() in (".npy", ".npz"):
        values = torch.as_tensor(read_array(path)[0].astype(float))
        return channels_first(values) if values.ndim > 2 else values
    return read_table(path, columns=model.columns or None, keep_incomplete=True).values
