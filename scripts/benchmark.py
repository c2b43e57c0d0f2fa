"""Run benchmark suites and print their tables: python scripts/benchmark.py [SUITE] [options].

With no suite, the solver's. Close other programs first: the figures are ratios of wall time.
"""

import argparse
import importlib
import os
import platform
import sys

SUITES = (
    "solver",
    "jobs",
    "layer",
    "uses",
    "precision",
    "planner",
    "first",
    "warm",
    "flying",
    "maps",
    "swarms",
    "paper",
)

# With these, glibc keeps all memory that is freed, so that no contender pays for page faults after
# its first call. They are read only when a process starts.
ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": "8000000000",
    "MALLOC_ARENA_MAX": "1",
}


def main() -> None:
    if not ALLOCATOR.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | ALLOCATOR)

    import jax

    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    words = sys.argv[1:] or ["solver"]
    # Only the chosen suite is imported, since the others may not run with an older dptraj.
    for name in words[:1] if words[0] in SUITES else SUITES:
        try:
            suite = importlib.import_module(f"benchmarks.{name}")
        except ModuleNotFoundError as error:
            raise SystemExit(f'The benchmarks need {error.name}: pip install ".[bench]"') from None
        command = commands.add_parser(name, help=(suite.__doc__ or "").splitlines()[0])
        command.set_defaults(run=suite.run)
        suite.add_arguments(command)
    arguments = parser.parse_args(words)
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores ({platform.machine()})"
    )
    arguments.run(arguments)


if __name__ == "__main__":
    main()
