"""This module defines `Trajectory`, a piecewise polynomial that is a JAX pytree."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Integer, Real

from dptraj import _padding as padding
from dptraj import _validate as validate
from dptraj._backend.pytrees import public_pytree
from dptraj._backend.tracing import concrete, eagerly, is_traced
from dptraj._curve import integrals, quadrature, sampling
from dptraj._curve import piece as pieces
from dptraj._curve.polynomial import bernstein_matrix
from dptraj._masking import if_finite, nan_safe, nan_unless
from dptraj._types import Array, Flag, Scalar

Arrays = tuple[jax.Array, jax.Array]
# The padded arrays are cached, since a controller evaluates one trajectory over and over. Only JAX
# arrays are cached, because they cannot change.
_PADDED: "WeakKeyDictionary[Trajectory, Arrays]" = WeakKeyDictionary()


def _derivative_order(derivative: int) -> int:
    if not validate.is_integer(derivative) or derivative < 0:
        raise ValueError(f"derivative must be a Python int, zero or more; got {derivative!r}")
    return int(derivative)


@public_pytree
@dataclass(frozen=True, eq=False)
class Trajectory:
    """A trajectory is a curve in time, made of M polynomial pieces in D dimensions.

    A trajectory returned by `jax.vmap` has batch axes in front, and so have the results of its
    methods. ``curves[i]`` indexes those axes. `slice`, `join` and `scale_time` take one trajectory:
    `vmap` them.

    Attributes:
        coefficients: ascending powers of seconds since the piece began.
        durations: in seconds. A piece of no duration is padding.
        periodic: whether time wraps round instead of being clamped.
        order: the derivative that `energy` integrates. None means ``K // 2``.

    Examples:
        >>> line = Trajectory(jnp.array([[[0.0], [2.0]]]), jnp.array([3.0]))
        >>> line(jnp.array([1.0, jnp.inf])).tolist()
        [[2.0], [6.0]]
    """

    coefficients: Float[Array, "*batch M K D"]
    durations: Float[Array, "*batch M"]
    periodic: bool = field(default=False, metadata={"static": True})
    order: int | None = field(default=None, metadata={"static": True})

    @property
    def times(self) -> Float[Array, "*batch M+1"]:
        """The knot times say when each piece begins, and when the last one ends."""
        durations = self._padded()[1]
        times, extra = sampling.knot_times(durations), len(durations) - len(self.durations)
        return padding.trimmed(times, len(times) - extra, extra)

    @property
    def duration(self) -> Float[Array, " *batch"]:
        """The total duration is the sum of the pieces' durations, in seconds."""
        return sampling.total_time(self._padded()[1])

    def __getitem__(self, index: Any) -> "Trajectory":
        """Index the batch axes, as of an array. A traced index that is out of range gives NaN."""
        if self.durations.ndim == 1:
            raise TypeError("only a batch of trajectories can be indexed; for a part, use slice")
        index = index if isinstance(index, tuple) else (index,)
        if not is_traced(index):  # NumPy raises where JAX would clamp, which also ends a for loop.
            np.broadcast_to(0, self.durations.shape[:-1])[index]

        def chosen(array: Any, axes: int) -> jax.Array:
            where = (*(np.asarray(x) if type(x) is list else x for x in index), *[np.s_[:]] * axes)
            return (
                jnp.asarray(array).at[where].get(mode="fill") if is_traced(index) else array[where]
            )

        coefficients, durations = chosen(self.coefficients, 3), chosen(self.durations, 1)
        return replace(self, coefficients=coefficients, durations=durations)

    def __call__(self, t: Real[ArrayLike, " *t"], derivative: int = 0) -> Float[Array, "... D"]:
        """Evaluate the position or a derivative at times of any shape, giving (*t.shape, D).

        Times are clamped to [0, duration]. On a periodic trajectory they wrap, and an infinite
        time means the start of a lap. ``t`` is in seconds, and ``derivative`` is the order: 0 for
        the position, 1 for the velocity, and so on. A batch evaluates every trajectory at every
        time; to pair them, use `jax.vmap`.
        """
        order = _derivative_order(derivative)
        if type(t) is float and (cached := _PADDED.get(self)):  # This is a controller's fast path.
            return sampling.evaluate_times(*cached, t, order, self.periodic)
        times: Any = t
        if type(t) is not float:
            times = validate.cast(
                validate.as_array("t", t), validate.float_dtype(self.coefficients)
            )
        shape, size = np.shape(times), np.size(times)

        def evaluate(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
            return sampling.evaluate_times(coefficients, durations, times, order, self.periodic)

        if not shape or self.durations.ndim > 1 or not padding.should_pad(size, (self, times)):
            return self._map_over_batch(evaluate, self._padded())
        times = padding.lengthened(np.asarray(times).ravel(), after=padding.eager_size(size) - size)
        return padding.trimmed(self._map_over_batch(evaluate, self._padded()), size, shape=shape)

    def at(
        self, piece: Integer[ArrayLike, " *#t"], time: Real[ArrayLike, " *#t"], derivative: int = 0
    ) -> Float[Array, "... D"]:
        """Evaluate the position or a derivative at a time since the given piece began.

        ``piece`` and ``time`` broadcast. Unlike a global time, this loses no digits far along a
        trajectory. A negative piece counts from the end. The time is not clamped.
        """
        count = self.durations.shape[-1]
        index = validate.as_array("piece", piece)
        if index.dtype.kind == "f":
            raise ValueError(f"piece must hold integers; got {index.dtype}")

        def exists(i: Any) -> Any:
            return (i < count) & (i >= (0 if i.dtype.kind == "u" else -count))

        validate.require("piece", index, exists, f"one of the {count} pieces")
        index, local = jnp.broadcast_arrays(index, self._floats("time", time))
        if is_traced(index):
            local = nan_unless(exists(index), local)
        index = index.astype("int32")
        index, order = jnp.where(index < 0, index + count, index), _derivative_order(derivative)
        return self._map_over_batch(lambda c, _: sampling.evaluate_pieces(c, index, local, order))

    def state(
        self, t: Real[ArrayLike, " *t"], minimize: str | int | None = None
    ) -> tuple[Float[Array, "... D"], Float[Array, "... _ D"]]:
        """Return the position (D,) and the derivatives 1..s-1, as (s - 1, D), at time ``t``.

        To replan from that time, pass them as the start and the ``start_derivatives``. Give
        ``minimize`` if the new plan's differs from this trajectory's.
        """
        rows = jnp.stack([self(t, k) for k in range(max(self._order(minimize), 1))], axis=-2)
        return rows[..., 0, :], rows[..., 1:, :]

    def energy(self, minimize: str | int | None = None) -> Float[Array, " *batch"]:
        """Return the integral of the squared norm of the minimised derivative.

        ``minimize`` names another derivative to integrate instead.
        """
        order = self._order(minimize)
        return self._map_over_batch(lambda c, T: integrals.energy(c, T, order), self._padded())

    def integrate(
        self, function: Callable[[Array, Array, Array], Scalar], points: int = 8
    ) -> Float[Array, " *batch"]:
        """Integrate the scalar ``function(position, velocity, acceleration)`` over time.

        Each argument has shape (D,). Gauss's rule takes ``points`` samples of each piece, and is
        exact if the function is a polynomial in time of degree below twice that. Gradients reach
        the coefficients, the durations, and whatever the function closes over.

        Examples:
            >>> line = Trajectory(jnp.array([[[0.0], [2.0]]]), jnp.array([3.0]))
            >>> round(float(line.integrate(lambda p, v, a: p[0] ** 2)), 3)
            36.0
        """
        if not callable(function):
            raise ValueError(
                f"function must take (position, velocity, acceleration); got {function!r}"
            )
        points = validate.whole_number("points", points, 1)
        return self._map_over_batch(partial(quadrature.integrate, function, points))

    def arc_length(self) -> Float[Array, " *batch"]:
        """Return the distance travelled, by quadrature, to a relative error of about 1e-6."""
        return self._map_over_batch(integrals.arc_length)

    def control_points(self) -> Float[Array, "*batch M K D"]:
        """Return each piece's Bernstein control points, whose convex hull contains it."""
        unit = nan_safe(pieces.on_unit_interval, self.coefficients, self.durations)
        return pieces.transform(bernstein_matrix(unit.shape[-2]), unit)

    def derivative(self, derivative: int = 1) -> "Trajectory":
        """Return the derivative of the given order, as a trajectory of lower degree."""
        k = _derivative_order(derivative)
        coefficients = pieces.differentiate(self.coefficients, k)
        # The durations are copied, since a buffer that two arguments share cannot be donated.
        durations, order = self.durations.copy(), max(self._order(None) - k, 0)
        return Trajectory(coefficients, durations, self.periodic, order)

    def scale_time(self, factor: Scalar) -> "Trajectory":
        """Return a trajectory that follows the same path but takes ``factor`` times as long.

        A negative factor also reverses the flight, so that it begins at its end.
        """
        self._require_single("scale_time")
        scale = self._scalar("factor", factor)
        expected = "positive, or negative to reverse the flight, and finite"
        ok = validate.require("factor", factor, lambda x: (x != 0) & (abs(x) < np.inf), expected)
        forwards = (known := concrete(factor)) is not None and known > 0

        def scaled(scale: jax.Array, *arrays: Any) -> Arrays:
            if not forwards:
                backwards = pieces.reversed_in_time(*map(jnp.asarray, arrays))
                arrays = jax.tree.map(partial(jnp.where, scale < 0), backwards, arrays)
            powers = pieces.powers(abs(scale)[None], np.arange(arrays[0].shape[1]))
            return arrays[0] / powers, arrays[1] * abs(scale)

        coefficients, durations = if_finite(scaled, scale, self.coefficients, self.durations, ok=ok)
        return replace(self, coefficients=coefficients, durations=durations)

    def slice(self, start: Scalar = 0.0, end: Scalar | None = None) -> "Trajectory":
        """Return the part between two times, as a trajectory that begins at time zero.

        The times are clamped to [0, duration]. If they are then equal, as for a start past the end,
        the result lasts no time and holds the state at that time. On a periodic trajectory they may
        wrap round, and span at most one lap. Under `jit` or `vmap` the piece count cannot depend on
        the times: it stays M (M + 1 if periodic), by subdividing the last piece.
        """
        self._require_single("slice")
        arrays = (self.coefficients, self.durations) if self.periodic else self._padded()
        (coefficients, durations), total = arrays, self.duration
        size = count = len(self.durations) + self.periodic
        low, high = self._scalar("start", start), self._scalar("end", total if end is None else end)
        ok: Flag = True
        if self.periodic:
            longest = total + 4 * jnp.finfo(total.dtype).eps * (abs(low) + total)
            ok = validate.require(
                "end - start, in laps", (high - low) / longest, lambda x: x <= 1, "at most 1"
            )
            low, span = nan_safe(jnp.mod, low, total), high - low
            high = low + jnp.where(span > total, total, span)
            coefficients, durations = jnp.tile(coefficients, (2, 1, 1)), jnp.tile(durations, 2)
        else:
            low, high = (jnp.where(x < 0, 0, jnp.where(x > total, total, x)) for x in (low, high))
        ok &= validate.require_non_negative(
            "end - start, after both are clamped to the trajectory's duration,", high - low
        )
        times, first, last = map(concrete, (sampling.knot_times(durations), low, high))
        if times is not None and first is not None and last is not None:
            count = 1 + int(np.sum((times[1:-1] > first) & (times[1:-1] < last)))
            size = max(len(arrays[1]) + self.periodic, count)

        def cut(c: jax.Array, T: jax.Array, low: jax.Array, high: jax.Array) -> Arrays:
            return sampling.cut(c, T, low, high, count, size)

        parts = if_finite(cut, coefficients, durations, low, high, ok=ok)
        coefficients, durations = (padding.trimmed(x, count) for x in parts)
        return Trajectory(coefficients, durations, order=self.order)

    def join(self, other: "Trajectory", tolerance: float = 1e-3) -> "Trajectory":
        """Append ``other``, which must start within ``tolerance`` of this trajectory's end.

        Only position is compared: `check` reports jumps in the derivatives.
        """
        parts = (self, other)
        for part in parts:
            part._require_single("join")
        (_, size, width), (_, other_size, other_width) = (p.coefficients.shape for p in parts)
        if width != other_width:
            raise ValueError(f"other must have {width} dimensions; got {other_width}")
        gap = integrals.safe_norm(self.at(-1, self.durations[-1]) - other.coefficients[0, 0])
        ok = validate.require(
            "the gap at the joint",
            gap,
            lambda x: x <= tolerance,
            f"at most {tolerance} (start other where this trajectory ends, or raise tolerance)",
        )
        padded = [
            jnp.pad(c, ((0, 0), (0, max(size, other_size) - c.shape[1]), (0, 0)))
            for c in (self.coefficients, other.coefficients)
        ]
        order = max(part._order(None) for part in parts)
        return Trajectory(
            nan_unless(ok, jnp.concatenate(padded)),
            jnp.concatenate([self.durations, other.durations]),
            order=None if order == max(size, other_size) // 2 else order,
        )

    def _order(self, minimize: str | int | None) -> int:
        if minimize is not None:
            return validate.parse_order(minimize)
        return self.coefficients.shape[-2] // 2 if self.order is None else self.order

    def _floats(self, name: str, value: ArrayLike) -> jax.Array:
        return jnp.asarray(validate.as_array(name, value), validate.float_dtype(self.coefficients))

    def _scalar(self, name: str, value: ArrayLike) -> jax.Array:
        return self._floats(name, validate.as_scalar(name, value))

    def _padded(self) -> Arrays:
        """Return the coefficients and durations, padded to a standard length if concrete.

        Many trajectories then share one compiled program. The padding has zero duration and goes in
        front, so that no time is ever evaluated in it.
        """
        if (cached := _PADDED.get(self)) is not None:
            return cached
        arrays = coefficients, durations = self.coefficients, self.durations
        single = durations.ndim == 1 and coefficients.shape[:-2] == durations.shape
        if not single or not padding.should_pad(len(durations), arrays):
            return arrays
        extra = padding.eager_size(len(durations)) - len(durations)
        arrays = jax.tree.map(partial(padding.lengthened, before=extra), arrays)
        if isinstance(coefficients, jax.Array) and isinstance(durations, jax.Array):
            with eagerly(), jax.enable_x64(True):
                _PADDED[self] = arrays = jax.device_put(arrays)
        return arrays

    def _map_over_batch(
        self, function: Callable[..., jax.Array], arrays: Arrays | None = None
    ) -> jax.Array:
        """Apply ``function(coefficients, durations)`` to each trajectory of a batch.

        ``arrays`` stands in for the two fields, if it is given.
        """
        if self.coefficients.shape[:-2] != self.durations.shape:
            raise ValueError(
                f"durations must have shape {self.coefficients.shape[:-2]} to match the "
                f"coefficients; got {self.durations.shape}"
            )
        for _ in self.durations.shape[:-1]:
            function = jax.vmap(function)
        return function(*arrays or (self.coefficients, self.durations))

    def _require_single(self, method: str) -> None:
        if self.durations.ndim != 1:
            raise ValueError(
                f"{method} takes one trajectory; got a batch of shape "
                f"{self.durations.shape[:-1]}. Use jax.vmap"
            )


def as_single(name: str, trajectory: object) -> Trajectory:
    """Check that an argument is one unbatched `Trajectory`, and return it with array fields.

    Only types and shapes are checked, not values. Errors call the argument ``name``.
    """
    if not isinstance(trajectory, Trajectory):
        raise ValueError(f"{name} must be a dptraj.Trajectory; got {type(trajectory).__name__}")
    coefficients: Any = validate.as_array(f"{name}.coefficients", trajectory.coefficients)
    durations: Any = validate.as_array(f"{name}.durations", trajectory.durations)
    if coefficients.ndim != 3 or durations.shape != coefficients.shape[:1] or not coefficients.size:
        raise ValueError(
            f"{name} must have coefficients (M, K, D) and durations (M,); got "
            f"{coefficients.shape} and {durations.shape}. Take a batch one by one, or use jax.vmap"
        )
    return replace(trajectory, coefficients=coefficients, durations=durations)
