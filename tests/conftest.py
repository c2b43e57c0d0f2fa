"""The strictest settings that a user may have, and a compiler that is in a hurry.

Nearly all of the tests' time is XLA's. So its machine code is left unoptimised, but for the tests
that use `optimised`, or throughout with DPTRAJ_TEST_OPTIMISED=1.
"""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

# For each of XLA's flags: its value here, and its default.
HURRY = {"xla_backend_optimization_level": (0, 3), "xla_cpu_parallel_codegen_split_count": (1, 32)}
if jax.__version_info__ < (0, 11):
    HURRY["xla_cpu_use_fusion_emitters"] = (False, True)
if not os.environ.get("DPTRAJ_TEST_OPTIMISED"):
    flags = (f"--{name}={str(value).lower()}" for name, (value, _) in HURRY.items())
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])

# The workers of one run share a cache that starts empty, and the user's own is left alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="dptraj-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
os.environ.pop("DPTRAJ_CACHE", None)

# Workers that share cores waste a quarter of their time in the compiler's threads.
cores = sorted(getattr(os, "sched_getaffinity", lambda _: [])(0))
if 1 < len(cores) == int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0)):
    os.sched_setaffinity(0, [cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))]])

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)  # Recording them slows lowering.
gc.set_threshold(200_000, 50, 50)  # Tracing makes many objects and little garbage.


# The files that take longest go first, so that no worker is left alone with one at the end.
LONGEST = """docs transformations plan_mission refusals bad_samples replanning violation
    stored_programs solve_gradients accelerators scans plan_map leg_limits plan_waypoints margins
    tiles itinerary control_loops heights solve_accuracy plan_corridor check running_cost released
    body_rate axis_limits plan_swarm cli_plan cli_routes cli_swarm flatness sharding plan_route
    count page closures verification lbfgs limit_table backend""".split()  # noqa: SIM905


def pytest_configure(config):
    config.option.loadscopereorder = False  # Or xdist would go by the count of tests.


def pytest_collection_modifyitems(items):
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.fixture(autouse=True, scope="module")
def bounded_memory_maps():
    """Release the compiled programs before they use up Linux's 65,530 memory maps of a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        from dptraj._backend.stages import release_programs

        release_programs()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised():
    """`jax.jit`, with the compiler as users have it."""
    defaults = {name: default for name, (_, default) in HURRY.items()}
    return lambda function: jax.jit(function, compiler_options=defaults)
