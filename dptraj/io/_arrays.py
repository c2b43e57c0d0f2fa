"""Trajectories on the host: in NumPy, and as SciPy's `PPoly`."""

from __future__ import annotations

from math import factorial
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Its submodules load on first use, which most commands never come to.

from dptraj import _validate as validate
from dptraj._trajectory import Trajectory

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


def on_host(trajectory: Trajectory, name: str = "trajectory") -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and durations of one sound trajectory, in float64."""
    if not isinstance(trajectory, Trajectory):
        raise ValueError(f"{name} must be a dptraj.Trajectory; got {type(trajectory).__name__}")
    if validate.is_traced(trajectory):
        raise ValueError(f"{name} must be concrete: call this outside jit, vmap and grad")
    coefficients = np.asarray(trajectory.coefficients, float)
    durations = np.asarray(trajectory.durations, float)
    if coefficients.ndim != 3 or coefficients.shape[:1] != durations.shape or not coefficients.size:
        raise ValueError(
            f"{name} must have coefficients (M, K, D) and durations (M,), with no batch axis; "
            f"got {coefficients.shape} and {durations.shape}"
        )
    validate.require_finite(f"{name}.coefficients", coefficients)
    validate.require_positive(f"{name}.durations", durations)
    return coefficients, durations


def yaw_on_host(yaw: Trajectory | None, durations: np.ndarray) -> np.ndarray:
    """The coefficients (M, K, 1) of a yaw on these knots. No yaw is a yaw of zero."""
    if yaw is None:
        return np.zeros((len(durations), 1, 1))
    coefficients, own = on_host(yaw, "yaw")
    if coefficients.shape[::2] != (len(durations), 1) or not np.allclose(own, durations, 1e-6, 0):
        raise ValueError("yaw must have one dimension and the trajectory's durations")
    return coefficients


def hosted(
    coefficients: np.ndarray,
    durations: np.ndarray,
    periodic: bool = False,
    order: int | None = None,
) -> Trajectory:
    """A trajectory whose arrays stay in NumPy, so that JAX's float32 default cannot round them."""
    trajectory = Trajectory(coefficients, durations, periodic, order)  # type: ignore[arg-type]
    on_host(trajectory)
    return trajectory


def curve_on(coefficients: np.ndarray, times: np.ndarray) -> PPoly:
    """Pieces between the given knot times, for evaluation that compiles nothing."""
    return scipy.interpolate.PPoly(coefficients[:, ::-1].transpose(1, 0, 2).copy(), times)


def as_curve(coefficients: np.ndarray, durations: np.ndarray) -> PPoly:
    return curve_on(coefficients, np.concatenate([[0.0], np.cumsum(durations)]))


def expand(curve: PPoly, times: np.ndarray) -> np.ndarray:
    """The coefficients (len(times), K, D) of the pieces that hold these times, about them."""
    return np.stack([curve(times, k) / factorial(k) for k in range(len(curve.c))], axis=1)


def to_ppoly(trajectory: Trajectory) -> PPoly:
    """The same curve for SciPy. Outside its time range it wraps if periodic, and is NaN if not."""
    curve = as_curve(*on_host(trajectory))
    curve.extrapolate = "periodic" if trajectory.periodic else False
    return curve


def from_ppoly(ppoly: PPoly) -> Trajectory:
    """A SciPy `PPoly` (or `CubicSpline`) as a trajectory that starts at time zero.

    Intervals of no length, which ``PPoly.from_spline`` leaves at the ends, are dropped.
    """
    if not isinstance(ppoly, scipy.interpolate.PPoly):
        raise ValueError(
            f"ppoly must be a scipy.interpolate.PPoly; got {type(ppoly).__name__}. "
            "See PPoly.from_spline and PPoly.from_bernstein_basis"
        )
    durations = np.diff(ppoly.x)
    if ppoly.c.ndim > 3 or np.iscomplexobj(ppoly.c) or (durations < 0).any():
        raise ValueError("ppoly must have real scalar or vector values, and rising breakpoints")
    coefficients = np.atleast_3d(ppoly.c)[::-1].transpose(1, 0, 2)
    kept = durations != 0
    return hosted(coefficients[kept], durations[kept], ppoly.extrapolate == "periodic")
