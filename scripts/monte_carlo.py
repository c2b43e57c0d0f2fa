"""The chance that a flight breaks a limit or leaves its corridor, under waypoint and timing noise.

    python scripts/monte_carlo.py --draws 1000000 --cpu-devices 2

Each draw moves the waypoints, stretches the durations, solves for the minimum-snap curve and checks
it over continuous time. Draws run in chunks, so memory does not grow with their number, and each
chunk is sharded over the devices present.

The answer depends on the seed, but not on the chunk size or the devices: a draw's noise comes from
its own index, and the tallies are integers. (Rounding may differ between devices, which matters
only to a draw within about 1e-12 of a limit.) To study another flight, edit `example`.
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import binomtest

import dptraj

try:
    from tqdm import tqdm
except ImportError:
    raise SystemExit('This script needs tqdm: pip install ".[bench]"') from None

EVENTS = ("speed", "acceleration", "corridor", "any")
# Draws are numbered in 32 bits, and a last chunk may run past the end.
MOST_DRAWS = 2**31


class Flight(NamedTuple):
    """The nominal flight, what it must keep to, and the standard deviations of its noise."""

    waypoints: np.ndarray
    durations: np.ndarray
    limits: dptraj.Limits
    corridor: dptraj.Corridor
    position_noise: float  # Metres, on each coordinate of each waypoint.
    timing_noise: float  # On the logarithm of each duration.


def example(position_noise: float, timing_noise: float) -> Flight:
    """Along a passage, round a corner, and up over a step."""
    waypoints = np.array(
        [[0, 0, 1], [2.4, -0.1, 1], [4.6, 0.5, 1], [5.1, 2.5, 1.2], [5.4, 4.7, 1.7], [9, 5, 2]]
    )
    corridor = dptraj.Corridor.from_boxes(
        np.array([[-1, -0.7, 0], [4.3, -0.7, 0], [4.3, 4.3, 1]]),
        np.array([[5.7, 0.7, 2], [5.7, 5.7, 3], [10, 5.7, 3]]),
    )
    durations = np.array([2.2, 1.0, 1.0, 1.1, 2.7])
    limits = dptraj.Limits(speed=2.9, acceleration=3.5)
    return Flight(waypoints, durations, limits, corridor, position_noise, timing_noise)


def perturb(flight: Flight, key: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The waypoints and durations of the draw with this index."""
    where, when = jax.random.split(jax.random.fold_in(key, index))
    shifts = flight.position_noise * jax.random.normal(where, flight.waypoints.shape)
    stretches = jnp.exp(flight.timing_noise * jax.random.normal(when, flight.durations.shape))
    return shifts + flight.waypoints, stretches * flight.durations


def _outcome(flight: Flight, key: jax.Array, index: jax.Array) -> jax.Array:
    """Whether each of EVENTS happens. A draw that cannot be solved counts under all of them."""
    trajectory = dptraj.solve(*perturb(flight, key, index))
    report = dptraj.check(trajectory, flight.limits, flight.corridor)
    return ~jnp.stack([*(report.peaks[name].ok for name in EVENTS[:-1]), report.ok])


@jax.enable_x64(True)
def simulate(flight: Flight, draws: int, chunk: int, seed: int) -> tuple[dict[str, int], float]:
    """How many draws met each of EVENTS, and the seconds that they took after compiling."""
    devices = jax.local_devices()
    chunk = -(-min(chunk, draws) // len(devices)) * len(devices)
    mesh, spec = jax.sharding.Mesh(devices, ("draws",)), jax.P("draws")
    sharding = jax.NamedSharding(mesh, spec)
    outcome = partial(_outcome, flight, jax.random.key(seed))
    sharded = jax.shard_map(jax.vmap(outcome), mesh=mesh, in_specs=spec, out_specs=spec)
    indices = jax.ShapeDtypeStruct((chunk,), np.uint32, sharding=sharding)
    program = jax.jit(sharded).lower(indices).compile()

    counts, start = np.zeros(len(EVENTS), int), time.perf_counter()
    with tqdm(total=draws, unit=" draws", unit_scale=True, disable=None) as bar:
        for first in range(0, draws, chunk):
            numbers = jax.device_put(np.arange(first, first + chunk, dtype=np.uint32), sharding)
            found = np.asarray(program(numbers))[: draws - first]
            counts += found.sum(axis=0)
            bar.update(len(found))
    return dict(zip(EVENTS, counts.tolist(), strict=True)), time.perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options = {  # The default, the least value, and the help.
        "draws": (1_000_000, 1, "how many"),
        "chunk": (1024, 1, "draws at a time, over all devices"),
        "seed": (0, 0, "of the noise"),
        "position_noise": (0.08, 0, "in metres"),
        "timing_noise": (0.04, 0, "as a share of each duration"),
        "cpu_devices": (0, 0, "split the CPU into this many devices; 0 leaves it to JAX"),
    }
    flags = {name: "--" + name.replace("_", "-") for name in options}
    for name, (default, _, text) in options.items():
        parser.add_argument(
            flags[name], type=type(default), default=default, help=f"{text} (default: {default})"
        )
    args = parser.parse_args(argv)
    for name, (_, least, _) in options.items():
        if not least <= getattr(args, name) <= MOST_DRAWS:
            parser.error(f"{flags[name]} must be from {least} to {MOST_DRAWS}")
    if args.cpu_devices:
        jax.config.update("jax_num_cpu_devices", args.cpu_devices)

    flight = example(args.position_noise, args.timing_noise)
    counts, seconds = simulate(flight, args.draws, args.chunk, args.seed)
    print(f"{'broken':<13}{'draws':>10}{'chance':>10}   95% interval (Clopper-Pearson)")
    for name, count in counts.items():
        low, high = binomtest(count, args.draws).proportion_ci()
        print(f"{name:<13}{count:>10}{count / args.draws:>10.3%}   {low:.3%} to {high:.3%}")
    print(
        f"{args.draws:,} draws on {jax.local_device_count()} {jax.default_backend()} device(s): "
        f"{args.draws / seconds:,.0f} draws a second, after compiling"
    )


if __name__ == "__main__":
    main()
