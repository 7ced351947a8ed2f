"""The estimator and a training step on images, on the GPU if there is one.

    python benchmarks/gpu.py [small]

The estimator stands beside the paper's formula written out under `torch.compile`, and beside stock torchsde. `small`
only shows that it all runs.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
import torchsde
from peers import ALPHA, WORK, Work
from torch import Tensor
from torch.func import grad, vjp

import divker_torch as dk


def seconds(run: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The warm median."""
    found = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        run()
        if device.type != "cpu":
            torch.accelerator.synchronize()
        found.append(time.perf_counter() - started)
    return statistics.median(found[1:])


def by_hand(work: Work, x0: Tensor, nu0: Tensor, backend: str) -> Callable[[], tuple[Tensor, Tensor]]:
    """Euler steps of the paper's first theorem, with a probe z for the traces."""
    F, sigma = work.coefficients(torch)
    slope = grad(lambda x: sigma(x).sum())
    dt = work.dt

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True)

    @torch.compile(backend=backend)
    def step(x: Tensor, nu: Tensor, dB: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        s = sigma(x)[:, None]
        g, curve = vjp(slope, x)
        of_drift = grad(lambda y: (F(y) * nu).sum() + (vjp(F, y)[1](z)[0] * z).sum())(x)
        change = (g * (dot(g, nu) + dot(z, curve(z)[0])) + curve(g)[0] - of_drift - ALPHA * nu) * dt
        change = change - g * dot(nu, dB) - curve(dB)[0] - ALPHA * dB / s
        return x + F(x) * dt + s * dB, nu + change

    def run() -> tuple[Tensor, Tensor]:
        x, nu = x0, nu0
        for _ in range(work.steps):
            x, nu = step(x, nu, torch.randn_like(x) * dt**0.5, torch.randn_like(x).sign())
        return x, nu

    return run


def by_torchsde(work: Work, x0: Tensor, nu0: Tensor) -> Callable[[], Tensor]:
    system = dk.CovectorSDE(work.sde(), ALPHA).to(x0.device)
    bare = type("Bare", (), {"noise_type": "general", "sde_type": "ito", "f_and_g_prod": system.f_and_g_prod})()
    T = work.steps * work.dt

    def run() -> Tensor:
        bm = torchsde.BrownianInterval(0.0, T, x0.shape, device=x0.device, dt=work.dt)
        return torchsde.sdeint(bare, torch.cat([x0, nu0], 1), x0.new_tensor([0, T]), bm=bm, dt=work.dt)

    return run


def estimator_row(name: str, device: torch.device, small: bool) -> str:
    work = replace(WORK[name], paths=64, steps=3) if small else replace(WORK[name], paths=10 * WORK[name].paths)
    x0, nu0 = (part.to(device) for part in work.start())
    estimator = dk.ScoreEstimator(work.sde(), ALPHA, work.dt, scheme="expanded", compile=not small).to(device)
    runs = (
        lambda: estimator(x0, work.steps * work.dt, nu0),
        by_hand(work, x0, nu0, "aot_eager" if small else "inductor"),
        by_torchsde(work, x0, nu0),
    )
    ours, *others = (seconds(run, device, 1 if small else 3) for run in runs)
    return f"| {name} | {work.paths:,} × {work.steps} | {ours:.3f} | {' | '.join(f'{s / ours:.2f}' for s in others)} |"


def training_row(name: str, process: object, device: torch.device, small: bool) -> str:
    """The second of two trainings, so that compiling is left out."""
    import lightning

    images = torch.rand(64, 1, 4, 4) if small else torch.rand(2048, 3, 32, 32)
    steps = 3 if small else 300
    for _ in range(1 if small else 2):
        module = dk.DiffusionModule(images, process, **({"paths": 8, "reuse": 3} if small else {}))
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        trainer = lightning.Trainer(accelerator=device.type, devices=1, max_steps=steps, limit_val_batches=0, **quiet)
        started = time.perf_counter()
        trainer.fit(module)
        total = time.perf_counter() - started
    return f"| {name} | {1000 * total / steps:.1f} | {module.simulation_seconds / total:.0%} |"


def main(device: torch.device, small: bool) -> None:
    print(f"On {device}. The peers' columns are their times over ours.\n")
    print("| work | paths × steps | s | `torch.compile` | torchsde |\n" + "|---" * 5 + "|")
    for name in "1-D", "Lorenz 96":
        print(estimator_row(name, device, small), flush=True)
    print("\n| process | ms a step | simulating |\n" + "|---" * 3 + "|")
    for name, process in {"vp": dk.processes.VP(), "the default": None}.items():
        print(training_row(name, process, device, small), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    has_gpu = torch.accelerator.is_available()
    main(torch.accelerator.current_accelerator() if has_gpu else torch.device("cpu"), "small" in sys.argv)
