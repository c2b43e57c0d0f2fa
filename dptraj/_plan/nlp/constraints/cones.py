"""Second-order cones that hold one derivative: the limits on motion, and gates at waypoints."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import pick, short_sum, stored
from dptraj._limits.kinds import Cone
from dptraj._plan.nlp.constraints.protocol import Gradient, Hessian, padding
from dptraj._plan.nlp.variables import Piece, pairs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cones:
    """The constraints of `Cone`, on each control point of a derivative.

    Each parameter has a first axis with one row a cone, and a last axis that broadcasts over the
    points.
    """

    cones: Cone
    derivative: int = field(metadata={"static": True})

    @property
    def derivatives(self) -> tuple[int, ...]:
        return (self.derivative,)

    def _radius(self, piece: Piece) -> tuple[jax.Array, jax.Array]:
        """Return the square root (rows, P) in each cone, and the offsets from the centres."""
        offsets = piece.control_points(self.derivative)[None] - self.cones.centre
        squared = short_sum(self.cones.weight * offsets**2, 1) + self.cones.rounding**2
        return jnp.sqrt(squared), offsets

    def _radial(self, piece: Piece) -> tuple[jax.Array, jax.Array]:
        """Return the gradient (rows, D, P) of that square root, and its reciprocal."""
        radius, offsets = self._radius(piece)
        (inverse,) = stored(1 / radius[:, None])
        return self.cones.weight * offsets * inverse, inverse

    def slack(self, piece: Piece) -> jax.Array:
        linear = short_sum(self.cones.slope * piece.control_points(self.derivative)[None], 1)
        return self.cones.bound + padding(piece, self.derivative) - self._radius(piece)[0] - linear

    def gradient(self, piece: Piece, weights: jax.Array) -> Gradient:
        normals = self._radial(piece)[0] + self.cones.slope
        return Gradient({self.derivative: short_sum(weights[:, None] * normals, 0)})

    def hessian(self, piece: Piece, duals: jax.Array, stiffness: jax.Array) -> Hessian:
        radial, inverse = self._radial(piece)
        left, right = np.triu_indices(radial.shape[1])
        diagonal = (1.0 * (left == right))[None, :, None] * pick(self.cones.weight, left, 1)
        curvature = duals[:, None] * inverse * (diagonal - pairs(radial))
        curvature += stiffness[:, None] * pairs(radial + self.cones.slope)
        return Hessian({self.derivative: short_sum(curvature, 0)})
