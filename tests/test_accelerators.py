"""The code that an accelerator gets: run on the CPU, and compiled for a GPU that is not there."""

import json
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from benchmarks.precision import lowered_for
from oracles import dense_kkt, error, exact_coefficients, route, sample
from test_tiles import assert_solved_with_gradients

import dptraj
from dptraj._sweep import methods


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Run on the CPU what a GPU would run, with segments from seven pieces on."""
    monkeypatch.setattr(methods, "LONG_CURVE", 6)
    with lowered_for("gpu"):
        yield


@pytest.mark.parametrize(("kind", "spread"), [("count", 1), ("loop, alike, count", 1e4)])
@pytest.mark.slow
def test_a_gpu_solves_a_batch_with_pins_loops_and_counts(as_on_a_gpu, kind, spread):
    assert_solved_with_gradients(kind, spread)


@pytest.mark.parametrize(("pieces", "spread"), [(6, 10), (6, 4900), (26, 4900)])
@pytest.mark.slow
def test_a_gpu_gives_a_cpus_learning_step_and_verdict_in_float32(pieces, spread, request):
    batch = map(np.stack, zip(*(route(k, pieces, spread) for k in range(3)), strict=True))
    waypoints, durations = (x.astype(np.float32) for x in batch)

    def job(q, t):
        def loss(q, t):
            curve = dptraj.solve(q / spread**2, t)
            return curve.integrate(lambda p, v, a: p @ p + v @ v), curve

        (value, curve), slopes = jax.value_and_grad(loss, (0, 1), has_aux=True)(q, t)
        return value, *slopes, dptraj.check(curve).max_speed, curve.coefficients

    with jax.enable_x64(False):
        expected = jax.device_get(jax.jit(jax.vmap(job))(waypoints, durations))
        request.getfixturevalue("as_on_a_gpu")
        program = jax.jit(jax.vmap(job)).lower(waypoints, durations)
        found = jax.device_get(program.compile()(waypoints, durations))
    assert "x3xf64>" in program.as_text()
    assert max(map(error, found, expected)) < 1e-4
    exact = exact_coefficients(waypoints[2] / np.float32(spread**2), durations[2], 4)
    assert error(*(sample(c, durations[2], 1) for c in (found[-1][2], exact))) < 1e-4


@pytest.mark.slow
def test_segments_of_segments_keep_pins_and_both_gradients(as_on_a_gpu):
    waypoints, durations = route(1, 63, 3, 1)
    values = np.random.default_rng(0).normal(size=(64, 2, 1))
    options = {"minimize": 3, "pins": dptraj.Pins(values, values > 0.5)}
    curve, pull = jax.vjp(partial(dptraj.solve, **options), waypoints, durations)
    assert (
        error(curve.coefficients, dense_kkt(waypoints, durations, 3, values, values > 0.5)) < 1e-9
    )
    adjoint = pull(jax.grad(dptraj.Trajectory.energy)(curve))
    closed_form = jax.grad(partial(dptraj.energy, **options), (0, 1))(waypoints, durations)
    assert max(map(error, adjoint, closed_form)) < 1e-9


def test_a_device_without_float64_keeps_values_and_refuses_a_gradient_past_its_spread():
    def loss(q, t):
        curve = dptraj.solve(q, t, "jerk")
        return curve(t.sum() / 3).sum(), curve.coefficients

    with lowered_for(None), jax.enable_x64(False):
        function = jax.jit(jax.grad(loss, 1, has_aux=True))
        for spread, sound in ((900, True), (2000, False)):
            waypoints, durations = (x.astype(np.float32) for x in route(0, 4, spread, 1))
            durations[:2] = durations.min(), spread * durations.min()
            assert "f64" not in function.lower(waypoints, durations).as_text()
            slopes, found = function(waypoints, durations)
            exact = exact_coefficients(waypoints, durations, 3)
            assert error(*(sample(c, durations, 0) for c in (found, exact))) < 1e-4
            assert np.isfinite(slopes).all() == sound


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_the_solve_and_its_gradients_lower_for_every_accelerator(platform):
    def loss(q, t):
        return dptraj.solve(q, t, 3)(t).sum() + dptraj.energy(q, t, 3)

    shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in ((9, 3), (8,)))
    with jax.enable_x64(False):
        step = jax.jit(jax.value_and_grad(loss, (0, 1)))
        text = jax.export.export(step, platforms=[platform])(*shapes).mlir_module()
    assert "xla_cpu" not in text and "custom_call" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)
    assert ("f64" in text) == (platform != "tpu")


@pytest.mark.skipif(
    not find_spec("jax_cuda13_plugin"), reason='needs pip install ".[cuda-compiler]"'
)
@pytest.mark.slow
def test_it_compiles_to_machine_code_for_an_a100_in_few_launches():
    script = Path(__file__).parents[1] / "scripts" / "compile_for_gpu.py"
    done = subprocess.run([sys.executable, script, "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    launches = json.loads(done.stdout)
    assert 32 < launches["solve"] <= 231 and 64 < launches["learn"] <= 437
    assert launches["verdict"] > launches["solve"] and launches["long"] < 2**16
