"""The public functions `solve` and `energy`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Integer, Real

from dptraj import _padding as padding
from dptraj._backend.codegen import kept_or
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.reverse_only import reverse_only
from dptraj._backend.tracing import concrete
from dptraj._curve import piece
from dptraj._curve.solve import gradients
from dptraj._curve.solve.arguments import Arguments, build, parse, resized
from dptraj._curve.solve.pins import Pins
from dptraj._curve.solve.spline import Spline
from dptraj._curve.trajectory import Trajectory
from dptraj._masking import if_finite, nan_unless
from dptraj._sweep import methods
from dptraj._types import Array
from dptraj._validate import parse_flag, require

_NO_FORWARD_MODE = (
    "jax.jvp, jax.jacfwd and whatever builds on them need forward_mode=True in dptraj.solve and "
    "dptraj.energy, which are otherwise a custom_vjp; or use jax.jacrev"
)


@cached_jit("forward_mode", "mask_invalid")
def _solve(arguments: Arguments, forward_mode: bool, mask_invalid: bool) -> Trajectory:
    spline = build(arguments)
    rule = methods.solve if forward_mode else gradients.coefficients
    coefficients = _apply(rule, spline, arguments.method, forward_mode)
    if coefficients.ndim > 3:
        coefficients = jnp.moveaxis(coefficients[..., 0], 0, -1)
    durations, count = spline.system.durations, spline.system.count
    chex.assert_shape(coefficients, (len(durations), 2 * arguments.order, spline.system.axes))
    if count is not None:
        coefficients, padded = piece.pad_with_final_state(coefficients, durations, count)
        durations = padded + 0 * durations  # Those of a refused problem are all NaN.
    trajectory = Trajectory(coefficients, durations, periodic=arguments.periodic)
    return _masked(trajectory, coefficients) if mask_invalid else trajectory


@cached_jit("forward_mode", "mask_invalid")
def _energy(arguments: Arguments, forward_mode: bool, mask_invalid: bool) -> jax.Array:
    rule = gradients.raw_energy if forward_mode else gradients.energy
    total = _apply(rule, build(arguments), arguments.method, forward_mode).sum()
    total = nan_unless(total < np.inf, total)
    return _masked(total, total) if mask_invalid else total


def _masked(result: Any, values: jax.Array) -> Any:
    """Stop the gradient of a result, unless all these values are finite."""
    ok = jnp.isfinite(values).all()
    return jax.tree.map(lambda x: kept_or(ok, x, jax.lax.stop_gradient(x)), result)


def _apply(rule: Callable, spline: Spline, method: str, forward_mode: bool) -> jax.Array:
    """Apply a rule to a spline. If its axes differ in their pins, stack a result for each axis."""
    system, mask = spline.system, spline.system.pinned

    def one(pinned: Any, waypoints: jax.Array, values: jax.Array) -> jax.Array:
        arrays = [waypoints, values, system.durations]
        waypoints, values, T = arrays if forward_mode else reverse_only(arrays, _NO_FORWARD_MODE)
        axes = replace(system, durations=T, pinned=pinned, axes=waypoints.shape[1])
        if not forward_mode:
            return rule(Spline(axes, waypoints, values, spline.guarded), method)
        # Ones stand in for a refused problem, and pins everywhere make their curve unique.
        axes = replace(axes, pinned=None if pinned is None else pinned | jnp.isnan(T[0]))
        problem = Spline(axes, waypoints, values, spline.guarded)
        return if_finite(lambda x: rule(x, method), problem)

    if mask is None or mask.shape[-1] == 1:
        return one(None if mask is None else mask[..., 0], spline.waypoints, spline.pin_values)
    return jax.vmap(one, (2, 1, 2))(mask, spline.waypoints[..., None], spline.pin_values[..., None])


def _padded(arguments: Arguments) -> Arguments:
    """Pad concrete arguments to a standard length, so that many routes share one program."""
    pieces = len(arguments.durations)
    if not padding.should_pad(pieces, arguments):
        return arguments
    lengthen = partial(padding.lengthened, after=padding.eager_size(pieces) - pieces)
    count = np.int32(pieces) if arguments.count is None else arguments.count
    return resized(arguments, lengthen, lengthen, count)


def solve(
    waypoints: Real[ArrayLike, "N D"],
    durations: Real[ArrayLike, " M"],
    minimize: str | int = "snap",
    *,
    start_derivatives: Real[ArrayLike, "_ D"] | None = None,
    end_derivatives: Real[ArrayLike, "_ D"] | None = None,
    pins: Pins | None = None,
    periodic: bool = False,
    method: str = "auto",
    forward_mode: bool = False,
    count: Integer[ArrayLike, ""] | None = None,
    mask_invalid: bool = False,
) -> Trajectory:
    """Return the curve through the waypoints that minimises the integral of |p^(s)|^2.

    Solving takes O(M) time for M pieces. Any loss on the result has analytic gradients for every
    array argument, at the cost of one more block-tridiagonal solve. The result has the float type
    of the input.

    Args:
        waypoints: (M + 1, D), both ends included; (M, D) if ``periodic``.
        durations: (M,), in seconds.
        minimize: "acceleration", "jerk", "snap", or the order s as an int from 1 to 6.
        start_derivatives, end_derivatives: (k, D) with k < s: velocity, acceleration, ... The rest
            are zero. Given together with ``pins``, they fix that whole end.
        pins: derivatives to fix or free at any waypoint, the ends included.
        periodic: close the loop smoothly; the last piece returns to the first waypoint.
        method: "auto" takes the fastest method that is accurate, and refuses input on which none
            is. "cholesky" and "sqrt" force one, with no such guard.
        forward_mode: allow `jax.jvp` and `jax.jacfwd`. Reverse mode still works, more slowly.
        count: the number of pieces before any padding, so that routes of different lengths can
            share a batch. It may be traced. Later rows of the arrays and of ``pins`` are ignored,
            whatever they hold. Later pieces of the result last no time, and hold the end state.
        mask_invalid: give a refused problem a gradient of exactly zero, even if its cotangent is
            NaN. Its result is still NaN, so `jnp.nanmean` of any loss leaves it out of a batch.

    Raises:
        ValueError: on bad input. A bad value that is traced cannot raise: it makes the result NaN,
            for that batch element alone. So is the gradient, unless its cotangent is zero.

    Examples:
        >>> trajectory = solve([[0, 0], [2, 1], [4, 0]], [1.0, 1.0], "jerk")
        >>> round(float(trajectory(1.0, derivative=1)[0]), 3)
        3.75
    """
    arguments = parse(
        waypoints,
        durations,
        minimize,
        start_derivatives,
        end_derivatives,
        pins,
        periodic,
        method,
        count,
    )
    flags = parse_flag("forward_mode", forward_mode), parse_flag("mask_invalid", mask_invalid)
    trajectory = _solve(_padded(arguments), *flags)
    return jax.tree.map(partial(padding.trimmed, size=len(arguments.durations)), trajectory)


def energy(
    waypoints: Real[ArrayLike, "N D"],
    durations: Real[ArrayLike, " M"],
    minimize: str | int = "snap",
    *,
    start_derivatives: Real[ArrayLike, "_ D"] | None = None,
    end_derivatives: Real[ArrayLike, "_ D"] | None = None,
    pins: Pins | None = None,
    periodic: bool = False,
    method: str = "auto",
    forward_mode: bool = False,
    count: Integer[ArrayLike, ""] | None = None,
    mask_invalid: bool = False,
) -> Float[Array, ""]:
    """Return the least integral of |p^(s)|^2 over all curves through the waypoints.

    This equals ``solve(...).energy()``, but its gradient needs no second linear solve. And since
    it stores no coefficients, in float32 it takes durations as widely spread as in float64.

    With p^(k) the k-th derivative at the start of a piece,

        dJ/dq = 2 (-1)^s (p^(2s-1) after the waypoint - p^(2s-1) before it),
        dJ/dT = -|p^(s)|^2 - 2 sum_{k=1}^{s-1} (-1)^k p^(s-k) . p^(s+k).

    Here J is the energy, q a waypoint and T a duration. The arguments are those of `solve`.

    Examples:
        >>> round(float(energy([[0], [1]], [1.0], "jerk")), 2)
        720.0
    """
    arguments = parse(
        waypoints,
        durations,
        minimize,
        start_derivatives,
        end_derivatives,
        pins,
        periodic,
        method,
        count,
        energy_only=True,
    )
    flags = parse_flag("forward_mode", forward_mode), parse_flag("mask_invalid", mask_invalid)
    total = _energy(_padded(arguments), *flags)
    if concrete(total) is not None:
        fits = f"within the range of {total.dtype}: lengthen the shortest durations"
        require("the energy", total, np.isfinite, fits)
    return total
