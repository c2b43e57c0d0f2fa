"""The manual's recipes at full size: a network in corridors, sampling MPC, and a rare event.

Each runs the code of its page, so that the figures are those of what a user copies.
"""

import argparse
import re
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import dptraj
import dptraj.plot
from benchmarks.jobs import routes
from benchmarks.timing import interleaved, seconds, table

RECIPES = Path(__file__).parents[2] / "docs" / "recipes"
UNSEEN, TRAINING, PLANNED = 10_000, 20_000, 500
Rows = Iterator[tuple[str, Any]]


def recipe(name: str, blocks: int | None = None) -> Any:
    """Run the first blocks of a page's code, and return the names that they define."""
    names: dict[str, Any] = {}
    text = (RECIPES / f"{name}.md").read_text("utf-8")
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)[:blocks]:
        exec(block, names)
    return SimpleNamespace(**names)


def network(args: argparse.Namespace, axes: Any) -> Rows:
    page = recipe("train", 2)
    unseen, training = page.problems(range(UNSEEN)), page.problems(range(UNSEEN, UNSEEN + TRAINING))
    wild = page.new_network(jax.random.key(args.seed))

    def flights(network: Any, batch: Any = unseen) -> dptraj.Trajectory:
        return jax.vmap(partial(page.flight, network))(batch)

    yield "Refused by solve before training", np.isnan(flights(wild).duration).mean()
    yield "Pass check before training", page.passes(wild, unseen).mean()
    began = time.perf_counter()
    trained = jax.block_until_ready(page.train(wild, training, args.steps, jax.random.key(1)))
    yield f"Seconds to train for {args.steps:,} steps, with compiling", time.perf_counter() - began
    ok, curves = np.asarray(page.passes(trained, unseen)), flights(trained)
    yield f"Pass check, of {UNSEEN:,} unseen", ok.mean()

    @jax.jit
    def checked(corridor: Any, start: Any, goal: Any) -> Any:
        curve = page.flight(trained, page.described(corridor, start, goal))
        return curve, dptraj.check(curve, page.limits, corridor).ok

    ratios, times, costs = [], [], np.asarray(curves.energy() + 32 * curves.duration)
    for seed in np.flatnonzero(ok)[:PLANNED].tolist():
        corridor, start, goal = dptraj.random_corridor(seed, 2 + seed % 7)
        planner = partial(dptraj.plan_corridor, corridor, start, goal, page.limits)
        plan = planner()
        assert plan.ok, plan.message
        ratios.append(costs[seed] / plan.cost)
        times.append(
            (seconds(planner), seconds(partial(checked, corridor.padded(8, 16), start, goal)))
        )
    yield f"Cost over plan_corridor's, mean of {PLANNED}", np.mean(ratios)
    yield "The same, at worst", np.max(ratios)
    yield "ms for plan_corridor", 1e3 * statistics.median(x[0] for x in times)
    yield "ms for the network, its features and check", 1e3 * statistics.median(x[1] for x in times)
    batch = unseen[0], unseen[1][:, 0], unseen[1][:, -1]
    (whole,) = interleaved({"": partial(jax.jit(jax.vmap(checked)), *batch)}, 3).values()
    yield "The same in a batch, for each problem", 1e3 * whole / UNSEEN
    dptraj.plot.path(curves[5], dptraj.random_corridor(5, 7)[0], ax=axes)


def mpc(args: argparse.Namespace, axes: Any) -> Rows:
    page = recipe("mpc")
    keys = jax.random.split(jax.random.key(args.seed), 20)
    ticks, taken = len(page.positions), [seconds(partial(page.fly, key)) for key in keys]
    positions, commands, ok = jax.tree.map(lambda *x: np.stack(x), *map(page.fly, keys))
    yield "Checked candidates a second", page.CANDIDATES * ticks / statistics.median(taken)
    yield "ms a tick", 1e3 * statistics.median(taken) / ticks
    yield "Ticks with no candidate, in 20 flights", int((~ok).sum())
    yield "Farthest from the goal in the last second, m", abs(positions[:, -20:] - page.goal).max()
    yield "Greatest body rate then, rad/s", abs(commands.body_rates[:, -20:]).max()
    around = np.linspace(0, 2 * np.pi)
    axes.fill(
        *(page.pillar[:, None] + 0.8 * np.stack([np.cos(around), np.sin(around)])), color="0.8"
    )
    axes.plot(positions[..., 0].T, positions[..., 1].T, color="C0", linewidth=0.6)
    axes.set(aspect="equal", xlabel="x [m]", ylabel="y [m]")


def rare(args: argparse.Namespace, axes: Any) -> Rows:
    page = recipe("rare-events")
    keys = jax.random.split(jax.random.key(args.seed), 20)
    ratios = np.array([page.estimate(key) for key in keys]) / float(page.known)
    yield "The known chance", float(page.known)
    yield "Seeds within a factor of two, of 20", int(((ratios > 0.5) & (ratios < 2)).sum())
    yield "Least estimate over the known chance", ratios.min()
    yield "Greatest", ratios.max()
    yield "Seconds an estimate", seconds(partial(page.estimate, keys[0]))
    yield "Chances as the route moves", ", ".join(f"{x:.1e}" for x in page.chances)
    first = page.flight(page.first_route, np.zeros(7))
    axes.plot(*first(np.linspace(0, first.duration, 200)).T, "--", color="C3", zorder=3)
    dptraj.plot.path(page.flight(page.route, np.zeros(7)), page.corridor, ax=axes)


def attitude() -> Rows:
    curves = jax.jit(jax.vmap(dptraj.solve))(*routes(1024, 16))
    jobs = {
        "evaluating": lambda curve: curve(30.0),
        "its thrust": lambda curve: dptraj.flatness(curve, 30.0).thrust,
        "continuous=False": lambda curve: dptraj.flatness(curve, 30.0, continuous=False),
    }
    times = interleaved({k: partial(jax.jit(jax.vmap(f)), curves) for k, f in jobs.items()}, 501)
    for name in [*jobs][1:]:
        yield f"flatness, {name}, over evaluating 1,024 curves", times[name] / times["evaluating"]


USES = {"A network's flight, from above": network, "Sampling MPC": mpc, "A chance constraint": rare}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = [use.__name__ for use in USES.values()]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--steps", type=int, default=8000, help="of the network's training")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, metavar="FILE", help="also draw the flights")


def run(args: argparse.Namespace) -> None:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    with jax.enable_x64(False):
        for (title, use), axes in zip(USES.items(), figure.subplots(1, 3), strict=True):
            if use.__name__ in args.only:
                rows = (
                    (k, x if isinstance(x, str | int) else float(x)) for k, x in use(args, axes)
                )
                table([use.__name__, ""], rows)
                axes.set_title(title, pad=24)
        table(["At one time", "ratio"], attitude())
    if args.figure:
        figure.savefig(args.figure, dpi=90, metadata={"Software": None})
