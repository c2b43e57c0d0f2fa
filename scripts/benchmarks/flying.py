"""Planning in flight: problems with a witness, warm starts, and a receding horizon."""

import argparse
import time
from collections.abc import Iterator, Sequence
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dptraj
from benchmarks import audit, families, timing, witnesses
from benchmarks.cases import LIMITS

PERIOD = 0.25  # Seconds of flight between two plans.
_NAMED = 10  # The most failed problems of one family that are listed.


def receding_horizon(
    seed: int, polytopes: int = 8, faces: int = 16, weight: float = 300.0
) -> Iterator[tuple[dptraj.Plan, float]]:
    """Each plan with its latency. The vehicle sees from three to ``polytopes`` polytopes ahead.

    The first is the warm-up. Every call has the same arguments, so that it is the only one.
    """
    world = dptraj.random_corridor(seed, 400)[0].halfspaces()
    rng, first, seen = np.random.default_rng(seed), 0, 0
    flight = dptraj.Trajectory(jnp.zeros((1, 6, 3)), jnp.ones(1))  # A hover.
    for step in count():
        began = time.perf_counter()
        position, derivatives = map(np.asarray, flight.state(PERIOD))
        while first + 1 < seen and (world[first][0] @ position > world[first][1] + 1e-6).any():
            first += 1
        seen = max(seen, first + int(rng.integers(3, polytopes + 1)))
        corridor = dptraj.Corridor.from_halfspaces(world[first:seen])
        plan = dptraj.plan_corridor(
            corridor.padded(polytopes, faces),
            position,
            _within(*world[seen - 1]),
            LIMITS,
            time_weight=weight,
            start_derivatives=derivatives,
            warm_start=flight.slice(PERIOD),
        )
        latency, flight = time.perf_counter() - began, plan.trajectory
        if not step:
            flight.state(PERIOD), flight.slice(PERIOD)
        yield plan, latency


def _within(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A point in one of `random_corridor`'s polytopes: the nearest to the middle of its box."""
    point = normals[:3].T @ (offsets[:3] - offsets[3:6]) / 2
    while (beyond := normals @ point - offsets + 0.1).max() > 1e-9:
        point = point - normals[beyond.argmax()] * beyond.max()
    return point


def _figures(outcomes: Sequence[families.Outcome]) -> dict[str, Any]:
    steps = [x.iterations for x in outcomes]
    return {
        "refused": sum(not x.ok for x in outcomes),
        "falsely ok": sum(bool(x.faults) for x in outcomes),
        "of those, slow to recover": sum(audit.SLOW_RECOVERY in x.faults for x in outcomes),
        "median iterations": f"{np.median(steps):g}",
        "most": max(steps),
    }


def _tabulate(found: Iterator[tuple[dict[str, Any], list[families.Outcome]]]) -> None:
    """Print a row for each family as it is done, and then which of its problems failed."""
    failures = []

    def rows() -> Iterator[dict[str, Any]]:
        for row, outcomes in found:
            failed = [(k, x.faults) for k, x in enumerate(outcomes) if x.faults or not x.ok]
            named = [f"{k} ({', '.join(faults) or 'refused'})" for k, faults in failed[:_NAMED]]
            if failed:
                failures.append(
                    f"{row['kind']}: {', '.join(named)}{', ...' * (len(failed) > _NAMED)}"
                )
            yield row

    first = next(each := rows())
    timing.table([*first], ([*row.values()] for row in chain([first], each)))
    print("", *failures, sep="\n")


def _generated(args: argparse.Namespace, kind: str) -> tuple[dict, list[families.Outcome]]:
    problems = islice(families.problems(kind, args.seed), args.problems)
    results = [(problem, families.attempt(problem)) for problem in problems]
    if args.record:
        families.store(args.record, kind, results)
    outcomes = [outcome for _, outcome in results]
    return {"kind": kind, "problems": len(outcomes)} | _figures(outcomes), outcomes


def _compared(kind: str, stored: families.Results) -> tuple[dict, list[families.Outcome]]:
    """Plan stored problems. Costs are compared where both plans are ok and pass the audit."""
    now, then = [families.attempt(x) for x, _ in stored], [outcome for _, outcome in stored]
    row: dict[str, Any] = {"kind": kind, "problems": len(now)}
    recorded = _figures(then)
    row |= {name: f"{value} ({recorded[name]})" for name, value in _figures(now).items()}
    ratios = {
        k: a.cost / b.cost
        for k, (a, b) in enumerate(zip(now, then, strict=True))
        if a.ok and b.ok and not a.faults and not b.faults
    }
    worst = max(ratios, key=ratios.__getitem__, default=None)
    row["mean cost ratio"] = f"{np.mean([*ratios.values()]):.5f}" if ratios else "-"
    row["worst"] = "-" if worst is None else f"{ratios[worst]:.5f}, problem {worst}"
    return row, now


def _feasibility(args: argparse.Namespace) -> None:
    if not args.against:
        return _tabulate(_generated(args, kind) for kind in args.kinds or families.KINDS)
    stored = families.load(args.against)
    if missing := [kind for kind in args.kinds or () if kind not in stored]:
        raise SystemExit(f"{args.against} does not hold these families: {', '.join(missing)}")
    print("\nThe recorded version's figures are in brackets.")
    _tabulate(_compared(kind, stored[kind][: args.problems]) for kind in args.kinds or stored)


def _warm(args: argparse.Namespace) -> None:
    found = []
    for problem in islice(
        witnesses.problems("replan", args.seed, hurry=False), args.problems // 10
    ):
        cold, warm = problem.plan(), problem.plan(warm_start=problem.witness)
        weight, rest = problem.arguments["time_weight"], problem.witness
        dearer = float(warm.cost) / (float(rest.energy()) + weight * float(rest.duration)) - 1
        found.append((bool(warm), int(cold.iterations), int(warm.iterations), 100 * dearer))
    ok, colds, warms, dearer = np.array(found).T
    header = ["replans", "ok", "median iterations, cold", "warm", "most above the warm start, %"]
    timing.table(
        header, [[len(ok), int(ok.sum()), np.median(colds), np.median(warms), dearer.max()]]
    )


def _horizon(args: argparse.Namespace) -> None:
    plans, compiles = receding_horizon(args.seed), []
    next(plans)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append("backend_compile" in event)
    )
    flown, seconds = zip(*islice(plans, 200), strict=True)
    row = [
        len(flown),
        sum(map(bool, flown)),
        sum(compiles),
        1e3 * np.median(seconds),
        1e3 * max(seconds),
    ]
    timing.table(["replans", "ok", "compiles", "median, ms", "worst, ms"], [row])


_SECTIONS = {"feasibility": _feasibility, "warm": _warm, "horizon": _horizon}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sections", nargs="+", choices=_SECTIONS)
    parser.add_argument("--kinds", nargs="+", choices=families.KINDS)
    parser.add_argument("--problems", type=int, default=2000, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    files = parser.add_mutually_exclusive_group()
    files.add_argument(
        "--record",
        type=Path,
        metavar="FILE",
        help="add the problems to this file, with the results of the dptraj that is on PYTHONPATH",
    )
    files.add_argument(
        "--against",
        type=Path,
        metavar="FILE",
        help="plan the problems that --record stored, and compare the results; it is a pickle",
    )


def run(args: argparse.Namespace) -> None:
    usual = ["feasibility"] if args.record or args.against else _SECTIONS
    for section in args.sections or usual:
        _SECTIONS[section](args)
