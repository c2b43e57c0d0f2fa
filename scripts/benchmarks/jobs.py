"""Whole jobs as a user writes them: float32, minimum snap, 3-D, 4,096 problems of 16 pieces.

The unit W is the wheel's time for as many pieces of a 16,384-piece spline, in the same rounds.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import dptraj
from benchmarks.timing import TICK_PIECES, compiled, interleaved, table, tick, workload
from dptraj import costs

BATCH, PIECES, SAMPLES = 4096, 16, 128
LIMITS = dptraj.Limits(speed=7.0, acceleration=2.5)
PRIMITIVE_LIMITS = dptraj.Limits(min_thrust=5.0, max_thrust=20.0, body_rate=8.0)


def penalty(position: jax.Array, velocity: jax.Array, *_: jax.Array) -> jax.Array:
    return jnp.sum(position**2) + jnp.sum(velocity**2)


def sampled(curve: dptraj.Trajectory) -> jax.Array:
    t = jnp.linspace(0, curve.duration, SAMPLES)
    return penalty(curve(t), curve(t, 1))


def maxima(curve: dptraj.Trajectory) -> tuple[jax.Array, ...]:
    report = dptraj.check(curve, LIMITS)
    return report.ok, report.max_speed, report.max_acceleration


def after_solve(function: Callable[[dptraj.Trajectory], Any]) -> Callable[..., Any]:
    return lambda waypoints, durations: function(dptraj.solve(waypoints, durations))


def with_gradient(loss: Callable[[dptraj.Trajectory], jax.Array]) -> Callable[..., Any]:
    return jax.value_and_grad(after_solve(loss), (0, 1))


def with_a_free_end(waypoints: jax.Array, durations: jax.Array, minimize: str) -> dptraj.Trajectory:
    pins = dptraj.Pins.default(waypoints, minimize).free(-1)
    return dptraj.solve(waypoints, durations, minimize, pins=pins)


def primitive_verdict(waypoints: jax.Array, durations: jax.Array) -> Any:
    """Check a motion primitive of a few metres and about a second, as sampling MPC does."""
    return dptraj.check(with_a_free_end(waypoints / 8, durations / 8, "jerk"), PRIMITIVE_LIMITS).ok


class Job(NamedTuple):
    """A function of one route's waypoints and durations. Some take a fixed number of ``pieces``."""

    title: str
    function: Callable[..., Any]
    pieces: int | None = None


JOBS = {
    "solve": Job("solve", after_solve(lambda curve: curve.coefficients)),
    "gradient": Job(
        "a loss on coefficients, with gradient",
        with_gradient(lambda c: jnp.sum(c.coefficients**2)),
    ),
    "samples": Job(f"a loss at {SAMPLES} times, with gradient", with_gradient(sampled)),
    "integral": Job(
        "a loss by integrate, with gradient",
        with_gradient(lambda c: c.integrate(penalty)),
    ),
    "verdict": Job("check(...).ok", after_solve(lambda curve: dptraj.check(curve, LIMITS).ok)),
    "violation": Job(
        "costs.violation, with gradient", with_gradient(lambda c: costs.violation(c, LIMITS))
    ),
    "counted": Job(
        "solve with a traced count",
        lambda q, t: (
            dptraj.solve(q, t, count=len(t) - (q[0, 0] % (len(t) / 2)).astype(int)).coefficients
        ),
    ),
    "maxima": Job("check, with two exact maxima", after_solve(maxima)),
    "free": Job(
        "three pieces with a free end", lambda q, t: with_a_free_end(q, t, "snap").coefficients, 3
    ),
    "primitive": Job(
        "one piece of minimum jerk with a free end",
        lambda q, t: with_a_free_end(q, t, "jerk").coefficients,
        1,
    ),
    "primitive-verdict": Job("that piece, checked for thrust and body rate", primitive_verdict, 1),
}


def routes(batch: int, pieces: int) -> list[jax.Array]:
    """Return the waypoints and durations of a batch in float32, or of one route if it is zero."""
    waypoints, durations = workload(max(batch, 1) * (pieces + 1))
    shape = (batch, pieces + 1) if batch else (pieces + 1,)
    arrays = waypoints[:-1].reshape(*shape, 3), durations.reshape(shape)[..., :-1]
    return [jnp.asarray(x, jnp.float32) for x in arrays]


def single_calls() -> Iterator[list[Any]]:
    problem: Any = [jnp.asarray(x, jnp.float32) for x in workload(PIECES)]
    curve, nothing, solve = dptraj.solve(*problem), jax.jit(lambda q, t: t), jax.jit(dptraj.solve)
    calls: dict[str, Callable[[], Any]] = {
        "a jitted call that does nothing": lambda: nothing(*problem),
        "jit(solve)": lambda: solve(*problem),
        "trajectory(t), with no jit": lambda: curve(1.5),
    }
    seconds = interleaved(calls, 2001)
    least = next(iter(seconds.values()))
    return ([name, 1e6 * time, time / least] for name, time in seconds.items())


def draw(rows: list[list[Any]], path: Path) -> None:
    """Draw the time of each job as a bar, and mark that of the C++ solve in the same rounds."""
    titles, times, peers = zip(*(row[:3] for row in rows), strict=True)
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    names = [title.split(", which")[0] for title in titles]
    axes.barh(names, times)
    for name, time, peer in zip(names, times, peers, strict=True):
        axes.text(max(time, peer), name, f"   {time:.1f}", va="center")
    axes.plot(peers, names, "D", color="C1", label="C++ spline-trajectory, solve alone")
    axes.set(xlabel="µs a route, with its solve; 4,096 routes, of 16 pieces unless stated")
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--figure", type=Path, metavar="FILE", help="also draw the times")


def run(args: argparse.Namespace) -> None:
    peer = tick()

    def rows() -> Iterator[list[Any]]:
        for title, function, pieces in map(JOBS.__getitem__, args.only):
            job, batch = jax.vmap(function), routes(BATCH, pieces or PIECES)
            program, seconds = compiled(job, *batch)
            if title == JOBS["verdict"].title:
                title += f", which {program(*batch).mean():.0%} pass"
            calls: dict[str, Callable[[], Any]] = {"ours": partial(program, *batch), "peer": peer}
            ours, theirs = interleaved(calls, args.rounds).values()
            unit = theirs * (pieces or PIECES) / TICK_PIECES
            yield [title, 1e6 * ours / BATCH, 1e6 * unit, ours / BATCH / unit, seconds]

    with jax.enable_x64(False):
        table(["Job", "us a problem", "W, us", "in W", "compile, s"], found := [*rows()])
        table(["One call on 16 pieces", "us", "times the first"], single_calls())
    if args.figure:
        draw(found, args.figure)
