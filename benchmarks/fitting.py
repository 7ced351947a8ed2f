"""`fit_sde` against exact maximum likelihood. Prints the tables of docs/measurements.md.

    python benchmarks/fitting.py accuracy | hidden | dynamax | peers | rates | scaling
    python benchmarks/fitting.py coverage [systems] [first seed] [last seed]

Every fit has the defaults, and a guess that is 50% off. `peers` and `dynamax` need the extra `benchmark`.
"""

import contextlib
import io
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import hidden_fits
import known_fits
import numpy as np
from known_fits import Array, Known, ckls_log_likelihood, euler
from scipy import optimize

import divker_torch as dk
from divker_torch.data.sets import rates as monthly_rates

SYSTEMS = {
    "square root": known_fits.square_root,
    "double well": known_fits.double_well,
    "position alone": known_fits.oscillator,
    "doses and error bars": known_fits.dosed,
    "irregular times": partial(known_fits.square_root, irregular=True),
    "bent oscillator": partial(known_fits.oscillator, 500, "bent"),
    "noisy position": partial(known_fits.oscillator, noise=0.1),
    "counts": known_fits.counts,
    "snapshots": known_fits.well_snapshots,
    "walls": known_fits.between_walls,
    "sphere": known_fits.turning_sphere,
}
SEEDS, DATA_SETS = 3, 100


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def against_exact(known: Known, seed: int) -> tuple[Array, ...]:
    """The estimates' errors and the standard errors, both over the exact standard errors; the log-likelihood's error;
    whether each interval covers the truth, ours and the exact one; and the seconds."""
    data = known.draw(np.random.default_rng(seed))
    (exact, errors, log_likelihood), (fit, seconds) = known.exact(*data), timed(lambda: known.fit(*data, seed))
    values, own, low, high = np.array([row[1:] for row in fit.table()]).T
    truth = np.array([*known.truth.values()])
    covers = (low < truth) & (truth < high), abs(np.log(truth / exact)) < 1.96 * errors / exact
    found = (values - exact) / errors, own / errors, fit.log_likelihood - log_likelihood, *covers, seconds
    print(seed, *(np.round(1.0 * part, 2) for part in found), *fit.faults, file=sys.stderr, flush=True)
    return found


def accuracy(names: str = ",".join(SYSTEMS)) -> None:
    print("| system | largest error | standard errors | log-likelihood | s |")
    for name in names.split(","):
        found = [against_exact(SYSTEMS[name](), seed) for seed in range(SEEDS)]
        off, ratios, nats, _, _, seconds = map(np.array, zip(*found, strict=True))
        figures = f"{abs(off).max():.2f} | {ratios.min():.2f} to {ratios.max():.2f} | {abs(nats).max():.2f}"
        print(f"| {name} | {figures} | {np.median(seconds):.0f} |", flush=True)


def coverage(names: str = ",".join([*SYSTEMS][:4]), first: str = "0", last: str = str(DATA_SETS - 1)) -> None:
    """An infinite error counts as a miss."""
    print("| system | covered | by the exact intervals | infinite | error: rms, largest | standard errors | nats |")
    for name in names.split(","):
        found = [against_exact(SYSTEMS[name](), seed) for seed in range(int(first), int(last) + 1)]
        off, ratios, nats, covers, exact, _ = map(np.array, zip(*found, strict=True))
        is_sound = np.isfinite(ratios).all(1)
        shares = [", ".join(f"{share:.0%}" for share in part.mean(0)) for part in (covers & np.isfinite(ratios), exact)]
        off, ratios, nats = off[is_sound], ratios[is_sound], nats[is_sound]
        figures = f"{np.sqrt((off**2).mean()):.2f}, {abs(off).max():.2f} | {ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {name} | {' | '.join(shares)} | {(~is_sound).sum()} | {figures} | {abs(nats).max():.2f} |")


