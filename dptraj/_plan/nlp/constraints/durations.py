"""Bounds on a piece's duration: from below for its yaw to turn in, and from above in a recovery."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._plan.nlp.constraints.protocol import INACTIVE, Gradient, Hessian
from dptraj._plan.nlp.variables import Piece
from dptraj._types import Array


def _signs(piece: Piece) -> np.ndarray:
    """Return the slope (1, P) of each constraint in the log duration. Only two are real."""
    return np.pad([-1.0, 1.0], (0, piece.variables.width - 2))[None]


class Durations(NamedTuple):
    """The constraints lower <= log duration <= upper."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]

    @property
    def derivatives(self) -> tuple[int, ...]:
        return ()

    def slack(self, piece: Piece) -> jax.Array:
        signs = _signs(piece)
        bounds = jnp.where(signs < 0, -self.lower, jnp.where(signs > 0, self.upper, INACTIVE))
        return bounds - signs * piece.log_duration

    def gradient(self, piece: Piece, weights: jax.Array) -> Gradient:
        return Gradient(
            {}, jnp.where(piece.variables.is_duration, weights[0, 1] - weights[0, 0], 0)
        )

    def hessian(self, piece: Piece, duals: jax.Array, stiffness: jax.Array) -> Hessian:
        corner = np.diag(piece.variables.is_duration).ravel()
        return Hessian({}, convex=jnp.where(corner, stiffness[0, 0] + stiffness[0, 1], 0))
