"""Differentiable costs: a penalty for training, and the paper's cost for a route in a corridor.

`violation` is the penalty, and is zero only for a flight that passes `check`. The paper's cost is

    J_Sigma(q, T) = energy(q, T) + J_F(q) + J_D(q, T)

`total` is the sum, `barrier` is J_F, and `aggressiveness` is J_D. The last two are evaluated only
at the waypoints, so a trajectory that minimises the cost may still leave the corridor or break a
limit: `check` it.
A bad value raises a ValueError, or gives NaN if it is traced.

Examples:
    >>> from dptraj import Corridor, Limits
    >>> corridor = Corridor.from_boxes([[0, 0], [3, 0]], [[4, 1], [4, 5]])
    >>> problem = (corridor, [0.5, 0.5], [3.5, 4.5], Limits(speed=4.0, acceleration=5.0))
    >>> inner, log_durations = first_guess(*problem)
    >>> inner.shape, log_durations.shape
    ((1, 2), (2,))
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree, Real

from dptraj import _validate as validate
from dptraj._check.violation import violation
from dptraj._curve.solve import energy
from dptraj._limits import Limits, validate_limits
from dptraj._masking import if_finite, nan_unless
from dptraj._plan.lbfgs import cost as terms
from dptraj._plan.lbfgs.descent import TOLERANCE, Minimum, descend, descend_with_jaxopt
from dptraj._space.corridor import (
    Corridor,
    overlap,
    overlap_points,
    require_connected,
    validate_corridor,
    validate_ends,
)
from dptraj._types import Array, Scalar

__all__ = [
    "Minimum",
    "aggressiveness",
    "barrier",
    "energy",
    "first_guess",
    "minimize",
    "total",
    "violation",
]

_SOLVERS = {"optax": descend, "jaxopt": descend_with_jaxopt}


def _parse(
    name: str, value: Any, dtype: np.dtype, shapes: list, require: Callable[..., Any]
) -> Any:
    """Convert a value to an array with one of ``shapes``, which is NaN if it is traced and bad."""
    array = validate.as_array(name, value)
    if array.shape not in shapes:
        choices = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {choices}; got {array.shape}")
    return nan_unless(require(name, array), jnp.asarray(array, dtype))


def _weight(name: str, value: Any, dtype: np.dtype, count: int) -> jax.Array:
    return _parse(name, value, dtype, [(), (count,)], validate.require_non_negative)


def _points(waypoints: ArrayLike, dtype: np.dtype) -> jax.Array:
    array = validate.as_waypoints(waypoints)
    return _parse("waypoints", array, dtype, [array.shape], validate.require_finite)


def _ends(
    corridor: Corridor, start: ArrayLike, goal: ArrayLike, dtype: np.dtype
) -> list[jax.Array]:
    return [
        _parse(name, point, dtype, [(corridor.dimensions,)], validate.require_finite)[None]
        for name, point in (("start", start), ("goal", goal))
    ]


def barrier(
    waypoints: Real[ArrayLike, "N D"],
    corridor: Corridor,
    *,
    weight: Real[ArrayLike, "..."] = terms.BARRIER_WEIGHT,
    reach: Scalar | None = None,
) -> Float[Array, ""]:
    """Return the logarithmic barrier that keeps the inner waypoints inside the corridor.

    It is J_F = -kappa sum ln(d), over the distance d of each inner waypoint from each of its faces.

    Waypoint i is held in polytopes i - 1 and i. The corridor's tolerance is added to d. Outside,
    the value is infinite and its gradient means nothing.

    Args:
        waypoints: (P + 1, D), both ends included.
        corridor: P polytopes.
        weight: kappa; a scalar, or one for each inner waypoint.
        reach: use the C2 clamped barrier, -(1 - d / reach)^2 ln(d / reach), which is zero farther
            than this from a face.
    """
    dtype = validate.float_dtype(waypoints)
    points = _points(waypoints, dtype)
    validate_corridor(corridor, points.shape[1])
    if len(points) != len(corridor) + 1:
        raise ValueError(
            f"waypoints must hold {len(corridor) + 1} points for {len(corridor)} polytopes, both "
            f"ends included; got {len(points)}"
        )
    if reach is not None:
        reach = _parse("reach", reach, dtype, [()], validate.require_positive)
    faces = jax.tree.map(lambda x: jnp.asarray(x, dtype), corridor)
    kappa = _weight("weight", weight, dtype, len(points) - 2)
    return if_finite(
        lambda w, *x: jnp.sum(w * terms.barriers(*x)), kappa, points[1:-1], faces, reach
    )


def aggressiveness(
    waypoints: Real[ArrayLike, "N D"],
    durations: Real[ArrayLike, " M"],
    limits: Limits,
    *,
    time_weight: Real[ArrayLike, "..."] = terms.TIME_WEIGHT,
    speed_weight: Real[ArrayLike, "..."] = terms.LIMIT_WEIGHT,
    acceleration_weight: Real[ArrayLike, "..."] = terms.LIMIT_WEIGHT,
) -> Float[Array, ""]:
    """Return the cost of flight time plus the penalties for exceeding the limits.

        J_D = rho_t sum T + rho_v sum g(|v|^2 - v_max^2) + rho_a sum g(|a|^2 - a_max^2)

    Here g(x) = max(x, 0)^3, and v and a are finite differences at the inner waypoints.

    Args:
        waypoints: (M + 1, D), both ends included.
        durations: (M,).
        limits: only the speed and the acceleration count. One that is None has no term, and a
            vector has one for each axis.
        time_weight: rho_t; a scalar, or one for each piece.
        speed_weight, acceleration_weight: rho_v and rho_a; scalars, or one for each inner waypoint.

    Examples:
        >>> float(aggressiveness([[0], [2], [4]], [1.0, 1.0], Limits(speed=1.0)))
        3520.0
    """
    dtype = validate.float_dtype(waypoints, durations)
    points = _points(waypoints, dtype)
    points = nan_unless(validate_limits(limits, points.shape[1]), points)
    count = len(points) - 1
    times = _parse("durations", durations, dtype, [(count,)], validate.require_positive)
    weights = (
        _weight("time_weight", time_weight, dtype, count),
        _weight("speed_weight", speed_weight, dtype, count - 1),
        _weight("acceleration_weight", acceleration_weight, dtype, count - 1),
    )

    def cost(weights: tuple, points: jax.Array, times: jax.Array, limits: Limits) -> jax.Array:
        parts = times, *terms.penalties(points, times, limits)
        return sum(jnp.sum(w * x) for w, x in zip(weights, parts, strict=True))  # type: ignore[return-value]

    return if_finite(cost, weights, points, times, limits)


def total(
    variables: tuple[Real[ArrayLike, "P-1 D"], Real[ArrayLike, " P"]],
    corridor: Corridor,
    start: Real[ArrayLike, " D"],
    goal: Real[ArrayLike, " D"],
    limits: Limits,
    *,
    minimize: str | int = "jerk",
    start_derivatives: Real[ArrayLike, "_ D"] | None = None,
    end_derivatives: Real[ArrayLike, "_ D"] | None = None,
    barrier_weight: Real[ArrayLike, "..."] = terms.BARRIER_WEIGHT,
    reach: Scalar | None = None,
    time_weight: Real[ArrayLike, "..."] = terms.TIME_WEIGHT,
    speed_weight: Real[ArrayLike, "..."] = terms.LIMIT_WEIGHT,
    acceleration_weight: Real[ArrayLike, "..."] = terms.LIMIT_WEIGHT,
) -> Float[Array, ""]:
    """Return the whole cost J_Sigma, the sum of the energy, the barrier and the aggressiveness.

    Args:
        variables: a pair, the inner waypoints (P - 1, D) and the log durations (P,). Any real log
            duration gives a positive duration.
        corridor: P polytopes.
        start, goal: (D,), the ends of the route.
        minimize, start_derivatives, end_derivatives: as in `energy`.
        barrier_weight, reach: the ``weight`` and the ``reach`` of `barrier`.
        limits, time_weight, speed_weight, acceleration_weight: as in `aggressiveness`.
    """
    validate_corridor(corridor)
    if not isinstance(variables, tuple | list) or len(variables) != 2:
        raise ValueError("variables must be a pair (inner waypoints, log durations)")
    dtype, count, finite = validate.float_dtype(*variables), len(corridor), validate.require_finite
    shape = (count - 1, corridor.dimensions)
    inner = _parse("the inner waypoints", variables[0], dtype, [shape], finite)
    logarithms = _parse("the log durations", variables[1], dtype, [(count,)], finite)
    durations = if_finite(jnp.exp, logarithms)
    first, last = _ends(corridor, start, goal, dtype)
    waypoints = jnp.concatenate([first, inner, last])
    smoothness = energy(
        waypoints,
        durations,
        minimize,
        start_derivatives=start_derivatives,
        end_derivatives=end_derivatives,
    )
    time_and_limits = aggressiveness(
        waypoints,
        durations,
        limits,
        time_weight=time_weight,
        speed_weight=speed_weight,
        acceleration_weight=acceleration_weight,
    )
    return (
        smoothness
        + barrier(waypoints, corridor, weight=barrier_weight, reach=reach)
        + time_and_limits
    )


def first_guess(
    corridor: Corridor,
    start: Real[ArrayLike, " D"],
    goal: Real[ArrayLike, " D"],
    limits: Limits,
    *,
    minimize: str | int = "jerk",
    time_weight: Real[ArrayLike, "..."] = terms.TIME_WEIGHT,
) -> tuple[Float[Array, "P-1 D"], Float[Array, " P"]]:
    """Return an initial guess at which `total` is finite, given the same arguments.

    Here ``time_weight`` must be a positive scalar.

    Returns:
        The inner waypoints (P - 1, D), each at the deepest point of the overlap of two consecutive
        polytopes, and the log durations (P,).
    """
    ok = validate_ends(corridor, start, goal) & validate_limits(limits, corridor.dimensions)
    require_connected(corridor)
    dtype = validate.float_dtype(start, goal)
    weight = _parse("time_weight", time_weight, dtype, [()], validate.require_positive)
    points, depths = overlap_points(corridor)
    inner = nan_unless(ok & overlap(corridor, depths).all(), points.astype(dtype))
    first, last = _ends(corridor, start, goal, dtype)
    waypoints = jnp.concatenate([nan_unless(ok, first), inner, last])
    order = validate.parse_order(minimize)
    durations = if_finite(
        lambda q, x, w: jnp.log(terms.guess_durations(q, x, order, w)),
        waypoints,
        limits,
        weight,
    )
    return inner, durations.astype(dtype)


def minimize(
    cost: Callable[[PyTree], Float[Array, ""]],
    variables: PyTree,
    *,
    solver: str = "optax",
    tolerance: float = TOLERANCE,
    max_steps: int = 2000,
) -> Minimum:
    """Minimise a cost over a pytree, by L-BFGS with a strong Wolfe line search, in one loop.

    Args:
        cost: a scalar function of the variables. If it is not finite at the start, the result's
            code is ``Status.INVALID_INPUT``.
        variables: the initial guess, a pytree of floats.
        solver: "optax" stops when eight steps lower the cost by less than ``tolerance`` times the
            cost. "jaxopt", an optional extra, stops when the gradient's norm is under it.
        max_steps: the most iterations. If they run out, the code is ``Status.STEP_LIMIT``.
    """
    if solver not in _SOLVERS:
        raise ValueError(f"solver must be one of {tuple(_SOLVERS)}; got {solver!r}")
    validate.whole_number("max_steps", max_steps, 1)
    validate.require_positive("tolerance", validate.as_array("tolerance", tolerance))
    vector, restore = ravel_pytree(variables)
    if vector.dtype.kind != "f" or not vector.size:
        raise ValueError(f"variables must hold floats; got {vector.size} of {vector.dtype}")
    found = _SOLVERS[solver](lambda x: cost(restore(x)), vector, max_steps, tolerance)
    return replace(found, variables=restore(found.variables))
