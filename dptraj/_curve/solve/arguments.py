"""This module validates the arguments of `solve` and builds a `Spline` from them.

Each check is written once, for NumPy and JAX alike. `parse` runs the checks on concrete values, and
raises if one fails. `build` is traced, and combines all the checks into one validity flag.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Integer

from dptraj import _validate as validate
from dptraj._backend.loops import INDEX, Index, take
from dptraj._backend.tracing import concrete, is_traced, namespace, varying_like
from dptraj._curve.polynomial import energy_factor
from dptraj._curve.solve import accuracy
from dptraj._curve.solve.pins import Pins
from dptraj._curve.solve.spline import Spline
from dptraj._masking import nan_unless
from dptraj._sweep.methods import needs_square_root
from dptraj._sweep.system import System
from dptraj._types import Array, EitherArray, Flag

_METHODS = ("auto", "cholesky", "sqrt")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arguments:
    """This pytree holds the arguments of `solve`, with checked shapes and one float type.

    Attributes:
        start, end: the derivatives at the two ends, if given.
        pins: if the mask is known to be the same on every axis, it has only one.
        method: as in `solve`. It is "auto" only if the durations are traced.
        guarded: whether to refuse input for which the answer would be inaccurate.
        given_ends: whether ``start`` and ``end`` were given.
        unique: whether the curve is known to be unique, whatever its durations.
        energy_only: whether the energy is all that is asked for, which allows more durations.
    """

    waypoints: Float[Array, "N D"]
    durations: Float[Array, " M"]
    start: Float[Array, "_ D"] | None
    end: Float[Array, "_ D"] | None
    pins: Pins | None
    count: Integer[Array, ""] | None
    order: int = field(metadata={"static": True})
    periodic: bool = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    guarded: bool = field(metadata={"static": True})
    given_ends: tuple[bool, bool] = field(metadata={"static": True})
    unique: bool = field(metadata={"static": True})
    energy_only: bool = field(metadata={"static": True})


def end_state(name: str, value: Any, order: int, width: int, dtype: np.dtype) -> Any:
    """Check the shape of the derivatives at one end, and return them in ``dtype``.

    The shape must be (k, width) with k < ``order``. None is passed through. Errors call the value
    ``name``.
    """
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
            f"{order - 1}; drop the extra rows, or minimise a higher derivative"
        )
    return validate.cast(array, dtype)


def _pins(pins: Any, shape: tuple[int, ...], dtype: np.dtype) -> Pins | None:
    if pins is None:
        return None
    values = validate.as_array("pins.values", pins.values)
    mask = jnp.asarray(pins.mask) if is_traced(pins.mask) else np.asarray(pins.mask)
    for name, array in (("values", values), ("mask", mask)):
        if array.shape != shape:
            raise ValueError(
                f"pins.{name} must have shape (waypoints, s - 1, D) = {shape}; got {array.shape}"
            )
    if mask.dtype != bool:
        raise ValueError(f"pins.mask must hold booleans; got {mask.dtype}")
    alike = not is_traced(mask) and (mask == mask[..., :1]).all()
    return Pins(validate.cast(values, dtype), mask[..., :1] if alike else mask)


def parse(
    waypoints: ArrayLike,
    durations: ArrayLike,
    minimize: str | int,
    start_derivatives: ArrayLike | None,
    end_derivatives: ArrayLike | None,
    pins: Pins | None,
    periodic: bool,
    method: str,
    count: ArrayLike | None,
    energy_only: bool = False,
) -> Arguments:
    """Validate the arguments of `solve`, which documents them, and return them as `Arguments`.

    Bad shapes and bad concrete values raise a ValueError. Traced values are left for `build` to
    check. The method "auto" is resolved here if the durations and the count are concrete.
    """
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
    knots, width = points.shape
    if times.shape != (knots - 1 + periodic,):
        raise ValueError(
            f"durations must have shape ({knots - 1 + periodic},) for {knots} waypoints"
            f"{' in a loop' if periodic else ''}; got {times.shape}"
        )
    guarded = method == "auto"
    given_ends = start_derivatives is not None, end_derivatives is not None
    pins = _pins(pins, (knots, order - 1, width), dtype)
    arguments = Arguments(
        points,
        times,
        end_state("start_derivatives", start_derivatives, order, width, dtype),
        end_state("end_derivatives", end_derivatives, order, width, dtype),
        pins,
        validate.parse_count(count, len(times), periodic),
        order,
        periodic,
        method,
        guarded,
        given_ends,
        periodic or any(given_ends) or pins is None or _is_unique(pins.mask, count is not None),
        energy_only,
    )
    known = jax.tree.map(concrete, arguments)
    if count is not None:
        if known.count is None:  # With a traced count, any row might be padding.
            return arguments
        pieces, knots = int(known.count), int(known.count) + (not periodic)
        known = resized(known, lambda x: x[:knots], lambda x: x[:pieces], None)
    if known.waypoints is not None:
        accuracy.guard_points("waypoints", known.waypoints, dtype, guarded)
    if known.durations is not None:
        _, shortest, longest = accuracy.guard_durations(
            known.durations, order, guarded, energy_only
        )
        if arguments.method == "auto":
            needs_sqrt = needs_square_root(shortest, longest, order, pins)
            arguments = replace(arguments, method="sqrt" if needs_sqrt else "cholesky")
    _guard_derivatives(known, knots)
    return arguments


def _is_unique(mask: Any, padded: bool) -> bool:
    """Return whether there are surely s waypoints, or on each axis one that is fully pinned."""
    if not padded and len(mask) > mask.shape[1]:
        return True
    return not is_traced(mask) and bool(mask[: 1 if padded else None].all(1).any(0).all())


def resized(arguments: Arguments, by_knot: Callable, by_piece: Callable, count: Any) -> Arguments:
    """Apply ``by_knot`` to the waypoints and pins and ``by_piece`` to the durations.

    Each function maps an array to one with more or fewer rows. The result is a copy of the
    arguments with the new ``count``, which is None if no piece is padding.
    """
    waypoints, pins = jax.tree.map(by_knot, (arguments.waypoints, arguments.pins))
    durations = jax.tree.map(by_piece, arguments.durations)
    return replace(arguments, waypoints=waypoints, durations=durations, pins=pins, count=count)


def _fill_padding(arguments: Arguments) -> tuple[Arguments, Flag]:
    """Fill the padding with copies of real values, so that it passes the same checks.

    Returns:
        The arguments, with the count clipped to its range, and whether it was already in range.
    """
    if arguments.count is None:
        return arguments, True
    pieces, loop = len(arguments.durations), arguments.periodic
    requested = arguments.count.astype(int)
    count = jnp.clip(requested, 1 + loop, pieces).astype(INDEX)

    def repeat(array: jax.Array, last: Index, source: Index) -> jax.Array:
        rows = jax.lax.broadcasted_iota(INDEX, array.shape, 0)
        return jnp.where(rows <= last, array, take(array, source)[None])

    by_knot = partial(repeat, last=count - int(loop), source=0 if loop else count)
    by_piece = partial(repeat, last=count - 1, source=0)
    return resized(arguments, by_knot, by_piece, count), count.astype(int) == requested


def _guard_derivatives(arguments: Arguments, knots: int) -> Flag:
    """Check that the end derivatives and pins are finite, agree, and determine a unique curve.

    When `parse` calls this, a traced array is None, and the checks that need it are skipped.
    """
    ok: Flag = True
    states = {"start_derivatives": (arguments.start, 0), "end_derivatives": (arguments.end, -1)}
    given = {name: pair for name, pair in states.items() if pair[0] is not None}
    for name, (state, _) in given.items():
        ok &= validate.require_finite(name, state)
    pins, order = arguments.pins, arguments.order
    if pins is None or pins.mask is None or order == 1:
        return ok
    xp = namespace(pins)
    if pins.values is not None:
        values = xp.where(pins.mask, pins.values, 0)
        ok &= validate.require_finite("pins.values", values)
        for name, (_, knot) in given.items():
            given_twice = (
                f"{name} and pins.values[{knot}] both give that end's derivatives; "
                f"leave out {name}, or set pins.values[{knot}] to zero"
            )
            ok &= validate.require_true((values[knot] == 0).all(), given_twice)
    if arguments.unique or (knots >= order and arguments.count is None):
        return ok
    # Generic durations stand in for traced ones. Pins that leave the curve undetermined for these
    # do so for all durations.
    times = (
        np.sqrt(np.arange(knots - 1) + 2.0) if arguments.durations is None else arguments.durations
    )
    times, mask = times[: order - 1], pins.mask[:order]
    if arguments.count is None:
        unique = accuracy.determined(xp, times, mask, order)
    else:  # Given zero duration, padding only repeats the conditions at the last real knot.
        times = jnp.where(np.arange(len(times), dtype=INDEX) < arguments.count, times, 0)
        unique = accuracy.determined(xp, times, mask, order) | (arguments.count >= order - 1)
    return ok & validate.require_true(
        unique.all(),
        lambda: (
            f"pins leave too few conditions on axis {unique.argmin()} for a unique answer: "
            f"minimising derivative {order} needs {order} independent ones, and {knots} waypoints "
            f"give {knots}. Pin more derivatives, starting with a velocity"
        ),
    )


def _ends(arguments: Arguments, knots: int) -> tuple[EitherArray, EitherArray]:
    """Return two masks (knots, 1, 1) of the knots at which the given start and end apply."""
    index, (start, end) = np.arange(knots, dtype=INDEX)[:, None, None], arguments.given_ends
    last = knots - 1 if arguments.count is None else arguments.count
    return (index == 0) & start, (last <= index) & end


def _derivatives(arguments: Arguments) -> tuple[jax.Array, jax.Array | None]:
    """Return the ``values`` of a `Spline`, and the mask of its pins, which include given ends."""
    width, dtype = arguments.waypoints.shape[1], arguments.waypoints.dtype
    states = [
        jnp.zeros((arguments.order - 1, width), dtype)
        if state is None
        else jnp.pad(state, ((0, arguments.order - 1 - len(state)), (0, 0)))
        for state in (arguments.start, arguments.end)
    ]
    if arguments.pins is None or arguments.order == 1:
        return jnp.stack(states), None
    mask = jnp.asarray(arguments.pins.mask)
    values = jnp.where(mask, arguments.pins.values, 0)
    for given, state in zip(_ends(arguments, len(values)), states, strict=True):
        values, mask = jnp.where(given, state[None], values), mask | given
    return values, mask


def build(arguments: Arguments) -> Spline:
    """Return the `Spline` for parsed arguments, whose pins still have a last axis of D or one.

    If any check fails, its durations are NaN, and so are its results.
    """
    arguments, count_ok = _fill_padding(arguments)
    waypoints, durations, order = arguments.waypoints, arguments.durations, arguments.order
    fixed = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, arguments))
    ok, shortest, longest = accuracy.guard_durations(
        fixed.durations, order, arguments.guarded, arguments.energy_only
    )
    ok &= accuracy.guard_points("waypoints", fixed.waypoints, waypoints.dtype, arguments.guarded)
    ok &= count_ok & _guard_derivatives(fixed, len(waypoints))
    values, pinned = _derivatives(arguments)
    if arguments.periodic:
        waypoints = jnp.concatenate([waypoints, waypoints[:1]])
        if pinned is not None:
            values, pinned = (jnp.concatenate([x, x[:1]]) for x in (values, pinned))
    factor = tuple(map(tuple, np.delete(energy_factor(order), [0, order], 1).tolist()))
    times = nan_unless(ok, durations), nan_unless(ok, shortest), nan_unless(ok, longest)
    system = System(*times, pinned, arguments.count, factor, arguments.periodic, waypoints.shape[1])
    # If any field of the spline varies over the devices, its whole cotangent will.
    waypoints, values = varying_like((waypoints, values), system.shortest)
    return Spline(system, waypoints, values, arguments.guarded)
