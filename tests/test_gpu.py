"""What `make test-gpu` runs on a real device. Where there is none the CPU stands in, so that these tests stay sound."""

import math
from dataclasses import replace

import gpu
import pytest
import test_devices
import torch
from running import QUICK, last, start
from truth import assert_mean, gen, normal

import divker_torch as dk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")]
DEVICE = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else torch.device("cpu")


@pytest.mark.parametrize("name", sorted(test_devices.CALLS))
def test_a_public_call_answers_on_the_device(name, monkeypatch):
    monkeypatch.setattr(test_devices, "DEVICE", DEVICE)
    results = test_devices.CALLS[name]()
    assert {result.device.type for result in (results if isinstance(results, tuple) else [results])} == {DEVICE.type}


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize("compile", [False, True])
def test_the_score_of_a_turned_log_normal_law(compile, precision):
    """`x = y Q`, where each y is a geometric Brownian motion. The products of matrices would round under TF32."""
    Q = torch.linalg.qr(normal(3, 3))[0].to(DEVICE)
    sde = dk.SDE(lambda t, x: 0.125 * x, lambda t, x: 0.5 * Q.T * (x @ Q.T)[:, None], "general")
    x0 = Q.sum(0).repeat(20_000, 1)
    torch.set_float32_matmul_precision(precision)
    try:
        x, nu = dk.ScoreEstimator(sde, tolerance=0.002, compile=compile).to(DEVICE)(x0, 1.0, generator=gen())
    finally:
        torch.set_float32_matmul_precision("highest")
    y, of_y = ((part @ Q.T).cpu().double() for part in (x, nu))
    miss = y * of_y + 1 + y.log() / 0.25
    assert_mean(torch.cat([miss, miss * y.log()], 1))


@pytest.mark.parametrize("process", [dk.processes.VP(), dk.examples.cubic()], ids=["vp", "cubic"])
def test_a_model_learns_a_normal_density(process):
    model = dk.fit(normal(4000, 2) * 0.5 + 1, process, steps=300, device=DEVICE, progress=False)
    z = normal(300, 2)
    truth = -(z * z).sum(1) / 2 - math.log(math.tau * 0.25)
    assert (model.log_prob(z * 0.5 + 1).cpu() - truth).abs().mean() < 0.1
    assert model.sample(2000, gen()).std(0).tolist() == pytest.approx([0.5, 0.5], rel=0.1)


def test_the_command_trains_on_all_devices(tmp_path):
    trainer = {"cuda": "ddp_gpu", "cpu": "ddp_cpu"}.get(DEVICE.type, "auto")
    output = (run := start(tmp_path / "run", *QUICK, f"trainer={trainer}")).communicate()[0]
    assert run.returncode == 0, output
    assert dk.load(last(tmp_path / "run")).sample(3).isfinite().all()


def test_the_benchmarks_own_formula_obeys_steins_identity():
    work = replace(gpu.WORK["1-D"], paths=20_000, steps=100)
    x, nu = gpu.by_hand(work, *(part.to(DEVICE) for part in work.start()), "eager")()
    assert_mean((nu * x.sin() + x.cos()).cpu())


def test_the_benchmark_runs(capsys):
    gpu.main(DEVICE, small=True)
    assert capsys.readouterr().out.count("\n| ") >= 6
