"""A forward process of your own, trained from the command line and loaded again.

Run as a script, this does what the following does from the folder that holds it:

    divker-train +experiment=moons process=vp process._target_=own_process.Logistic
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

import divker_torch as dk


class Logistic(dk.processes.ForwardProcess):
    """A nonlinear drift towards the logistic law of scale ½: `F = ½ σ² ∇log π`."""

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return -2 * x.tanh()

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return x.new_full((), 2**0.5)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.rand(like.shape, generator=generator).logit(1e-7).to(like) / 2

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return -(2 * x.cosh() ** 2).log().sum(1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = [str(Path(sys.executable).with_name("divker-train")), "+experiment=moons", f"hydra.run.dir={folder}"]
        command += ["process=vp", "process._target_=own_process.Logistic"]
        command += ["trainer.max_steps=300", "network.width=48", "samples=500", "metrics=[sliced_wasserstein]"]
        subprocess.run(command, cwd=Path(__file__).parent, check=True)
        # A checkpoint never imports your code by itself, so the process is passed in.
        model = dk.load(Path(folder, "checkpoints", "last.ckpt"), process=Logistic())
    samples = model.sample(1000, torch.Generator().manual_seed(0))
    print(f"The samples' mean is {samples.mean(0).tolist()}; the data's is [0.5, 0.25]")
