"""Errors of values and gradients, by the spread of durations and at the widest that is accepted."""

import argparse
import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dptraj
from benchmarks.timing import table
from dptraj._backend import store
from dptraj._backend.primitive import PLATFORMS
from dptraj._curve.solve.accuracy import SQRT_SPREAD

PIECES, HARD_ROUTES = 16, 20


def _results(waypoints: jax.Array, durations: jax.Array) -> dict[str, jax.Array]:
    def sample(waypoints: jax.Array, durations: jax.Array, derivative: int) -> jax.Array:
        times = durations[:, None] * jnp.linspace(0, 1, 9, dtype=durations.dtype)[None]
        curve = dptraj.solve(waypoints, durations, method="sqrt")
        return curve.at(np.arange(PIECES)[:, None], times, derivative)

    def loss(waypoints: jax.Array, durations: jax.Array) -> jax.Array:
        return jnp.sum(sample(waypoints, durations, 0) ** 2)

    energy, by_energy = jax.value_and_grad(dptraj.energy, (0, 1))(
        waypoints, durations, method="sqrt"
    )
    by_loss = jax.grad(loss, (0, 1))(waypoints, durations)
    names = ("position", "velocity", "acceleration")
    return {name: sample(waypoints, durations, k) for k, name in enumerate(names)} | {
        "energy": energy,
        "energy by waypoints": by_energy[0],
        "energy by durations": by_energy[1],
        "loss by waypoints": by_loss[0],
        "loss by durations": by_loss[1],
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--routes", type=int, default=200)
    parser.add_argument("--spreads", type=int, nargs="+", default=[10, 100, 1000, 5000])


def errors(routes: int, spreads: list[int]) -> Iterator[dict[str, np.ndarray]]:
    """For each spread, the relative error of each quantity on each route."""
    rng, results = np.random.default_rng(0), jax.jit(jax.vmap(_results))
    for spread in spreads:
        exponents = rng.uniform(size=(routes, PIECES))
        exponents -= exponents.min(1, keepdims=True)
        durations = spread ** (exponents / exponents.max(1, keepdims=True) - 0.5)
        waypoints = rng.uniform(-16, 16, (routes, PIECES + 1, 3))
        single = [x.astype(np.float32) for x in (waypoints, durations)]
        high = jax.device_get(results(*(x.astype(float) for x in single)))
        with jax.enable_x64(False):
            low = jax.device_get(results(*single))
        yield {
            name: abs(low[name] - exact).reshape(routes, -1).max(1)
            / abs(exact).reshape(routes, -1).max(1)
            for name, exact in high.items()
        }


@contextmanager
def lowered_for(platform: str | None) -> Iterator[None]:
    """Run on the CPU the code that a "gpu" gets, or for None a device that has no float64."""
    jax.clear_caches()
    # The disk cache cannot tell these programs from the usual ones.
    with store.suspended(), mock.patch.dict(PLATFORMS, cpu=platform):
        yield
    jax.clear_caches()


def at_the_limit(order: int, dtype: type) -> float:
    """The worst error of position, velocity or acceleration, against 150-digit arithmetic."""
    oracles = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "oracles.py"))
    rng, worst = np.random.default_rng(order), 0.0
    spread = 0.999 * SQRT_SPREAD[np.dtype(dtype).itemsize][order]
    for _ in range(HARD_ROUTES):  # Runs of short pieces among long ones.
        durations: np.ndarray = (spread ** (rng.integers(2, size=PIECES) - 0.5)).astype(dtype)
        waypoints: np.ndarray = rng.uniform(-16, 16, (PIECES + 1, 3)).astype(dtype)
        with jax.enable_x64(dtype is np.float64):
            found = np.asarray(dptraj.solve(waypoints, durations, order).coefficients)
        exact = oracles["exact_coefficients"](waypoints, durations, order)
        for k in range(3):
            samples = (oracles["sample"](x, durations, k) for x in (found, exact))
            worst = np.maximum(worst, oracles["error"](*samples))
    return worst


def _by_spread(title: str, routes: int, spreads: list[int]) -> None:
    columns = list(errors(routes, spreads))
    rows = [
        [name, *(f"{np.median(x[name]):.0e}, {x[name].max():.0e}" for x in columns)]
        for name in columns[0]
    ]
    table([f"{title}: median, worst", *(f"spread {spread:,}" for spread in spreads)], rows)


def run(args: argparse.Namespace) -> None:
    orders = range(2, 7)

    def row(name: str, dtype: type) -> list[str]:
        return [name, *(f"{at_the_limit(order, dtype):.0e}" for order in orders)]

    _by_spread("float32", args.routes, args.spreads)
    rows = [row("float64", np.float64), row("float32", np.float32)]
    with lowered_for(None):
        _by_spread("float32 arithmetic", args.routes, args.spreads)
        rows.append(row("float32 arithmetic", np.float32))
    table(["Worst at the limit", *(f"order {order}" for order in orders)], rows)
