"""This module computes the arrays to draw: a flight's samples, a corridor's faces and obstacles."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from dptraj._curve.host import as_curve, on_host
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import Limits, Row, validate_limits
from dptraj._limits.table import measured
from dptraj._space.corridor import Corridor, validate_corridor
from dptraj._space.maps.obstacles import Solid
from dptraj._space.maps.world import Map, require_dimensions

_MOST_SAMPLES = 20_000
_BAND = 0.1  # A top view shows the obstacles within this many metres of the heights flown.


def sample(trajectory: Trajectory, derivatives: tuple[int, ...]) -> tuple[np.ndarray, list[Any]]:
    """Sample a concrete trajectory for drawing, at about equally many times in each piece.

    Returns the times (N,), and an array (N, D) for each order in ``derivatives``.
    """
    curve = as_curve(*on_host(trajectory))
    count = len(curve.x) - 1
    places = np.linspace(0, count, np.clip(32 * count, 400, _MOST_SAMPLES) + 1)
    times = np.interp(places, np.arange(count + 1), curve.x)
    return times, [curve(times, k) for k in derivatives]


def panels(limits: Limits, yaw: Trajectory | None) -> dict[str, dict[str, Row]]:
    """Return the rows of the limit table that are to be plotted, by unit and then by name.

    The rows that limit yaw are included only if ``yaw`` is not None.
    """
    validate_limits(limits)
    rows = measured(limits) | ({} if yaw is None else measured(limits, "yaw"))
    panels: dict[str, dict[str, Row]] = {}
    for name, row in sorted(rows.items(), key=lambda item: not item[1].always_plotted):
        if row.always_plotted or row.value is not None:
            panels.setdefault(row.unit, {})[name] = row
    return panels


def quantity(
    trajectory: Trajectory, yaw: Trajectory | None, row: Row, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Return sample times, and the values at them of the quantity that ``row`` limits.

    A row that limits yaw is measured on ``yaw``, and any other on ``trajectory``. ``limits`` gives
    the gravity.
    """
    curve = yaw if yaw is not None and row.channel == "yaw" else trajectory
    times, values = sample(curve, tuple(row.derivatives))
    constants = [np.pad(x, ((0, 0), (0, max(3 - x.shape[1], 0)))).T[None] for x in values]
    measured_vector = row.kind.measured_vector(float(np.asarray(limits.gravity)), *constants)
    return times, np.asarray(row.kind.measure.at(measured_vector[0]))


def drawable(position: np.ndarray) -> int:
    """Return the dimension of positions (N, D). Raise unless it is 2 or 3."""
    if (width := position.shape[1]) not in (2, 3):
        raise ValueError(f"a path must have 2 or 3 dimensions to be drawn; got {width}")
    return width


def label(nouns: list[str], unit: str) -> str:
    """Return an axis label: the unit, after the quantity's name if ``nouns`` has only one."""
    title = nouns[0] if len(nouns) == 1 else ""
    return f"{title} [{unit}]".strip().replace("^2", "²").replace("^3", "³")


def as_points(waypoints: ArrayLike, width: int) -> np.ndarray:
    """Return waypoints as a float array. Raise unless its shape is (N, ``width``)."""
    points = np.asarray(waypoints, float)
    if points.ndim != 2 or points.shape[1] != width:
        raise ValueError(f"waypoints must have shape (points, {width}); got {points.shape}")
    return points


