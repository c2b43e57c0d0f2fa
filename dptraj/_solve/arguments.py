"""From the arguments of `solve` to a `Spline`, refusing what cannot be answered.

`parse` runs on the host and raises. `build` is traced, and marks what `parse` could not see.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._solve import accuracy
from dptraj._solve.pins import Pins
from dptraj._solve.spline import Spline

_METHODS = ("auto", "cholesky", "sqrt")
_USE_FLOAT64 = 'use float64 (jax.config.update("jax_enable_x64", True))'


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arguments:
    waypoints: Any
    durations: Any
    start: Any
    end: Any
    pins: Pins | None
    order: int = field(metadata={"static": True})
    periodic: bool = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    guarded: bool = field(metadata={"static": True})  # Refuse what would be inaccurate.


def end_state(name: str, value: Any, order: int, width: int, dtype: np.dtype) -> Any:
    if value is None:
        return None
    array = validate.as_array(name, value)
    if array.shape == (0,):
        array = array.reshape(0, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"{name} must have shape (k, {width}), with rows for velocity, acceleration, ...; "
            f"got {array.shape}"
        )
    if len(array) >= order:
        raise ValueError(
            f"{name} has {len(array)} rows, but minimising derivative {order} fixes at most "
            f"{order - 1}"
        )
    return validate.cast(array, dtype)


def _pins(pins: Any, shape: tuple[int, ...], dtype: np.dtype) -> Pins | None:
    if pins is None:
        return None
    values = validate.as_array("pins.values", pins.values)
    mask = jnp.asarray(pins.mask) if validate.is_traced(pins.mask) else np.asarray(pins.mask)
    for name, array in (("values", values), ("mask", mask)):
        if array.shape != shape:
            raise ValueError(
                f"pins.{name} must have shape (waypoints, s - 1, D) = {shape}; got {array.shape}"
            )
    if mask.dtype != bool:
        raise ValueError(f"pins.mask must hold booleans; got {mask.dtype}")
    return Pins(validate.cast(values, dtype), mask)


def parse(
    waypoints: Any,
    durations: Any,
    minimize: str | int,
    start_derivatives: Any,
    end_derivatives: Any,
    pins: Pins | None,
    periodic: bool,
    method: str,
) -> Arguments:
    order, periodic = validate.parse_order(minimize), validate.parse_flag("periodic", periodic)
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}; got {method!r}")
    if pins is not None and not isinstance(pins, Pins):
        raise ValueError(f"pins must be a dptraj.Pins; got {type(pins).__name__}")
    if periodic and (start_derivatives is not None or end_derivatives is not None):
        raise ValueError(
            "a periodic trajectory has no start_derivatives or end_derivatives; use pins"
        )
    dtype = validate.float_dtype(
        waypoints, durations, start_derivatives, end_derivatives, pins and pins.values
    )
    points = validate.cast(validate.as_waypoints(waypoints), dtype)
    times = validate.cast(validate.as_array("durations", durations), dtype)
    count, width = points.shape
    if times.shape != (count - 1 + periodic,):
        raise ValueError(
            f"durations must have shape ({count - 1 + periodic},) for {count} waypoints"
            f"{' in a loop' * periodic}; got {times.shape}"
        )
    guarded = method == "auto"
    spread = _check_route(points, times, order, guarded)
    if guarded and (dtype.itemsize == 4 or pins is not None):
        method = "sqrt"
    elif guarded and spread is not None:
        method = "cholesky" if spread <= accuracy.CHOLESKY_SPREAD[order] else "sqrt"
    arguments = Arguments(
        points,
        times,
        end_state("start_derivatives", start_derivatives, order, width, dtype),
        end_state("end_derivatives", end_derivatives, order, width, dtype),
        _pins(pins, (count, order - 1, width), dtype),
        order,
        periodic,
        method,
        guarded,
    )
    _check_derivatives(arguments)
    return arguments


def _check_route(waypoints: Any, durations: Any, order: int, guarded: bool) -> float | None:
    """Raise on bad concrete values. Returns the spread of the durations, if it is known."""
    points, times = validate.concrete(waypoints), validate.concrete(durations)
    if points is not None:
        farthest = max(points.max(), -points.min())
        if not np.isfinite(farthest):
            validate.require_finite("waypoints", points)
        if guarded and not accuracy.resolves(farthest, 0, points.dtype):
            longest = np.abs(np.diff(points, axis=0)).max()
            validate.require(
                "waypoints",
                points,
                lambda x: accuracy.resolves(abs(x), longest, x.dtype),
                f"near enough to the origin for {points.dtype} to resolve the route: subtract a "
                f"local origin, or {_USE_FLOAT64}",
            )
    if times is None:
        return None
    shortest, longest = float(times.min()), float(times.max())
    low, high = accuracy.duration_range(order, times.dtype)
    if not low <= shortest <= longest <= high:
        validate.require_positive("durations", times)
        expected = f"from {low:.2g} to {high:.2g} s for its powers to fit {times.dtype}"
        validate.require("durations", times, lambda x: (x >= low) & (x <= high), expected)
    limit = accuracy.SQRT_SPREAD[times.dtype.itemsize][order]
    if guarded and longest > shortest * limit:
        remedy = f", or {_USE_FLOAT64}" if times.dtype.itemsize == 4 else ""
        raise ValueError(
            f"durations[{times.argmax()}] = {longest:g} and durations[{times.argmin()}] = "
            f"{shortest:g} spread by more than {limit:g}, too far for an accurate answer in "
            f"{times.dtype}: merge waypoints that nearly coincide{remedy}"
        )
    return longest / shortest


def _check_derivatives(arguments: Arguments) -> None:
    ends = {"start_derivatives": (arguments.start, 0), "end_derivatives": (arguments.end, -1)}
    for name, (state, _) in ends.items():
        if state is not None and validate.concrete(state) is not None:
            validate.require_finite(name, state)
    pins = arguments.pins
    if pins is None or (mask := validate.concrete(pins.mask)) is None:
        return
    if (values := validate.concrete(pins.values)) is not None:
        validate.require_finite("pins.values", values := np.where(mask, values, 0))
        for name, (state, knot) in ends.items():
            if state is not None and values[knot].any():
                raise ValueError(f"{name} and pins.values[{knot}] both give that end's derivatives")
    if _needs_count(arguments):
        mask = mask.copy()
        for state, knot in ends.values():
            mask[knot] |= state is not None
        times = validate.concrete(arguments.durations)
        if times is None:  # Unequal, unrelated durations: what fails for these fails for all.
            times = np.sqrt(np.arange(len(mask) - 1) + 2.0)
        unique = accuracy.determined(np, times, mask, arguments.order)
        if not unique.all():
            raise ValueError(
                f"pins leave too few conditions on axis {unique.argmin()} for a unique answer: "
                f"minimising derivative {arguments.order} needs {arguments.order} independent "
                f"ones, and {len(mask)} waypoints give {len(mask)}. Pin more derivatives, starting "
                "with a velocity"
            )


def _needs_count(arguments: Arguments) -> bool:
    return not arguments.periodic and len(arguments.waypoints) < arguments.order


def _derivatives(arguments: Arguments) -> tuple[jax.Array, jax.Array | None, jax.Array]:
    """The pinned values, the mask, and whether they are sound."""
    width, dtype = arguments.waypoints.shape[1], arguments.waypoints.dtype
    states = [
        jnp.zeros((arguments.order - 1, width), dtype)
        if state is None
        else jnp.pad(state, ((0, arguments.order - 1 - len(state)), (0, 0)))
        for state in (arguments.start, arguments.end)
    ]
    if arguments.pins is None or arguments.order == 1:
        values = jnp.stack(states)
        return values, None, jnp.isfinite(values).all()
    mask, ok = arguments.pins.mask, jnp.asarray(True)
    values = jnp.where(mask, arguments.pins.values, 0)
    for knot, given in ((0, arguments.start), (-1, arguments.end)):
        if given is not None:
            ok &= (values[knot] == 0).all()
            values, mask = values.at[knot].set(states[knot]), mask.at[knot].set(True)
    if _needs_count(arguments):
        durations = jax.lax.stop_gradient(arguments.durations)
        ok &= accuracy.determined(jnp, durations, mask, arguments.order).all()
    return values, mask.astype(dtype), ok & jnp.isfinite(values).all()


def _extremes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest, in one pass. A negative number or NaN counts as the greatest.

    Comparing the bits as integers gives that order, and is several times faster on CPU.
    """
    kind = np.dtype(f"u{values.dtype.itemsize}")
    bits = values.view(kind).ravel()
    least, greatest = jax.lax.reduce(
        (bits, bits),
        (kind.type(np.iinfo(kind).max), kind.type(0)),
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])),
        (0,),
    )
    return least.view(values.dtype), greatest.view(values.dtype)