def hidden(names: str = ",".join(hidden_fits.MODELS), particles: str = "20000") -> None:
    """From a guess that is 50% off, and from twice the truth."""
    print("| model | largest error | standard errors | log-likelihood | s |")
    for name in names.split(","):
        model = hidden_fits.MODELS[name]()
        observed = model.draw(np.random.default_rng(0))
        fits, seconds = zip(
            *(timed(partial(model.fit, observed, factors)) for factors in ([1.5, 0.5], [2])), strict=True
        )
        print(*fits, sep="\n", file=sys.stderr, flush=True)
        exact, errors, log_likelihood = model.maximum(observed, fits[0], int(particles))
        off = max(abs(([*fit.values.values()] - exact) / errors).max() for fit in fits)
        ratios = np.array([[*fit.errors.values()] / errors for fit in fits])
        nats = max(abs(fit.log_likelihood - log_likelihood) for fit in fits)
        figures = f"{off:.2f} | {ratios.min():.2f} to {ratios.max():.2f} | {nats:.2f}"
        print(f"| {name} | {figures} | {seconds[0]:.0f}, {seconds[1]:.0f} |", flush=True)


def dynamax() -> None:
    """The pendulum, by dynamax's extended Kalman filter under `jit` and BFGS. Each time includes compiling.

    It takes a map and one covariance for all gaps, so it is given Runge and Kutta's steps, and the covariance at rest.
    """
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    jax.config.update("jax_enable_x64", True)
    model = hidden_fits.pendulum()
    observed = model.draw(np.random.default_rng(0))
    gap = model.times[1]

    def loss(logs: Any) -> Any:
        stiffness, friction, noise = jnp.exp(logs)

        def F(x: Any) -> Any:
            return jnp.stack([x[1], -stiffness * jnp.sin(x[0]) - friction * x[1]])

        def step(_: int, x: Any, h: float = gap / 3) -> Any:
            c = F(x + h / 2 * (b := F(x + h / 2 * (a := F(x)))))
            return x + h / 6 * (a + 2 * b + 2 * c + F(x + h * c))

        A = jax.jacobian(F)(jnp.zeros(2))
        block = jax.scipy.linalg.expm(jnp.block([[-A, jnp.diag(jnp.stack([0, noise**2]))], [0 * A, A.T]]) * gap)
        across = partial(jax.lax.fori_loop, 0, 3, step)
        first = jnp.zeros(2), 1e-12 * jnp.eye(2)
        parts = ParamsNLGSSM(*first, across, block[2:, 2:].T @ block[:2, 2:], lambda x: x, 0.01 * jnp.eye(2))
        return -extended_kalman_filter(parts, jnp.asarray(observed)).marginal_loglik

    guess = np.log(2 * np.array([*model.truth.values()]))
    fit, seconds = timed(partial(model.fit, observed, [2]))
    found, theirs = timed(partial(optimize.minimize, jax.jit(jax.value_and_grad(loss)), guess, jac=True))
    off = abs((np.exp(found.x) - [*fit.values.values()]) / [*fit.errors.values()]).max()
    print(f"ours: {seconds:.1f} s; dynamax: {theirs:.1f} s, and {off:.2f} standard errors from ours")


def euler_fit(known: Known, data: tuple[Array, Array], guess: Array) -> Array:
    return np.exp(optimize.minimize(lambda logs: -euler(known.sde, np.exp(logs), *data), np.log(guess)).x)


def pymle_fits(name: str, times: Array, x: Array, guess: Array) -> dict[str, Callable[[], Array]]:
    """Its expansions, and its chain on a grid; with a tight optimiser, as its default one can stop short.

    Far from the truth their likelihoods have false peaks, so the search is kept within a factor of 4 of the guess.
    """
    from pymle.core import TransitionDensity as densities
    from pymle.core.Model import Model1D
    from pymle.ctmc.CTMCEstimator import CTMCEstimator
    from pymle.ctmc.Generator1D import Generator1D
    from pymle.ctmc.StateSpace import StateSpace
    from pymle.fit.AnalyticalMLE import AnalyticalMLE
    from pymle.fit.Minimizer import ScipyMinimizer
    from pymle.models.CIR import CIR

    class Well(Model1D):
        def drift(self, x: Array, t: float) -> Array:
            return self.params[0] * x - self.params[1] * x**3

        def diffusion(self, x: Array, t: float) -> Array:
            return self.params[2] + 0 * x

    class Mended(Generator1D):
        def make_Q(self) -> Array:
            """An inward drift gives its last state a negative rate, which can blow the transition matrix up."""
            Q = super().make_Q()
            Q[-1] *= -np.sign(Q[-1, -1])
            return Q

    is_well, gap, x = name == "double well", times[1] - times[0], x[:, 0]
    model, bounds = Well() if is_well else CIR(), [(value / 4, value * 4) for value in guess]
    minimiser = ScipyMinimizer("Nelder-Mead", 1e-4, {"maxiter": 2000})

    def by_expansion(kind: str) -> Array:
        density = getattr(densities, f"{kind}Density")(model)
        return AnalyticalMLE(x, bounds, gap, density, minimiser).estimate_params(guess).params

    def on_a_grid() -> Array:
        # By default the grid ends a tenth beyond the data, and its ends then bias the fit.
        space = StateSpace.from_sample(x, not is_well, 300, bump=0.2 if is_well else 0.9)
        generator = Mended(model)
        generator.states = space.states
        return CTMCEstimator(*space.bin_path(x), gap, generator, bounds, minimiser).estimate_params(guess).params

    kinds = ["Kessler", "ShojiOzaki", *["AitSahalia"] * (not is_well)]
    return {f"pymle, {kind}": partial(by_expansion, kind) for kind in kinds} | {"pymle, 300 states": on_a_grid}