def visible_obstacles(
    world: Map, positions: np.ndarray, most: int, from_above: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Select the obstacles to draw round a path.

    Args:
        positions: the path's samples (N, D).
        most: the most obstacles to return. More are thinned evenly.
        from_above: keep only the obstacles at the heights that are flown.

    Returns:
        The obstacles' positions, and the lower and upper corners (2, D) of the view.
    """
    require_dimensions(world, positions.shape[1])
    width, margin = world.dimensions, max(np.ptp(positions, axis=0).max(), 2.0)
    low = np.maximum(positions.min(0)[:width] - margin, world.lower)
    high = np.minimum(positions.max(0)[:width] + margin, world.upper)
    corners, points = np.stack([positions.min(0), positions.max(0)]), world.points
    corners[:, :width] = low, np.maximum(low, high)
    low[2:], high[2:] = _heights(world, positions) if from_above else (-np.inf, np.inf)
    points = points[((points >= low[None]) & (points <= high[None])).all(1)]
    spacing = np.ptp(corners[:, :2], axis=0).max() / 1000 or 1.0
    while len(points) > most:
        cells = ((points - points.min(0)[None]) / spacing).astype(int).T[: 3 - from_above]
        keys = np.ravel_multi_index(cells, cells.max(1) + 1)
        points, spacing = points[np.unique(keys, return_index=True)[1]], 1.3 * spacing
    level = np.full((len(points), positions.shape[1] - width), positions[:, -1].min())
    return np.hstack([points, level]), corners


def _heights(world: Map, positions: np.ndarray) -> tuple[float, float]:
    band = max(_BAND, world._obstacles.half[-1])
    return positions[:, -1].min() - band, positions[:, -1].max() + band


def cells(world: Map, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a grid's occupancy from above, and the affine matrix from its cells to metres.

    Only the layers at the heights of the path's ``positions`` (N, D) count. The occupancy is
    (X, Y), and the matrix (3, 3). If ``world`` is not a grid, the result is None.
    """
    if not isinstance(grid := world._obstacles, Solid):
        return None
    occupied, axes = grid.occupied, world._axes[:2, :2]
    if occupied.ndim == 3:
        low, high = _heights(world, positions)
        layers = grid.corner[2] + (np.arange(occupied.shape[2]) + 0.5) * grid.size[2]
        occupied = np.asarray(occupied[..., (layers >= low) & (layers <= high)].any(2))
    matrix = np.column_stack([axes * grid.size[None, :2], axes @ grid.corner[:2]])
    return occupied, np.vstack([matrix, [0, 0, 1]])


def polygons(corridor: Corridor, positions: np.ndarray, shown: int) -> list[np.ndarray]:
    """Return the vertices of a corridor's faces, or of its outlines if ``shown`` is 2.

    A vast or unbounded polytope is clipped to a box round the path's ``positions`` (N, D).
    """
    validate_corridor(corridor, positions.shape[1])
    polygons, size = [], max(np.ptp(positions, axis=0).max(), 1.0)
    for normals, offsets in corridor.halfspaces():
        corners = _corners(normals, offsets, positions, 4 * size)
        if corners is not None and np.ptp(corners, axis=0).max() > 4 * size:
            corners = _corners(normals, offsets, positions, size / 2)
        if corners is None:
            continue
        if shown == 2:
            polygons.append(corners[ConvexHull(corners[:, :2]).vertices, :2])
            continue
        touching = abs(corners @ normals.T - offsets[None]) < 1e-7 * np.ptp(corners)
        faces = [corners[list(on)] for on in {tuple(np.flatnonzero(on)) for on in touching.T}]
        polygons += [_ordered_vertices(face) for face in faces if len(face) >= 3]
    return polygons


def _corners(
    normals: np.ndarray, offsets: np.ndarray, positions: np.ndarray, margin: float
) -> np.ndarray | None:
    """Return a polytope's vertices within a box round the path, or None if that has no volume."""
    width = normals.shape[1]
    normals = np.concatenate([normals, np.eye(width), -np.eye(width)])
    offsets = np.concatenate(
        [offsets, positions.max(axis=0) + margin, margin - positions.min(axis=0)]
    )
    constraints = np.column_stack([normals, np.ones(len(normals))])
    centre = linprog(-np.eye(width + 1)[-1], constraints, offsets, bounds=(None, None)).x
    if centre is None or centre[-1] < 1e-6:
        return None
    shifted = np.column_stack([normals, normals @ centre[:-1] - offsets])
    return HalfspaceIntersection(shifted, np.zeros(width)).intersections + centre[None, :-1]


def _ordered_vertices(face: np.ndarray) -> np.ndarray:
    """Return the vertices of a face in order round it."""
    centred = face - face.mean(axis=0, keepdims=True)
    first, second = np.linalg.svd(centred)[2][:2]
    return face[np.argsort(np.arctan2(centred @ second, centred @ first))]
