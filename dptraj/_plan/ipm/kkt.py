"""The Newton system: its damping, its factorisation, and the fixed times that border it.

The matrix is the Hessian of phi. A piece's *damping*, from zero to one, fades out the indefinite
part of its block, and it also adds curvature in the log duration. It is raised wherever the
factorisation fails, so the matrix is always positive definite.

A step keeps fixed times to first order if it is written in the changes tau of the clock at the
knots: d log T_i = (tau_{i+1} - tau_i) / T_i, with tau = 0 wherever a time is fixed. Neighbours
share a clock as they share a knot, so the system stays block tridiagonal.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from dptraj._backend.codegen import pick
from dptraj._plan.ipm.barrier import Values, Weights
from dptraj._plan.nlp.programme import PieceHessian, Programme
from dptraj._plan.nlp.variables import Variables
from dptraj._sweep import dense
from dptraj._types import Array


class Damping:
    """Settings of the damping. They were tuned on the benchmark's generated families."""

    least, most, growth = 2e-3, 16.0, 4.0
    # One unit adds this share of a piece's cost to the curvature in its log duration.
    stiffness = 0.1
    # Round a pivot that fails, it rises as far as this.
    ceiling = 1e9
    # At full damping the matrix is positive definite but for rounding, which this outweighs.
    rounding = 1e-15


class _Block(NamedTuple):
    """The parts of one piece's matrix.

    Attributes:
        timing: the cost of its time, its minimum-duration penalty, and its whole cost.
        clocks: with fixed times, how far each unknown of the system moves the one it stands for.
    """

    convex: Float[Array, "n n"]
    indefinite: Float[Array, "n n"]
    free: Bool[Array, " n"]
    timing: Float[Array, " 3"]
    clocks: Float[Array, " n+2"] | None

    def curvature(self, damping: jax.Array) -> jax.Array:
        """Return the second derivative, in the log duration, of the terms in time alone."""
        time, penalty, cost = self.timing
        damped = jnp.minimum(damping, Damping.most) * Damping.stiffness * cost
        return jnp.maximum(time, _exact_share(damping) * time) + penalty + damped


def _exact_share(damping: jax.Array) -> jax.Array:
    return jnp.maximum(1 - damping, 0)


def _sources(variables: Variables) -> np.ndarray:
    """Return the unknown that each one of a system with clocks stands for."""
    knot = variables.knot
    return np.r_[: knot + 1, knot : 2 * knot + 1, knot]


def _clocks(nlp: Programme, durations: jax.Array) -> jax.Array | None:
    """Return `_Block.clocks`. A piece that is not timed keeps its log duration as an unknown."""
    if nlp.times is None:
        return None
    (timed, first, last, _), knot = nlp.times, nlp.variables.knot
    index, place = jnp.arange(len(durations)), np.arange(2 * knot + 3)[None]
    start, end = (jnp.where(timed & (index != x), 1 / durations, 0)[:, None] for x in (first, last))
    rest = jnp.where((place == knot + 1) & timed[:, None], 0.0, 1.0)
    return jnp.where(place == knot, -start, jnp.where(place == place.max(), end, rest))


def _matrix(variables: Variables, block: _Block, damping: jax.Array) -> jax.Array:
    """Return one piece's matrix, with the identity in place of what is not free."""
    matrix, free = block.convex + _exact_share(damping) * block.indefinite, block.free
    matrix += jnp.where(np.diag(variables.is_duration), block.curvature(damping), 0)
    if block.clocks is not None:
        source = _sources(variables)
        matrix = pick(pick(matrix, source, 0), source, 1) * block.clocks[None] * block.clocks[:, None]
        free = pick(free, source) & (block.clocks != 0)
    identity = np.eye(len(matrix))
    matrix *= 1 + identity * Damping.rounding * damping
    return jnp.where(free[:, None] & free[None], matrix, identity)


def raised(damping: jax.Array) -> jax.Array:
    """Return the next higher damping."""
    return jnp.clip(Damping.growth * damping, Damping.least, Damping.ceiling)


class System(NamedTuple):
    """A factored Newton system, with the damping that made it positive definite."""

    factors: dense.Factors
    blocks: _Block
    damping: Float[Array, " M"]

    def solve(self, nlp: Programme, right: jax.Array) -> jax.Array:
        """Return the step (M, n) for a right-hand side. It moves only what is free."""
        right, clocks, knot = jnp.where(nlp.free, right, 0), self.blocks.clocks, nlp.variables.knot
        if clocks is None:
            return dense.substitute(self.factors, right)
        moved = dense.substitute(self.factors, pick(right, _sources(nlp.variables), 1) * clocks)
        moved *= clocks
        timing = moved[:, knot] + moved[:, knot + 1] + moved[:, -1]
        return jnp.concatenate([moved[:, :knot], timing[:, None], moved[:, knot + 2 : -1]], 1)

    def multiplier(
        self, nlp: Programme, right: jax.Array, step: jax.Array, durations: jax.Array
    ) -> jax.Array:
        """Return the change of each arrival-time multiplier that goes with a step."""
        if nlp.times is None:
            return jnp.zeros_like(durations)
        knot, blocks = nlp.variables.knot, self.blocks
        share = _exact_share(self.damping)[:, None]
        force = ((blocks.convex[:, knot] + share * blocks.indefinite[:, knot]) * step).sum(1)
        force += jax.vmap(_Block.curvature)(blocks, self.damping) * step[:, knot]
        residual = nlp.times.totals(right[:, knot] - force) / nlp.times.totals(durations)
        return jnp.where(nlp.times.timed, residual, 0)


def factor(
    nlp: Programme, weights: Weights, values: Values, hessian: PieceHessian, damping: jax.Array
) -> System:
    """Factor the Newton system, raising the damping round each failed pivot until none fails.

    ``hessian`` is that of every piece, without the terms in time alone.
    """
    variables, durations = nlp.variables, values.durations
    cost = weights.rate * durations + values.energy + values.running_size
    timing = jnp.stack([weights.time * durations, weights.inverse_time / durations, cost], 1)
    blocks = _Block(hessian.convex, hessian.indefinite, nlp.free, timing, _clocks(nlp, durations))
    shared = variables.knot + (nlp.times is not None)

    def sweep(damping: jax.Array) -> System:
        matrix = partial(_matrix, variables)
        found = dense.factor(matrix, raised, blocks, damping, shared, nlp.count, variables.periodic)
        return System(found[0], blocks, found[1])

    if not variables.periodic:
        return sweep(damping)

    # The pivots that close a loop depend on every piece, so their failure damps all of them.
    def again(system: System) -> System:
        failed = system.factors.failed.any()
        return sweep(jnp.where(failed, raised(system.damping), system.damping))

    def unfinished(system: System) -> jax.Array:
        hopeful = system.factors.failed.any() & (system.damping.min() < Damping.ceiling)
        return hopeful | (system.factors.count == 0)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, damping))
    return lax.while_loop(unfinished, again, blank._replace(damping=damping))