def peers(names: str = "square root,double well") -> None:
    print("| system | way | largest error, for each seed | s |")
    for name in names.split(","):
        known, results = SYSTEMS[name](), {}
        for seed in range(SEEDS):
            data, guess = known.draw(np.random.default_rng(seed)), np.array([*known.guess(seed).values()])
            ways = {
                "ours": lambda: [*known.fit(*data, seed).values.values()],  # noqa: B023
                "Euler": partial(euler_fit, known, data, guess),
            }
            exact, errors, _ = known.exact(*data)
            for way, run in (ways | pymle_fits(name, *data, guess)).items():
                with contextlib.redirect_stdout(io.StringIO()):
                    values, seconds = timed(run)
                results.setdefault(way, []).append((abs((values - exact) / errors).max(), seconds))
                print(name, seed, way, np.round(results[way][-1], 2), file=sys.stderr, flush=True)
        for way, found in results.items():
            off, seconds = zip(*found, strict=True)
            print(f"| {name} | {way} | {', '.join(f'{z:.2f}' for z in off)} | {np.median(seconds):.2g} |", flush=True)


def rates() -> None:
    """R's Sim.DiffProc gives −237.88 at (2.077, −0.263, 0.130, 1.451) by Euler, and −237.78 by Kessler's method."""
    table, guess, sde = monthly_rates().values.numpy(), {"a": 1.0, "b": -0.1, "c": 0.3, "d": 1.0}, dk.examples.ckls()
    for months in (1, 6):
        data = table[::months, 0], table[::months, 1:]
        found = optimize.minimize(lambda values: -euler(sde, values, *data), [*guess.values()])  # noqa: B023
        print(f"Every {months} months. Euler: {-found.fun:.2f} at {found.x.round(3)}")
        fit, seconds = timed(partial(dk.fit_sde, sde, guess, *data, positive=["c"]))
        on_a_grid = (ckls_log_likelihood(values, *data) for values in (np.array([*fit.values.values()]), found.x))
        print(f"{fit}\n{seconds:.1f} s. On a grid: {next(on_a_grid):.2f} there, and {next(on_a_grid):.2f} at Euler's")


def _cost(rows: int, seen: str, noise: float) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    known, before = known_fits.oscillator(rows, seen, noise), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    data = known.draw(np.random.default_rng(0))
    fit, seconds = timed(lambda: known.fit(*data))
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    exact, errors, _ = known.exact(*data)
    return seconds, megabytes, abs(([*fit.values.values()] - exact) / errors).max()


def scaling(sizes: str = "500,5000") -> None:
    """Each fit has a new process, so its time includes compiling."""
    print("| oscillator | rows | s | MB | largest error |")
    for seen, noise in ("bent", 0.0), ("both", 0.1), ("position", 0.0):
        for rows in map(int, sizes.split(",")):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes, off = pool.apply(_cost, (rows, seen, noise))
            print(f"| {seen}, noise {noise} | {rows} | {seconds:.0f} | {megabytes:.0f} | {off:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {part.__name__: part for part in (accuracy, hidden, dynamax, peers, rates, scaling, coverage)}[sys.argv[1]](
        *sys.argv[2:]
    )
