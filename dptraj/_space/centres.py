"""The deepest point of many small polytopes at once.

Each is the linear programme: maximise r subject to normals @ x + r <= offsets. An interior-point
method suits it: repeated faces do no harm, and where many points are deepest it picks a central
one, such as the middle of the face that two boxes share.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.kernel import map_rows
from dptraj._backend.stages import stage
from dptraj._sweep.entries import back_substitute, rows
from dptraj._types import EitherArray, Scalar

_MAX_STEPS = 60
_TO_BOUNDARY = 0.99
# The depth is found to this share of itself if it is positive, and else to this many metres.
_RELATIVE_GAP, _ABSOLUTE_GAP = 1e-3, 1e-10


def solve_normal(
    matrix: jax.Array, weights: jax.Array, ridge: jax.Array, right: jax.Array
) -> jax.Array:
    """Solve (matrix W matrix' + ridge I) x = right. Directions lost to rounding stay at zero."""
    size = len(matrix)
    gram = jnp.sum((matrix * weights[None])[:, None] * matrix[None], axis=-1)
    gram += ridge * np.eye(size, dtype=gram.dtype)
    system = [[*rows(row), value] for row, value in zip(rows(gram), rows(right), strict=True)]
    noise = [16 * jnp.finfo(gram.dtype).eps * system[k][k] for k in range(size)]
    triangle = []
    for k, row in enumerate(system):
        inverse = 1 / jnp.where(row[k] > noise[k], row[k], jnp.inf)
        triangle.append([entry * inverse for entry in row[k + 1 :]])
        for i in range(k + 1, size):
            for j in range(i, size + 1):
                system[i][j] -= row[i] * triangle[k][j - k - 1]
    return jnp.stack(back_substitute(triangle, []))


def _deepest(_: None, normals: jax.Array, offsets: jax.Array) -> jax.Array:
    """One polytope: normals (D, F), offsets (F,). Returns the point, then its depth."""
    eps = jnp.finfo(offsets.dtype).eps
    # One more row without a normal. Such rows cap the depth, in case the polytope is unbounded.
    normals, offsets = jnp.pad(normals, ((0, 0), (0, 1))), jnp.pad(offsets, (0, 1))
    real = jnp.any(normals != 0, axis=0)
    ones = jnp.ones_like(offsets)

    def along(matrix: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.sum(matrix * x[:, None], axis=0)

    def combine(matrix: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.sum(matrix * weights[None], axis=1)

    origin = solve_normal(normals, ones, jnp.asarray(64 * eps), combine(normals, offsets))
    room = jnp.where(real, offsets - along(normals, origin), 0)
    scale = jnp.max(abs(room))
    scale = jnp.where(scale > 1e-3, scale, 1)
    room = jnp.where(real, room, 2 * scale)
    matrix = jnp.concatenate([normals, ones[None]])
    upward = np.eye(len(matrix), dtype=offsets.dtype)[-1]

    def stride(values: jax.Array, change: jax.Array) -> jax.Array:
        return _TO_BOUNDARY / jnp.maximum(jnp.max(-change / values), _TO_BOUNDARY)

    def step(state: tuple) -> tuple:
        y, slack, dual, centring, steps = state
        target = centring * jnp.mean(slack * dual)
        # A pull to the origin, which fades with the barrier, holds an unbounded polytope's point.
        pull = target / scale**2
        right = upward - combine(matrix, target / slack) - pull * y
        move = solve_normal(matrix, dual / slack, pull, right)
        slack_move = -along(matrix, move)
        dual_move = (target - dual * slack_move) / slack - dual
        primal_stride, dual_stride = stride(slack, slack_move), stride(dual, dual_move)
        return (
            y + primal_stride * move,
            slack + primal_stride * slack_move,
            dual + dual_stride * dual_move,
            jnp.clip((1 - jnp.minimum(primal_stride, dual_stride)) ** 2, 0.05, 0.5),
            steps + 1,
        )

    def unfinished(state: tuple) -> jax.Array:
        y, slack, dual, _, steps = state
        enough = jnp.maximum(_RELATIVE_GAP * y[-1], jnp.maximum(_ABSOLUTE_GAP, eps * scale))
        return (jnp.sum(slack * dual) > enough) & (steps < _MAX_STEPS)

    depth = jnp.min(room) - scale / 2
    slack = room - depth
    start = (depth * upward, slack, 1 / slack / jnp.sum(1 / slack), 0.1 * ones[0], 0)
    point = origin + jax.lax.while_loop(unfinished, step, start)[0][:-1]
    depth = jnp.min(jnp.where(real, offsets - along(normals, point), room))
    return jnp.append(point, depth + 0 * jnp.sum(offsets))


@stage
def deepest_points(
    normals: EitherArray, offsets: EitherArray, count: Scalar
) -> tuple[jax.Array, jax.Array]:
    """For normals (N, F, D) and offsets (N, F): points (N, D), and their least slack (N,).

    A negative depth means that the polytope is empty. Those after the first ``count`` get zeros.
    No gradient passes.
    """
    dtype = np.result_type(normals.dtype, offsets.dtype)
    problems = jax.lax.stop_gradient((normals.astype(dtype).mT, offsets.astype(dtype)))
    if not len(offsets):
        return problems[0][..., 0], problems[1][:, 0]
    result = map_rows(_deepest, jnp.asarray(count), None, *problems)
    return result[:, :-1], result[:, -1]
