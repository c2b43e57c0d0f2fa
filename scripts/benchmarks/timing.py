"""What the suites share: interleaved timing, the workload, the peer, and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import dptraj

TICK_PIECES = 2**14


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    elapsed = time.perf_counter() - start
    del result  # Freeing is outside the timing, for every contender.
    return elapsed


def interleaved(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that drift reaches all alike."""
    samples = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    columns = zip(*samples[1:], strict=True)  # The first round warms up.
    return dict(zip(calls, map(statistics.median, columns), strict=True))


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The executable, and the seconds to trace, lower and compile it from cold caches."""
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return executable, time.perf_counter() - start


def workload(pieces: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Waypoints uniform in [-16, 16]^3, with trapezoidal durations at speed and acceleration 3."""
    waypoints = np.random.default_rng(seed).uniform(-16, 16, (pieces + 1, 3))
    limits = dptraj.Limits(speed=3.0, acceleration=3.0)
    return waypoints, np.asarray(dptraj.allocate_durations(waypoints, limits))


def wheel(waypoints: np.ndarray, durations: np.ndarray, order: int = 4) -> Callable[[], Any]:
    """A call that builds the same spline in the C++ peer. Its inputs are prepared beforehand."""
    try:
        import spline_trajectory
    except ImportError:
        raise SystemExit(
            'This suite needs the spline-trajectory wheel: pip install ".[bench]" on Python <= 3.12'
        ) from None
    spline = {3: spline_trajectory.QuinticSpline3D, 4: spline_trajectory.SepticSpline3D}[order]
    times = [0.0, *np.cumsum(durations).tolist()]
    at_rest = spline_trajectory.BoundaryConditions3D()
    return lambda: spline(times, waypoints, at_rest)


def tick() -> Callable[[], Any]:
    """The unit that carries timings between machines: one 16,384-piece spline in the peer."""
    return wheel(*workload(TICK_PIECES))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, row by row."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
