"""Every way to the same rest-to-rest curve that the paper suite measures, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import minsnap_trajectories as minsnap
import numpy as np
from baselines import closed_form, programme, scan
from scipy.interpolate import PPoly, make_interp_spline

import dptraj
from benchmarks import timing

Call = Callable[[], Any]


def knot_times(durations: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(durations, dtype=float)])


def sample_times(durations: np.ndarray) -> np.ndarray:
    """Eight times inside each piece, or inside each of 256 pieces spread along a longer route."""
    pieces = np.linspace(0, len(durations) - 1, min(len(durations), 256)).astype(int)[:, None]
    fractions = (np.arange(8) + 0.5) / 8
    return (knot_times(durations)[pieces] + durations[pieces] * fractions).ravel()


def evaluate(coefficients: Any, durations: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Positions from coefficients (M, K, D), in float64."""
    descending = np.asarray(coefficients, float).swapaxes(0, 1)[::-1]
    return PPoly(descending, knot_times(durations))(times)


@dataclass(frozen=True)
class Contender:
    """One solver.

    Attributes:
        prepare: (waypoints, durations, order) -> the call to time. Compiling, and putting the
            input in the form that the solver takes, happen here, outside the timing.
        positions: (that call's result, durations, times) -> positions.
        origin: who wrote the code that is timed.
        most_pieces: the size beyond which it takes too much time or memory, or loses digits.
    """

    prepare: Callable[[np.ndarray, np.ndarray, int], Call]
    positions: Callable[[Any, np.ndarray, np.ndarray], np.ndarray] = evaluate
    origin: str = "our own Python"
    most_pieces: int | None = None


def jitted(function: Callable[..., Any], waypoints: Any, durations: Any, order: int) -> Call:
    """A JAX function, compiled, with its input on the device."""
    inputs = jax.device_put((waypoints, durations))
    return partial(jax.jit(lambda q, t: function(q, t, order)).lower(*inputs).compile(), *inputs)


def coefficients(waypoints: Any, durations: Any, order: int, method: str = "auto") -> jax.Array:
    return dptraj.solve(waypoints, durations, order, method=method).coefficients


def _scipy(waypoints: np.ndarray, durations: np.ndarray, order: int) -> Call:
    """It stops at B-spline coefficients, which is less work than the others do."""
    rest = [(k, np.zeros(waypoints.shape[1])) for k in range(1, order)]
    options = {"k": 2 * order - 1, "bc_type": (rest, rest), "check_finite": False}
    return partial(make_interp_spline, knot_times(durations), waypoints, **options)


def _minsnap(waypoints: np.ndarray, durations: np.ndarray, order: int) -> Call:
    # By itself it zeroes only velocity and acceleration at the ends.
    rest = {"jerk": np.zeros(waypoints.shape[1])} if order == 4 else {}
    references = [
        minsnap.Waypoint(time, point, **(rest if i in (0, len(durations)) else {}))
        for i, (time, point) in enumerate(zip(knot_times(durations), waypoints, strict=True))
    ]
    options: dict[str, Any] = {"idx_minimized_orders": order, "num_continuous_orders": order}
    return partial(minsnap.generate_trajectory, references, 2 * order - 1, **options)


def _ours(function: Callable[..., np.ndarray], most_pieces: int) -> Contender:
    return Contender(partial(partial, function), most_pieces=most_pieces)


CONTENDERS = {
    "dptraj": Contender(partial(jitted, coefficients), origin="this library"),
    "Mellinger, OSQP": _ours(programme.mellinger, 2**7),
    "Bry, dense": _ours(closed_form.bry_dense, 2**9),
    "Bry, sparse": _ours(closed_form.bry_sparse, 2**16),
    "Burke": _ours(programme.burke, 2**18),
    "plain JAX scan": Contender(partial(jitted, scan.solve), most_pieces=2**16),
    "SciPy spline": Contender(_scipy, lambda spline, _, times: spline(times), "package"),
    "minsnap-trajectories": Contender(
        _minsnap, lambda result, *rest: evaluate(result.coefficients, *rest), "package", 2**7
    ),
}
if find_spec("spline_trajectory"):
    CONTENDERS["spline-trajectory"] = Contender(
        timing.wheel,
        lambda spline, _, times: np.array([spline.evaluate(t) for t in times]),
        "package, C++",
    )
