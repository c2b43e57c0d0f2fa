"""Corridors: what is accepted, what is refused, and the points inside the overlaps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from dptraj import Corridor, random_corridor
from dptraj._space.corridor import overlap_points, validate_ends

SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
UNIT = (SQUARE, np.array([1.0, 1, 0, 0]))


def greatest_depth(first, second):
    a, b = (np.concatenate(parts) for parts in zip(first, second, strict=True))
    goal = np.append(np.zeros(a.shape[1]), -1)
    return -linprog(goal, np.column_stack([a, np.ones(len(b))]), b, bounds=(None, None)).fun


def turned_boxes(gap, origin, seed=0):
    """Two unit cubes, side by side, at a random attitude."""
    axes = Rotation.random(random_state=seed).as_matrix()
    a = np.concatenate([axes, -axes])
    b = np.array([1.0, 1, 1, 0, 0, 0]) + a @ np.full(3, origin)
    return [(a, b), (3 * a, 3 * (b + (1 + gap) * a @ axes[0]))], axes


@pytest.mark.parametrize("dimensions", [2, 3])
def test_overlap_points_are_as_deep_as_a_linear_programme_finds(dimensions):
    corridor, _, _ = random_corridor(3, 17, dimensions=dimensions)
    polytopes = corridor.halfspaces()
    assert len({len(b) for _, b in polytopes}) > 1
    for i, (point, depth) in enumerate(zip(*overlap_points(corridor), strict=True)):
        assert depth == pytest.approx(min((b - a @ point).min() for a, b in polytopes[i : i + 2]))
        assert depth == pytest.approx(greatest_depth(*polytopes[i : i + 2]), rel=1e-3)


def test_scaled_repeated_and_blank_rows_describe_the_same_polytope():
    scales = np.array([1e-200, 1e200, 3, 0.1])
    a = np.concatenate([SQUARE * scales[:, None], SQUARE, [[0, 0]]])
    b = np.concatenate([UNIT[1] * scales, UNIT[1], [2]])
    ((normals, offsets),) = Corridor.from_halfspaces([(a, b)]).halfspaces()
    np.testing.assert_allclose(normals, np.tile(SQUARE, (2, 1)))
    np.testing.assert_allclose(offsets, np.tile(UNIT[1], 2))


def test_boxes_are_their_halfspaces():
    ((a, b),) = Corridor.from_boxes(np.uint8([1, 2]), np.uint8([3, 5])).halfspaces()
    np.testing.assert_array_equal(a, SQUARE)
    np.testing.assert_array_equal(b, [3, 5, -1, -2])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("origin", [0.0, 1e3, 5e6])
def test_a_shared_face_is_accepted_within_the_tolerance(x64, origin):
    with jax.enable_x64(x64):
        for seed in range(10):
            for gap in (0, 0.9e-6):
                assert len(Corridor.from_halfspaces(turned_boxes(gap, origin, seed)[0])) == 2
            apart = turned_boxes(1.1e-6, origin, seed)[0]
            with pytest.raises(ValueError, match="polytopes 0 and 1 do not meet"):
                Corridor.from_halfspaces(apart)
        assert Corridor.from_halfspaces(apart, tolerance=1e-5).tolerance == 1e-5


def test_the_point_on_a_shared_face_is_its_middle():
    polytopes, axes = turned_boxes(0, 0)
    points, depths = overlap_points(Corridor.from_halfspaces(polytopes))
    np.testing.assert_allclose(axes @ points[0], [1, 0.5, 0.5], atol=1e-2)
    assert abs(depths[0]) < 1e-9


def test_unbounded_polytopes_and_distant_faces_are_accepted():
    walls = [([[0, 1, 0], [0, -1, 0]], [1, 1]), ([[1, 0, 0], [0, 0, 1]], [-4, 1e8])]
    points, depths = overlap_points(Corridor.from_halfspaces(walls))
    assert depths[0] == pytest.approx(1, rel=1e-3) and points[0, 0] <= -4.999
    points, depths = overlap_points(Corridor.from_halfspaces([([[1, 0, 0]], [2])] * 2))
    assert depths[0] > 0.5 and abs(points).max() < 100


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((SQUARE, [1, 1, -2, 0]), "polytope 1 is empty"),
        (([[0, 0]], [-1]), "polytope 1 is empty"),
        ((SQUARE, [3, 1, -1.25, 0]), r"polytopes 0 and 1 .* 0\.25 m wide"),
        ((SQUARE, [1, np.nan, 0, 0]), "polytope 1 .*NaN.* row 1 of b"),
        ((SQUARE + np.inf, UNIT[1]), "polytope 1 must be finite"),
        ((np.eye(3), np.ones(3)), "polytope 1 has 3 dimensions, but polytope 0 has 2"),
        ((SQUARE, [1, 1]), "polytope 1 must have A of shape"),
        ((np.zeros((0, 2)), []), "polytope 1 .* at least one face"),
        (([[1, 0], [1]], [1, 1]), "A of polytope 1"),
        (SQUARE, "polytope 1 must be a pair"),
    ],
)
def test_a_bad_polytope_is_named(second, message):
    with pytest.raises(ValueError, match=message):
        Corridor.from_halfspaces([UNIT, second, UNIT])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Corridor.from_halfspaces([]), "at least one polytope"),
        (lambda: Corridor.from_halfspaces([UNIT], tolerance=-1), "tolerance"),
        (lambda: Corridor.from_boxes([0, 2], [1, 1]), "polytope 0 is empty"),
        (lambda: Corridor.from_boxes([0, 0], [1, 1, 1]), "lower and upper"),
        (lambda: random_corridor(0, 0), "count"),
        (lambda: random_corridor(0, 2, dimensions=4), "dimensions"),
        (lambda: random_corridor(0, 2, width=0), "width"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_gap_far_along_a_long_corridor_is_found():
    lower = np.arange(300.0)[:, None] * np.array([[1, 0]])
    lower[281:, 0] += 0.5
    with pytest.raises(ValueError, match=r"polytopes 280 and 281 .* 0\.5 m"):
        Corridor.from_boxes(lower, lower + 1)


def test_the_ends_must_lie_in_the_end_polytopes():
    corridor = Corridor.from_boxes([[0, 0], [1, 0]], [[1, 1], [2, 1]])
    assert validate_ends(corridor, [0, 0], [2, 1]) is True
    for start, goal, message in [
        ([1.5, 0], [2, 1], r"start .* 0\.5 m outside polytope 0"),
        ([0, 0], [2, 4], "goal .* 3 m outside polytope 1"),
        ([0, np.nan], [2, 1], r"start\[1\] must be finite"),
        ([0, 0, 0], [2, 1], "2 dimensions"),
    ]:
        with pytest.raises(ValueError, match=message):
            validate_ends(corridor, start, goal)
    flags = jax.jit(jax.vmap(lambda start: validate_ends(corridor, start, [2, 1])))
    assert flags(jnp.array([[0, 0], [1.5, 0], [np.nan, 0]])).tolist() == [True, False, False]


def test_construction_is_differentiable_and_maps():
    def build(b):
        return Corridor.from_halfspaces([UNIT, (2 * SQUARE, b)])

    bounds = jnp.array([[4.0, 2, -1, 0], [6, 2, -4, 0], [4, np.nan, 0, 0]])
    gradient = jax.grad(lambda b: build(b).offsets.sum())(bounds[0])
    np.testing.assert_allclose(gradient, 0.5)
    depths = jax.jit(jax.vmap(lambda b: overlap_points(build(b))[1][0]))(bounds)
    np.testing.assert_allclose(depths, [0.25, -0.5, np.nan], rtol=1e-3)
    with pytest.raises(ValueError, match="do not meet"):
        jax.grad(lambda b: build(b).offsets.sum())(bounds[1])
    with pytest.raises(ValueError, match="polytope 0 is empty"):
        jax.jit(lambda: Corridor.from_boxes([0, 2], [1, 1]))()


def test_random_corridors_repeat_and_keep_their_clearance():
    (first, start, goal), (again, _, _) = (random_corridor(5, 17, width=0.4) for _ in range(2))
    np.testing.assert_array_equal(first.offsets, again.offsets)
    assert not np.array_equal(goal, random_corridor(6, 17)[2])
    polytopes = first.halfspaces()
    assert overlap_points(first)[1].min() >= 0.0999
    for (a, b), point in ((polytopes[0], start), (polytopes[-1], goal)):
        assert (b - a @ point).min() >= 0.1
