"""Use a trained model: draw samples from it, fill in the missing values of a file, or get its rows' log-densities."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from divker_torch.commands.given_rows import GivenRows, read_given, read_rows, write_filled
from divker_torch.commands.messages import plain_warnings
from divker_torch.data.writing import check_output, write_numbers, write_pictures, write_samples
from divker_torch.diffusion import samplers
from divker_torch.errors import DivkerError, check_count, enough_memory, say
from divker_torch.limits import MAX_OUTPUT_VALUES
from divker_torch.loading import load
from divker_torch.training.model import DiffusionModel

_SAMPLES = 1000
_SAMPLERS = {
    "midpoint": samplers.Midpoint,
    "reverse_sde": samplers.ReverseSDE,
    "predictor_corrector": samplers.PredictorCorrector,
    "probability_flow": samplers.ProbabilityFlow,
}


def parser_of_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("divker-sample", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("checkpoint", help="the model's file, such as checkpoints/last.ckpt in the folder of a run")
    add("-n", "--samples", type=int, help="the number of samples (default: 1000, or one for each given row)")
    add("-o", "--output", type=Path, help="where to write: a .csv or .npy file, or for images a .png or a folder")
    add("--overwrite", action="store_true", help="replace the output file if it exists")
    add("--seed", type=int, help="seed the random numbers, so that the result can be repeated")
    add("--sampler", choices=_SAMPLERS, help="the way to draw samples (default: the one saved with the model)")
    add("--steps", type=int, help="the number of steps of the sampler, or of the ODE for --log-prob")
    add("--label", help="the class to draw, if the model was trained with labels (default: a random one for each row)")
    add("--given", nargs="+", metavar="NAME=VALUE", help="values of the columns to condition on, or a file of them")
    add("--guidance", type=float, default=1.0, help="the strength of classifier-free guidance (default: 1, none)")
    task = parser.add_mutually_exclusive_group().add_argument
    task("--impute", metavar="FILE", help="fill in the empty cells (NaNs in an array) of this file")
    task("--log-prob", metavar="FILE", help="give the log-density of each row of this file")
    add("--missing", nargs="*", metavar="WORD", help="further words that mean an empty cell in that file")
    add("--skip", type=int, default=0, help="the number of lines to pass over at the start of that file")
    add("--particles", type=int, help="how many candidates --impute weighs for each row (default: as it needs)")
    add("--traces", choices=("exact", "probe"), default="exact", help="probe makes --log-prob quicker but random")
    add("--device", default="cpu", help="the device to run on, such as cuda (default: cpu)")
    add("--trust", action="store_true", help="let the checkpoint import and call the code of yours that it names")
    return parser


def main(argv: list[str] | None = None) -> None:
    options = parser_of_options().parse_args(argv)
    try:
        with plain_warnings(), enough_memory("sampling", "fewer rows or particles"):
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
        raise DivkerError(
            f"Expected a model of data, but {options.checkpoint} holds the law of an SDE. Try divker_torch.load in "
            "Python."
        )
    try:
        model.to(options.device)
    except (RuntimeError, AssertionError) as error:
        raise DivkerError(
            f"Expected a device of this machine, but {options.device!r} cannot be used here. Try --device cpu."
        ) from error
    images = len(model.shape) > 1 and not options.log_prob
    name = "log_prob" if options.log_prob else "imputed" if options.impute else "samples"
    output = (options.output or Path(f"{name}.npy" if images else f"{name}.csv")).expanduser()
    check_output(output, options.overwrite, images and len(model.shape) == 3)
    generator = torch.Generator()
    generator.manual_seed(
        generator.seed() if options.seed is None else check_count("--seed", options.seed, least=0, most=2**63)
    )
    if options.sampler:
        model.sampler = _SAMPLERS[options.sampler]()
    if options.steps is not None:
        model.sampler.steps = samplers.ReverseSDE(options.steps).steps
    file = options.log_prob or options.impute
    rows = read_rows(file, model, options.missing, options.skip) if file else None
    given = read_given(options.given, model, options.missing) if options.given else None
    asked: dict[str, Any] = {"label": options.label, "given": given, "progress": True}
    if rows and options.log_prob:
        result = model.log_prob(rows.rows, generator, traces=options.traces, steps=options.steps, **asked).cpu()
        write_numbers(output, ["log_prob"], result[:, None])
    elif rows:
        result = model.impute(rows.rows, generator, guidance=options.guidance, particles=options.particles, **asked)
        _write(output, model, result.cpu(), None, rows)
    else:
        several = 0 if given is None or isinstance(given, dict) or len(given) == 1 else len(given)
        n = several or _SAMPLES if options.samples is None else options.samples
        n = check_count("the number of samples", n, most=MAX_OUTPUT_VALUES)
        # The class of an image has no place in a .npy file, so there it stays unconditional.
        draws_labels = model.condition.description()["class_rows"] and output.suffix != ".npy"
        labels = [options.label] * n if options.label else model.draw_labels(n, generator) if draws_labels else None
        result = model.sample(n, generator, label=labels, given=given, guidance=options.guidance, progress=True)
        _write(output, model, result.cpu(), labels or given, None)
    say(f"Wrote {len(result):,} rows to {output}")


def _write(path: Path, model: DiffusionModel, result: Tensor, asked: Any, rows: GivenRows | None) -> None:
    if path.suffix in (".png", ""):
        low = model.scaling.low.min()
        high = model.scaling.high.max()
        low, high = (low, high) if (high - low).isfinite() else result.aminmax()
        write_pictures(path, result, float(low), float(high), asked if model.classes else None)
    elif rows and rows.written is not None and path.suffix == ".csv":
        write_filled(path, model, rows, result)
    else:
        write_samples(path, result, model.schema, model.condition.as_columns(asked, len(result)))
