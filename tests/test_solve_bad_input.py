"""Concrete bad input raises and names its cause. Traced bad input is NaN, in its element alone."""

import jax
import numpy as np
import pytest
from oracles import route

import dptraj

POINTS, TIMES = [[0, 0], [1, 2], [3, 1]], [1, 2]


@pytest.mark.parametrize("function", [dptraj.solve, dptraj.energy])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"waypoints": [0, 1, 2]}, r"waypoints must have shape .* got \(3,\)"),
        ({"waypoints": [[0, 0]], "durations": []}, "at least two points; got 1"),
        ({"waypoints": [[0, 0], [1], [2, 2]]}, "waypoints must be a rectangular array"),
        (
            {"waypoints": [[0, 0], [1, np.nan], [2, 2]]},
            r"waypoints\[1, 1\] must be finite; got nan",
        ),
        ({"waypoints": np.ones((3, 2), np.float16)}, "waypoints must hold .* got float16"),
        ({"waypoints": np.ones((3, 2), complex)}, "waypoints must hold .* got complex"),
        ({"durations": [1, 2, 3]}, r"durations must have shape \(2,\) .* got \(3,\)"),
        ({"durations": 1.0}, r"durations must have shape \(2,\)"),
        ({"durations": [1, 0]}, r"durations\[1\] must be positive and finite; got 0"),
        ({"durations": [-2, 1]}, r"durations\[0\] .* got -2"),
        ({"durations": [1, np.inf]}, r"durations\[1\] .* got inf"),
        ({"durations": [np.nan, 1]}, r"durations\[0\] .* got nan"),
        ({"durations": [1e-9, 1e3]}, r"durations\[1\] = 1000 and durations\[0\] = 1e-09 spread"),
        ({"durations": np.float32([1e6, 1e6])}, r"durations\[0\] must be from .* to fit float32"),
        ({"start_derivatives": np.ones((4, 2))}, "start_derivatives has 4 rows.* at most 3"),
        ({"start_derivatives": [1, 0]}, r"start_derivatives must have shape \(k, 2\)"),
        ({"end_derivatives": [[0, np.inf]]}, r"end_derivatives\[0, 1\] must be finite; got inf"),
        ({"minimize": "pop"}, "minimize must be .* got 'pop'"),
        ({"minimize": 7}, "minimize must be .* got 7"),
        ({"minimize": True}, "minimize must be .* got True"),
        ({"method": "qr"}, "method must be .* got 'qr'"),
        ({"periodic": "no"}, "periodic must be True or False"),
        ({"periodic": True}, r"durations must have shape \(3,\) for 3 waypoints in a loop"),
        ({"periodic": True, "end_derivatives": [[0, 0]]}, "periodic trajectory has no"),
    ],
)
def test_concrete_input_raises(function, changes, message):
    with pytest.raises(ValueError, match=message):
        function(**{"waypoints": POINTS, "durations": TIMES, **changes})


def test_bad_values_raise_under_a_bare_grad():
    with pytest.raises(ValueError, match=r"durations\[1\]"):
        jax.grad(dptraj.energy, 1)(POINTS, np.array([1.0, -1.0]))


def test_map_coordinates_are_refused_in_float32():
    waypoints, durations = route(0, 4)
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"waypoints\[0, 0\].*subtract a local origin"):
            dptraj.solve(waypoints + 5e6, durations, 2)
        solve = jax.jit(lambda q: dptraj.solve(q, durations, 2).coefficients)
        assert np.isnan(solve(waypoints + 5e6)).all()
        assert np.isfinite(solve(waypoints + 5e3)).all()
        assert np.isfinite(solve(np.ones_like(waypoints))).all()


@pytest.mark.parametrize("use_energy", [False, True])
def test_traced_input_is_nan_in_its_own_element_gradient_included(use_energy):
    waypoints, durations = route(0, 4, width=2)
    good = [np.stack([x] * 9) for x in (waypoints, durations, np.ones((1, 2)))]
    bad = [x.copy() for x in good]
    bad[1][1:6, 2] = 0, -1, np.inf, np.nan, 1e-20
    bad[0][6, 1, 0], bad[0][7, -1, 1], bad[2][8, 0, 0] = np.nan, -np.inf, np.nan

    def total(q, t, start):
        if use_energy:
            return dptraj.energy(q, t, 2, start_derivatives=start), ()
        trajectory = dptraj.solve(q, t, 2, start_derivatives=start)
        return trajectory.coefficients[0, 0, 0], trajectory

    function = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1, 2), has_aux=True)))
    for result, clean in zip(*(jax.tree.leaves(function(*x)) for x in (bad, good)), strict=True):
        assert np.isnan(result[1:]).all()
        assert np.isfinite(clean).all()
        np.testing.assert_array_equal(result[0], clean[0])
