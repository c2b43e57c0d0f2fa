"""Each kind of limit bounds a different function of a derivative y of the flight.

For the checker, a kind is a `Measure` of an affine function of y. For the Newton planner, it is a
convex constraint, scaled so that its slack is about the fraction of the limit that is unused:

    sqrt(weight . (y - centre)^2 + rounding^2) + slope . y <= bound

A convex constraint that holds at the Bernstein control points of a piece holds at every instant.
Two kinds have another form: a `Height` is a half-space, and `BodyRate` is a cone on products of
the thrust and the jerk.
The third axis points up; with fewer axes, the flight is level, at a height of zero.

Throughout, ``limit`` is the limit's value in its own unit, ``gravity`` is in m/s^2, and ``width``
is the number of dimensions D.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.tracing import namespace
from dptraj._curve.integrals import length
from dptraj._limits.measures import HEIGHT, NORM, TILT, TURN_RATE, Measure, turn_rate_terms
from dptraj._types import Array, EitherArray

# The tip of the tilt cone is rounded by this fraction of gravity, which costs 0.02% of the tilt.
_TILT_ROUNDING = 0.02
# The body rate's cone is rounded by this, which keeps the thrust above sqrt(this) times gravity.
_BODY_RATE_ROUNDING = 0.02


class Cone(NamedTuple):
    """A cone holds the parameters of the convex constraint in this module's docstring."""

    weight: Float[Array, " D"]
    centre: Float[Array, " D"]
    slope: Float[Array, " D"]
    rounding: Float[Array, ""]
    bound: Float[Array, ""]

    def excess(self, y: jax.Array) -> jax.Array:
        """Return by how much one value y (D,) violates the constraint; negative means slack."""
        radius = jnp.sqrt((self.weight * (y - self.centre) ** 2).sum() + self.rounding**2)
        return radius + (self.slope * y).sum() - self.bound


def ball(width: int, **parameters: Any) -> Cone:
    """Return a `Cone` in ``width`` dimensions, with defaults for the parameters not given.

    ``parameters`` are fields of `Cone`. With only a ``weight``, it is the ellipsoid
    ``weight . y^2 <= 1``.
    """
    zero = np.zeros(width)
    return Cone(*map(jnp.asarray, Cone(zero, zero, zero, 1.0, 2**0.5)._replace(**parameters)))  # type: ignore[arg-type]


def _leading_axes(axes: int | None, width: int) -> np.ndarray:
    """Return ones on the first ``axes`` of ``width`` axes and zeros after them. None means all."""
    return 1.0 * (np.arange(width) < (axes or width))


def up(width: int) -> np.ndarray:
    """Return the upward unit vector in ``width`` dimensions, or zeros if there is no third axis."""
    return 1.0 * (np.arange(width) == 2)


class Kind:
    """A kind of limit bounds the quantity ``measure(scale * y + lift * gravity * up)``."""

    measure: Measure = NORM
    lift = 0  # It is one if gravity is added to y, to give the thrust.
    sign = 1  # It is minus one for a lower bound.
    span = 1  # The quantity depends on this many consecutive derivatives, of which y is the last.

    @property
    def is_convex(self) -> bool:
        """Return whether the values that keep a limit form a convex set, if the limit is small."""
        return self.measure is HEIGHT or (self.sign > 0 and self.measure.convex_below > -np.inf)

    def scale(self, width: int) -> np.ndarray:
        """Return the factor (D,) on each axis of y, where D is ``width``."""
        return np.ones(width)

    def directions(self, width: int) -> np.ndarray:
        """Return a mask (2, D) of the axes along which y is bounded, forwards and backwards."""
        return np.stack([self.scale(width) > 0] * 2)

    def measured_vector(self, gravity: EitherArray, *derivatives: EitherArray) -> EitherArray:
        """Return the coefficients of the measure's argument, from those (K, D, N) of y.

        There is one array in ``derivatives`` for each of the `span` derivatives, lowest first. D is
        three or more for any kind that involves the vertical.
        """
        (curves,) = derivatives
        size, width, _ = curves.shape
        constant = np.outer(np.arange(size) == 0, self.lift * up(width)).astype(curves.dtype)
        scaled = curves * self.scale(width).astype(curves.dtype)[None, :, None]
        return scaled + constant[..., None] * gravity if self.lift else scaled

    def at_rest(self, gravity: EitherArray) -> EitherArray:
        """Return the quantity's value in a hover, to which it tends as the flight is slowed."""
        return 0

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        """Return the convex constraint that enforces ``limit`` in ``width`` dimensions."""
        raise NotImplementedError

    def excess(self, limit: EitherArray, gravity: EitherArray, *values: jax.Array) -> jax.Array:
        """Return by how much one value (D,) of y violates the convex constraint.

        There is one array (D,) in ``values`` for each of the `span` derivatives, lowest first.
        """
        return self.cone(limit, gravity, len(values[0])).excess(*values)

    def limit_ratio(
        self, limit: EitherArray, gravity: EitherArray, legs: EitherArray
    ) -> EitherArray:
        """Return the length of each leg (N, D), divided by the largest y allowed along it.

        ``legs`` are displacements in metres, and the result is (N,). For a limit on speed, it is
        the least time in which the leg can be flown.
        """
        raise NotImplementedError

    def limit_ratios(self, limit: EitherArray, gravity: EitherArray, legs: EitherArray) -> list:
        """Return a `limit_ratio` (N,) for each derivative on which the quantity depends."""
        return [self.limit_ratio(limit, gravity, legs)]


