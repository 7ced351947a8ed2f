"""Images along the forward paths of a model's SDE, and along its reverse flow."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from divker_torch.diffusion.samplers import ProbabilityFlow
from divker_torch.plots import image_grid, label, new_figure
from divker_torch.training.model import DiffusionModel

_TIMES = 10


def draw_paths(model: DiffusionModel, rows: Tensor, generator: torch.Generator) -> Figure:
    """A line for each of these training rows, and as many new samples."""
    times = model.process.times()
    forward = model.forward_paths(rows, generator).cpu()
    # Its last steps are the training times, from T down, and then one more to the samples.
    states = model.sample(len(rows), generator, sampler=ProbabilityFlow(len(times) - 1), trajectory=True).states
    backward = states[:-1].flip(0).cpu()
    shown = torch.linspace(0, len(times) - 1, _TIMES).round().long()
    figure = new_figure(12, 4.2)
    panels = (forward, shown, "forward, from the data"), (backward, shown.flip(0), "reverse, from the leg's end at T")
    for ax, (paths, steps, title) in zip(figure.subplots(1, 2), panels, strict=True):
        image_grid(ax, paths[steps].transpose(0, 1).flatten(0, 1), float(forward.min()), float(forward.max()))
        width = (ax.get_xlim()[1] + 0.5) / _TIMES
        ax.set_axis_on()
        ax.set_xticks([(k + 0.5) * width - 0.5 for k in range(_TIMES)], [f"{t:.2g}" for t in times[steps]], size=8)
        ax.set(yticks=[], frame_on=False)
        label(ax, title, "t")
    return figure
