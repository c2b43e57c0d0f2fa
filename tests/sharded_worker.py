"""Run by test_sharding.py in a process of its own, since devices are fixed at start-up."""

import sys

import jax
import numpy as np
from oracles import clamped_spline, error, route

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if len(sys.argv) > 1 else 4)
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

import dptraj  # noqa: E402

WAYPOINTS, DURATIONS = map(np.stack, zip(*(route(k, 5, 3, 2) for k in range(8)), strict=True))


def loss(waypoints, durations):
    curve = dptraj.solve(waypoints, durations, 2)
    point = curve(0.7)
    energy = dptraj.energy(waypoints, durations, 2, mask_invalid=True)
    return (point**2).sum() + energy + curve.integrate(
        lambda p, v, a: durations[0] * v[0] ** 2
    ), point


one = jax.grad(loss, (0, 1), has_aux=True)
expected = [jax.jit(one)(q, t)[0] for q, t in zip(WAYPOINTS, DURATIONS, strict=True)]
kinds = jax.sharding.AxisType
# Across processes only the transport differs, so one kind of mesh will do.
meshes = [(kinds.Auto, False), (kinds.Explicit, False), (kinds.Auto, True)]
for kind, manual in meshes[: 1 if len(sys.argv) > 1 else None]:
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
    sharding = jax.NamedSharding(mesh, jax.P("batch"))
    inputs = [
        jax.make_array_from_callback(x.shape, sharding, x.__getitem__)
        for x in (WAYPOINTS, DURATIONS)
    ]
    function = jax.vmap(one)
    if manual:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=sharding.spec, out_specs=sharding.spec
        )
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(*inputs).compile()
        gradients, points = program(*inputs)
    for collective in ("all-gather", "all-reduce", "all-to-all", "collective-permute"):
        assert collective not in program.as_text(), (kind, collective)
    for result in (*gradients, points):
        assert result.sharding.is_equivalent_to(sharding, result.ndim), result.sharding
    for shards in zip(*(x.addressable_shards for x in (*gradients, points)), strict=True):
        k = shards[0].index[0].start
        by_waypoints, by_durations, point = (np.asarray(shard.data)[0] for shard in shards)
        assert max(map(error, (by_waypoints, by_durations), expected[k])) < 1e-10
        assert error(point, clamped_spline(WAYPOINTS[k], DURATIONS[k], 2)(0.7)) < 1e-10


def audit(waypoints, durations):
    curve = dptraj.solve(waypoints, durations, 2, method="cholesky").scale_time(1.0)
    return dptraj.check(curve).max_speed, dptraj.flatness(
        curve, 0.7, dptraj.solve_yaw(curve)
    ).thrust


if len(sys.argv) == 1:
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kinds.Explicit,))
    with jax.set_mesh(mesh):
        speeds, thrusts = jax.jit(jax.vmap(audit))(
            *jax.device_put((WAYPOINTS, DURATIONS), jax.P("batch"))
        )
    spline = clamped_spline(WAYPOINTS[5], DURATIONS[5], 2)
    speed = np.linalg.norm(spline(np.linspace(0, DURATIONS[5].sum(), 10**5), 1), axis=1).max()
    assert error(np.asarray(speeds)[5], speed) < 1e-8
    assert error(np.asarray(thrusts)[5], np.linalg.norm([*spline(0.7, 2), 9.81])) < 1e-10
print("sharded over", jax.device_count(), "devices in", jax.process_count())