def build(arguments: Arguments) -> tuple[Spline, jax.Array]:
    """The spline, NaN if anything is wrong; and whether it needs the square-root form."""
    waypoints, durations, order = arguments.waypoints, arguments.durations, arguments.order
    values, pinned, ok = _derivatives(arguments)
    points, times = jax.lax.stop_gradient((waypoints, durations))
    (shortest, longest), (nearest, farthest) = _extremes(times), _extremes(abs(points))
    low, high = accuracy.duration_range(order, times.dtype)
    ok &= (low <= shortest) & (shortest <= longest) & (longest <= high)
    ok &= jnp.isfinite(nearest + farthest)
    if arguments.guarded:
        ok &= longest <= shortest * accuracy.SQRT_SPREAD[times.dtype.itemsize][order]
        if times.dtype.itemsize == 4:
            ok &= accuracy.resolves(
                farthest, _extremes(abs(points[1:] - points[:-1]))[1], times.dtype
            )
    if arguments.periodic:
        waypoints = jnp.concatenate([waypoints, waypoints[:1]])
        if pinned is not None:
            values, pinned = (jnp.concatenate([x, x[:1]]) for x in (values, pinned))
    valid = validate.nan_unless(ok, jnp.ones_like(shortest))
    unit = valid * jnp.sqrt(shortest) * jnp.sqrt(longest)
    spline = Spline(waypoints, durations, values, pinned, unit, valid, order, arguments.periodic)
    # Under shard_map, this marks every array as varying if any is, as its cotangent will be.
    spline = jax.tree.map(lambda x: x + jnp.zeros_like(valid), spline)
    return spline, ok & (longest > shortest * accuracy.CHOLESKY_SPREAD[order])