@dataclass(frozen=True)
class Norm(Kind):
    """This kind bounds the Euclidean norm of y, over all axes or over the first ``axes``."""

    axes: int | None = None

    def scale(self, width: int) -> np.ndarray:
        return _leading_axes(self.axes, width)

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        return ball(width, weight=self.scale(width) / limit**2)

    def limit_ratio(
        self, limit: EitherArray, gravity: EitherArray, legs: EitherArray
    ) -> EitherArray:
        return length(legs * self.scale(legs.shape[1])[None]) / limit


@dataclass(frozen=True)
class Axis(Norm):
    """This kind bounds the absolute value of y along the axis ``index``."""

    index: int = 0

    def scale(self, width: int) -> np.ndarray:
        return 1.0 * (np.arange(width) == self.index)


@dataclass(frozen=True)
class Height(Kind):
    """This kind bounds the third coordinate from above, or from below if ``sign`` is -1."""

    sign: int = 1
    measure = HEIGHT

    def directions(self, width: int) -> np.ndarray:
        return np.zeros((2, width), bool)


@dataclass(frozen=True)
class Vertical(Kind):
    """This kind bounds the upward component of y, or the downward if ``direction`` is -1."""

    direction: int
    measure = HEIGHT

    def scale(self, width: int) -> np.ndarray:
        return self.direction * up(width)

    def directions(self, width: int) -> np.ndarray:
        return np.stack([self.scale(width) > 0, self.scale(width) < 0])

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        return ball(width, slope=self.scale(width) / limit, bound=2.0)

    def limit_ratio(
        self, limit: EitherArray, gravity: EitherArray, legs: EitherArray
    ) -> EitherArray:
        return (legs * self.scale(legs.shape[1])[None]).sum(1) / limit


class GreatestThrust(Kind):
    """This kind bounds the norm of the thrust per unit mass from above."""

    lift = 1

    def at_rest(self, gravity: EitherArray) -> EitherArray:
        return gravity

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        rounding = 1.0 if width > 2 else jnp.hypot(1, gravity / limit)
        weight = np.ones(width) / limit**2
        return ball(width, weight=weight, centre=-gravity * up(width), rounding=rounding)

    def limit_ratio(
        self, limit: EitherArray, gravity: EitherArray, legs: EitherArray
    ) -> EitherArray:
        return length(legs) / (abs(limit - gravity) + 1e-9 * gravity)


class LeastThrust(GreatestThrust):
    """This kind bounds the norm of the thrust per unit mass from below.

    The outside of a ball is not convex, so the planner bounds the upward component instead.
    """

    sign = -1

    def directions(self, width: int) -> np.ndarray:
        return np.stack([np.zeros(width, bool), up(width) > 0])

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        return ball(width, slope=-up(width) / gravity, bound=2 - limit / gravity)


class Tilt(Kind):
    """This kind bounds the angle between the thrust and the vertical.

    Past a right angle the cone is not convex, so the planner allows no more than that.
    """

    measure, lift = TILT, 1

    def directions(self, width: int) -> np.ndarray:
        return np.stack([up(width) == 0] * 2)

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        cotangent = 1 / jnp.tan(jnp.minimum(limit, np.pi / 2))
        weight = _leading_axes(2, width) * (cotangent / gravity) ** 2
        return ball(
            width, weight=weight, slope=-up(width) / gravity, rounding=_TILT_ROUNDING, bound=1.0
        )

    def limit_ratio(
        self, limit: EitherArray, gravity: EitherArray, legs: EitherArray
    ) -> EitherArray:
        xp = namespace(limit)
        return length(legs) / (gravity * xp.sin(xp.minimum(limit, np.pi / 2)))


class BodyRate(Kind):
    """This kind bounds how fast the thrust's direction turns, from the acceleration and jerk."""

    measure, span = TURN_RATE, 2

    def directions(self, width: int) -> np.ndarray:
        return np.zeros((2, width), bool)

    def measured_vector(self, gravity: EitherArray, *derivatives: EitherArray) -> EitherArray:
        thrust, jerk = GreatestThrust().measured_vector(gravity, derivatives[0]), derivatives[1]
        return namespace(thrust).concatenate([thrust[:, :3], jerk[:, :3]], axis=1)

    def products(self, limit: EitherArray, gravity: EitherArray, *points: jax.Array) -> jax.Array:
        """Return the control points (2K - 1, 4) that `cone` bounds.

        ``points`` are the control points (K, D) of the acceleration and of the jerk.
        """
        to_three_axes = ((0, 0), (0, max(3 - points[0].shape[1], 0)))
        acceleration, jerk = (jnp.pad(x, to_three_axes)[:, :3] / gravity for x in points)
        return turn_rate_terms(acceleration + up(3)[None], jerk / limit)

    def cone(self, limit: EitherArray, gravity: EitherArray, width: int) -> Cone:
        weight = _leading_axes(3, 4)
        return ball(4, weight=weight, slope=weight - 1, rounding=_BODY_RATE_ROUNDING, bound=0.0)

    def excess(self, limit: EitherArray, gravity: EitherArray, *values: jax.Array) -> jax.Array:
        (point,) = self.products(limit, gravity, *(x[None] for x in values))
        return self.cone(limit, gravity, 4).excess(point)

    def limit_ratios(self, limit: EitherArray, gravity: EitherArray, legs: EitherArray) -> list:
        """Return each leg's length over an allowed acceleration, and over an allowed jerk.

        These are estimates, not bounds. An acceleration of up to 0.4 g keeps the thrust near g, and
        the thrust turns at a rate of at most |jerk| / |thrust|.
        """
        return [length(legs) / (0.4 * gravity), length(legs) / (0.9 * gravity * limit)]
