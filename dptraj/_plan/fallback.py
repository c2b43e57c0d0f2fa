"""A warm start is the fallback: if it meets the request, the plan is ok and costs no more."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from dptraj._check.checker import JUMP_TOLERANCE
from dptraj._check.jumps import gaps
from dptraj._curve.piece import differentiate
from dptraj._curve.trajectory import Trajectory
from dptraj._plan.result import Plan
from dptraj._plan.verification import Result

# The warm start is returned unchanged if the solution costs more than it by over this fraction.
_COST_TOLERANCE = 5e-4


def _is_smooth(curve: Trajectory, order: int) -> jax.Array:
    """Return whether the derivatives below ``order`` are continuous, as a finite energy needs."""
    coefficients, durations = curve.coefficients, curve.durations
    count = jnp.full(1, len(durations), jnp.int32)
    jumps = gaps(coefficients[..., None], durations[:, None], order, count, False, None)
    sizes = jnp.stack([abs(differentiate(coefficients, k)[:, 0]).max() for k in range(order)])
    return (abs(jumps).max((0, 2, 3)) <= JUMP_TOLERANCE * (1 + sizes)).all()


def better_plan(
    verified: Callable[[Result], Plan], ours: Result, warm: Result, max_pieces: jax.Array
) -> Plan:
    """Verify both a solution and the warm start, and return the better plan.

    If the warm start has a higher degree, the result's coefficients are padded to match.

    Args:
        verified: the function that finishes and verifies a result.
        ours, warm: the solver's result, and the warm start as a result.
        max_pieces: the most pieces that the warm start may have, if it is to be returned.
    """
    flight = ours.trajectory
    size, (_, warm_size, _) = flight.coefficients.shape[1], warm.trajectory.coefficients.shape
    widened = jnp.pad(flight.coefficients, ((0, 0), (0, warm_size - size), (0, 0)))
    flight = replace(flight, coefficients=widened, order=None if warm_size == size else size // 2)
    warm_flight = replace(warm.trajectory, periodic=flight.periodic, order=flight.order)
    pair = ours._replace(trajectory=flight), warm._replace(trajectory=warm_flight)
    both = jax.vmap(verified)(jax.tree.map(lambda *x: jnp.stack(x), *pair))
    cheaper = (ours.cost - warm.cost > _COST_TOLERANCE * abs(warm.cost)) & _is_smooth(
        warm_flight, size // 2
    )
    use_warm = both.ok[1] & (warm.knots[-1] <= max_pieces) & (cheaper | ~both.ok[0])
    return jax.tree.map(lambda x: jnp.where(use_warm, x[1], x[0]), both)
