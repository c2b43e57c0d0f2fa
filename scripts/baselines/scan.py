"""What one would first write in JAX: block Thomas in `lax.scan`, with gradients by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np

from baselines.unit_piece import end_map, gram


def _eliminate(diagonal: jax.Array, upper: jax.Array, right: jax.Array) -> jax.Array:
    """Solve a symmetric block tridiagonal system; ``upper[i]`` couples i to i + 1."""
    size = diagonal.shape[-1]

    def forward(carry: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        block, coupling, load = row
        loads = jnp.concatenate([coupling, load - carry[:, size:]], axis=1)
        solved = jnp.linalg.solve(block - carry[:, :size], loads)
        return coupling.T @ solved, solved

    def backward(after: jax.Array, solved: jax.Array) -> tuple[jax.Array, jax.Array]:
        here = solved[:, size:] - solved[:, :size] @ after
        return here, here

    nothing = jnp.zeros((size, size + right.shape[-1]), right.dtype)
    _, solved = jax.lax.scan(forward, nothing, (diagonal, upper, right))
    return jax.lax.scan(backward, nothing[:, size:], solved, reverse=True)[1]


def _optimum(waypoints: jax.Array, durations: jax.Array, s: int) -> tuple[jax.Array, jax.Array]:
    """The coefficients and the energy."""
    inverse = np.linalg.inv(end_map(s))
    powers = jnp.stack([durations**k for k in range(2 * s)], axis=1)[..., None]
    scales = jnp.tile(powers[:, :s], (1, 2, 1))
    blocks = (inverse.T @ gram(s) @ inverse)[None] * scales * scales.mT / powers[:, -1:]
    pulls = blocks[:, :, s : s + 1] * jnp.diff(waypoints, axis=0)[:, None]
    free = _eliminate(
        blocks[:-1, s + 1 :, s + 1 :] + blocks[1:, 1:s, 1:s],
        blocks[1:, 1:s, s + 1 :],
        -(pulls[:-1, s + 1 :] + pulls[1:, 1:s]),
    )
    knots = jnp.concatenate([waypoints[:, None], jnp.pad(free, ((1, 1), (0, 0), (0, 0)))], axis=1)
    ends = jnp.concatenate([knots[:-1], knots[1:]], axis=1)
    return jnp.matmul(inverse[None], scales * ends) / powers, jnp.sum(ends * (blocks @ ends))


@jax.default_matmul_precision("highest")
def solve(waypoints: jax.Array, durations: jax.Array, order: int) -> jax.Array:
    """The coefficients."""
    return _optimum(waypoints, durations, order)[0]


@jax.default_matmul_precision("highest")
def energy(waypoints: jax.Array, durations: jax.Array, order: int) -> jax.Array:
    """The least energy."""
    return _optimum(waypoints, durations, order)[1]
