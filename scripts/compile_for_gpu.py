"""Compile dptraj's jobs to machine code for an A100, and count their kernel launches.

No GPU is needed, and nothing is run. It needs ``pip install ".[cuda-compiler]"``.
"""

import argparse
import json
import os
import re
import time
from collections.abc import Callable
from typing import Any

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # It needs neither cuDNN nor cuBLAS.
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
from jax.experimental import topologies

import dptraj

# The figures that the compiler needs, from NVIDIA's data sheet, in XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 }
runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  memory_bandwidth: 2039000000000
  device_memory_size: 85000000000
}
"""
LIMITS = dptraj.Limits(speed=7.0, acceleration=2.5)


def solve(waypoints: jax.Array, durations: jax.Array) -> jax.Array:
    return dptraj.solve(waypoints, durations).coefficients


def loss(waypoints: jax.Array, durations: jax.Array) -> jax.Array:
    return dptraj.solve(waypoints, durations).integrate(lambda p, v, a: p @ p + v @ v)


def verdict(waypoints: jax.Array, durations: jax.Array) -> Any:
    return dptraj.check(dptraj.solve(waypoints, durations), LIMITS).ok


# Each job has a function of one route, the size of its batch, and the number of pieces.
JOBS: dict[str, tuple[Callable[..., Any], int, int]] = {
    "solve": (solve, 4096, 16),
    "learn": (jax.grad(loss, (0, 1)), 4096, 16),
    "verdict": (verdict, 4096, 16),
    "long": (solve, 1, 2**16),
}


def launches(text: str, branch: str) -> int:
    """Count the kernels that one run of a compiled program launches, given its text.

    Each conditional takes the ``branch`` "true" or "false".
    A loop of unknown length counts as one round.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def count(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*body=%([^\s,]+)", line):
                rounds = re.search(r'trip_count":\{"n":"(\d+)', line)
                total += count(loop[1]) * (int(rounds[1]) if rounds else 1)
            elif " conditional(" in line:
                total += count(re.findall(rf"{branch}_computation=%([^\s,]+)", line)[0])
            elif call := re.search(r" call\(.*to_apply=%([^\s,]+)", line):
                total += count(call[1])
            else:
                total += bool(re.search(r" (fusion|custom-call|copy|sort)\(", line))
        return total

    return count(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--json", action="store_true", help="print only the launches, as JSON")
    args, found = parser.parse_args(), {}
    gpu = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())
    for name in args.only:
        job, batch, pieces = JOBS[name]
        shapes = (batch, pieces + 1, 3), (batch, pieces)
        arguments = [jax.ShapeDtypeStruct(x, "float32", sharding=place) for x in shapes]
        start = time.perf_counter()
        text = jax.jit(jax.vmap(job)).lower(*arguments).compile().as_text() or ""
        found[name] = launches(text, "false")
        if not args.json:
            print(
                f"{name}: {found[name]} launches, or {launches(text, 'true')} with wide spreads; "
                f"compiled in {time.perf_counter() - start:.0f} s"
            )
    if args.json:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
