"""The Newton direction of the barrier problem, and how far the constraints let it be followed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from dptraj._backend.codegen import partly_reduced, stored
from dptraj._plan.ipm import kkt
from dptraj._plan.ipm.barrier import Model, Values, Weights, each_piece, softened
from dptraj._plan.nlp.programme import Constraints, PieceHessian, Programme
from dptraj._plan.nlp.running_cost import Derivatives
from dptraj._plan.nlp.variables import Piece, pairs
from dptraj._types import Array

TO_BOUNDARY = 0.99  # The greatest share of a slack that one step may use up.
_GROWTH, _SHRINKAGE = 1.0, 0.6  # The greatest shares by which one step may change a duration.
_LEAST_DUAL, _MOST_DUAL = 0.3, 1e3  # Each multiplier stays within these multiples of mu / s.


class Linearisation(NamedTuple):
    """The derivatives of each piece's energy and barrier terms at an iterate."""

    model: Model
    gradient: Float[Array, "M n"]
    hessian: PieceHessian

    @classmethod
    def blank(cls, values: Values) -> "Linearisation":
        """Return zeros in the shapes that go with these values."""
        unknowns, slack = values.piece.unknowns, values.slack
        square = jnp.tile(unknowns, (1, unknowns.shape[1]))
        hessian = PieceHessian(square, square, pairs(values.piece.points))
        return jax.tree.map(jnp.zeros_like, cls(Model(*[slack] * 4), unknowns, hessian))


class Prediction(NamedTuple):
    """What a unit step does to each piece, to first order.

    Attributes:
        rates: the change of each log s.
        points: the change of the points.
        speed: one over the longest step that the piece allows.
        decrement: how far phi falls.
    """

    rates: Float[Array, "M C"]
    points: Float[Array, "M K D P"]
    speed: Float[Array, " M"]
    decrement: Float[Array, " M"]

    @classmethod
    def blank(cls, values: Values) -> "Prediction":
        """Return zeros in the shapes that go with these values."""
        like = cls(values.slack, values.piece.points, values.energy, values.energy)
        return jax.tree.map(jnp.zeros_like, like)


class Direction(NamedTuple):
    """A Newton direction.

    Attributes:
        step, multiplier: the change of the unknowns, and of the arrival-time multipliers.
        damping: that with which the system was positive definite.
        finite: whether any running cost had finite derivatives.
    """

    step: Float[Array, "M n"]
    multiplier: Float[Array, " M"]
    damping: Float[Array, " M"]
    prediction: Prediction
    finite: Bool[Array, ""]

    @property
    def longest(self) -> jax.Array:
        """The longest share of the step that may be tried."""
        return 1 / self.prediction.speed.max(initial=1)

    @property
    def decrement(self) -> jax.Array:
        """The Newton decrement."""
        return self.prediction.decrement.sum()


def linearise_piece(
    shared: tuple, constraints: Constraints, values: Values, duals: jax.Array, soft: jax.Array
) -> Linearisation:
    """Linearise one piece. ``shared`` is the scale of the cost, mu in that unit, and the softness.

    The ``duals`` are in that unit too, and ``soft`` says which constraints have the softness.
    """
    scale, barrier, softness = shared
    mu, softness = scale * barrier, jnp.where(soft, softness, 0)
    inverse = softened(values.slack, softness)
    duals = jnp.clip(duals / barrier, _LEAST_DUAL * inverse, _MOST_DUAL * inverse)
    slope, duals = stored(inverse / (1 + (softness * inverse) ** 2), duals)
    return Linearisation(
        Model(softness, inverse, slope, duals),
        constraints.gradient(values.piece, mu * inverse),
        constraints.hessian(values.piece, mu * duals, mu * duals * slope),
    )


def _predict(
    _: None, constraints: Constraints, piece: Piece, slope: jax.Array, *vectors: jax.Array
) -> Prediction:
    step, gradient = vectors
    tangent, timing = piece.tangent(step), step[piece.variables.knot]
    rates = jax.jvp(constraints.slack, (piece,), (tangent,))[1] * slope
    speed = -partly_reduced(jnp.min, rates, piece.variables.width).min() / TO_BOUNDARY
    speed = jnp.maximum(speed, jnp.maximum(timing / _GROWTH, -timing / _SHRINKAGE))
    return Prediction(rates, tangent.points, speed, -(gradient * step).sum())


def complete_derivatives(
    nlp: Programme, weights: Weights, values: Values, linear: Linearisation
) -> tuple[jax.Array, PieceHessian, jax.Array]:
    """Return the gradient (M, n) of phi, the Hessian for `kkt.solve`, and `Direction.finite`."""
    timing = weights.time * values.durations - weights.inverse_time / values.durations
    gradient = linear.gradient + jnp.where(nlp.variables.is_duration[None], timing[:, None], 0)
    if nlp.running_cost is None or values.running is None:
        return gradient, linear.hessian, jnp.asarray(True)
    more = Derivatives(nlp.running_cost, values.piece.unknowns, values.running, weights.running)
    convex, indefinite = map(jnp.add, linear.hessian[:2], more.hessian())
    hessian = linear.hessian._replace(convex=convex, indefinite=indefinite)
    return gradient + more.gradient(), hessian, more.finite


def direction(
    nlp: Programme,
    weights: Weights,
    values: Values,
    linear: Linearisation,
    damping: jax.Array,
    spare: Prediction,
) -> Direction:
    """Solve for the Newton direction. ``spare`` is an earlier prediction, which is overwritten."""
    gradient, hessian, finite = complete_derivatives(nlp, weights, values, linear)
    step, multiplier, damping = kkt.solve(nlp, weights, values, hessian, -gradient, damping)
    rows = values.piece, linear.model.slope, step, gradient
    prediction = each_piece(nlp, _predict, None, *rows, into=spare)
    return Direction(step, multiplier, damping, prediction, finite)
