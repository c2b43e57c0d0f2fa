"""The faces of polytopes are stored as normals (..., F, D) and offsets (..., F).

Normals have unit length. A face of padding has a normal of zeros and an offset of one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._backend.tracing import concrete, is_traced, namespace
from dptraj._masking import if_finite
from dptraj._padding import bucket
from dptraj._types import EitherArray

Faces = tuple[EitherArray, EitherArray]


def signed_distances(
    normals: EitherArray, offsets: EitherArray, points: EitherArray
) -> EitherArray:
    """Return the signed distance (..., F) of points (..., D) from each face, positive outside it.

    The faces are ``normals`` (..., F, D) and ``offsets`` (..., F). Padding gives -inf.
    """
    xp = namespace(normals, offsets, points)
    normals, offsets, points = (
        xp.asarray(x, _common_dtype(normals, offsets, points)) for x in (normals, offsets, points)
    )
    axes = range(normals.shape[-1])  # Spelt out, since a reduction over so short an axis is slow.
    distance = sum(normals[..., d] * points[..., d, None] for d in axes) - offsets
    return xp.where(sum(abs(normals[..., d]) for d in axes) == 0, -np.inf, distance)


def _common_dtype(*arrays: Any) -> np.dtype:
    return np.dtype(float) if namespace(arrays) is np else validate.float_dtype(*arrays)


def parse_polytope(index: int, pair: Any) -> tuple[EitherArray, EitherArray]:
    """Validate a pair (A, b), and return it as arrays. Errors name the polytope by ``index``."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"polytope {index} must be a pair (A, b); got {type(pair).__name__}")
    matrix = validate.as_array(f"A of polytope {index}", pair[0])
    bound = validate.as_array(f"b of polytope {index}", pair[1])
    if matrix.shape[1:] not in [(2,), (3,)] or bound.shape != matrix.shape[:1] or not len(bound):
        raise ValueError(
            f"polytope {index} must have A of shape (faces, 2) or (faces, 3) and b of shape "
            f"(faces,), with at least one face; got {matrix.shape} and {bound.shape}"
        )
    return matrix, bound


def joined(arrays: Any, axis: int = 0) -> EitherArray:
    """Concatenate arrays along ``axis`` as floats: in NumPy float64, unless one is traced."""
    if is_traced(arrays):
        return jnp.concatenate(
            [jnp.asarray(x, validate.float_dtype(*arrays)) for x in arrays], axis
        )
    return np.concatenate(arrays, axis, dtype=float)


def normalised(matrix: EitherArray, bounds: EitherArray, counts: np.ndarray) -> Faces:
    """Return padded unit normals (P, F, D) and offsets (P, F), from inequalities A x <= b.

    Args:
        matrix, bounds: the rows of A and of b for all the polytopes, concatenated.
        counts: (P,), how many rows each polytope has.
    """
    slots = np.arange(bucket(int(counts.max())))[None]
    used = slots < counts[:, None]
    index = np.where(used, (np.cumsum(counts) - counts)[:, None] + slots, 0)
    if is_traced(matrix):
        matrix, bounds = (jnp.asarray(x, _common_dtype(matrix, bounds)) for x in (matrix, bounds))
    xp, yp = (jnp if is_traced(*x) else np for x in ([matrix], [matrix, bounds]))
    matrix, bounds = xp.where(used[..., None], matrix[index], 0), yp.where(used, bounds[index], 1)
    require_finite(concrete(matrix), concrete(bounds))
    return if_finite(_unit_faces, matrix, bounds) if xp is jnp else _unit_faces(matrix, bounds)


def _unit_faces(matrix: EitherArray, bounds: EitherArray) -> Faces:
    """Scale inequalities with the rows (P, F, D) and the bounds (P, F) to unit normals."""
    xp, yp = (jnp if is_traced(*x) else np for x in ([matrix], [matrix, bounds]))
    largest = abs(matrix).max(axis=-1)  # Dividing by it first keeps the squares in range.
    blank = largest == 0
    largest = xp.where(blank, 1, largest)
    squares = ((matrix / largest[..., None]) ** 2).sum(axis=-1)
    length = largest * xp.sqrt(xp.where(blank, 1, squares))
    # A row of zeros is satisfied everywhere if b >= 0, like padding, and otherwise nowhere.
    impossible = concrete(blank & (bounds < 0))
    if impossible is not None and impossible.any():
        polytope, face = np.argwhere(impossible)[0]
        raise ValueError(
            f"polytope {polytope} is empty: row {face} of A is zero, and b is negative; "
            "correct or remove that row"
        )
    offsets = yp.where(
        blank, yp.where(bounds >= 0, 1.0, np.nan), bounds / length.astype(bounds.dtype)
    )
    return matrix / length[..., None], offsets


def require_finite(matrix: np.ndarray | None, bounds: np.ndarray | None) -> None:
    """Raise ValueError if ``matrix`` (P, F, D) or ``bounds`` (P, F) is not finite. None passes."""
    for name, values in (("A", matrix), ("b", bounds)):
        if values is not None and not np.isfinite(values).all():
            where = tuple(np.argwhere(~np.isfinite(values))[0])
            raise ValueError(
                f"polytope {where[0]} must be finite, with no NaN; "
                f"got {values[where]} in row {where[1]} of {name}"
            )


def require_capacity(name: str, size: Any, least: int) -> None:
    """Raise ValueError unless ``size``, the argument ``name``, is a whole number >= ``least``."""
    if validate.whole_number(name, size, 1) < least:
        raise ValueError(f"{name} must be at least the {least} that this corridor has; got {size}")


def resized(normals: EitherArray, offsets: EitherArray, faces: int) -> Faces:
    """Return normals (P, F, D) and offsets (P, F), padded or trimmed so that F is ``faces``.

    Only padding is ever dropped, and only from concrete arrays, in which it can be told from faces.
    """
    xp, least = namespace(normals, offsets), offsets.shape[1]
    if xp is np:
        rows = np.argsort(~normals.any(axis=2), axis=1, kind="stable")
        normals = np.take_along_axis(normals, rows[..., None], 1)
        least = normals.any(2).sum(1).max()
        offsets = np.take_along_axis(offsets, rows, 1)
    require_capacity("faces", faces, least)
    padding = ((0, 0), (0, max(faces - offsets.shape[1], 0)))
    normals = xp.pad(normals[:, :faces], (*padding, (0, 0)))
    return normals, xp.pad(offsets[:, :faces], padding, constant_values=1)
