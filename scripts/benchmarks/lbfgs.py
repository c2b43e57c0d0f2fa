"""The paper's corridor planner, the growth of its iterations' time, and the checker."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import dptraj
from benchmarks.cases import LIMITS, Case, add_case_arguments, generated, load_cases
from benchmarks.timing import interleaved, seconds, table

# Always given, so that runs of every length share one compiled program.
MAX_STEPS = 20_000
FEW_STEPS, MORE_STEPS = 5, 35


def plan(case: Case, max_steps: int = MAX_STEPS) -> dptraj.Plan:
    """From raw half-spaces to the checked plan."""
    corridor = dptraj.Corridor.from_halfspaces(case.polytopes)
    return dptraj.plan_corridor(
        corridor, case.start, case.goal, LIMITS, method="lbfgs", max_steps=max_steps
    )


def plans(cases: list[Case], rounds: int) -> Iterator[list[Any]]:
    for case in cases:
        warm_up = seconds(partial(plan, case, 1))
        result, peer = plan(case), case.peer.get("GCOPTER cost")
        elapsed = sorted(seconds(partial(plan, case)) for _ in range(rounds))[rounds // 2]
        yield [
            case.name,
            bool(result.ok),
            f"{result.cost:.2f}",
            "" if peer is None else f"{result.cost / peer - 1:+.1%}",
            f"{result.report.max_speed:.4f}",
            float(result.report.peaks["corridor"].value),
            int(result.iterations),
            int(result.splits),
            1e3 * elapsed,
            warm_up,
        ]


def growth(sizes: list[int], rounds: int) -> Iterator[list[Any]]:
    """An iteration's time is the difference between two runs that are cut short."""
    for count in sizes:
        case = generated(count)
        corridor = dptraj.Corridor.from_halfspaces(case.polytopes)
        few, more = (plan(case, steps) for steps in (FEW_STEPS, MORE_STEPS))
        calls = {
            "few": partial(plan, case, FEW_STEPS),
            "more": partial(plan, case, MORE_STEPS),
            "build": partial(dptraj.Corridor.from_halfspaces, case.polytopes),
            "check": partial(dptraj.check, more.trajectory, LIMITS, corridor),
        }
        times = interleaved(calls, 3 * rounds)  # type: ignore[arg-type]
        step = (times["more"] - times["few"]) / int(more.iterations - few.iterations)
        yield [
            count,
            1e3 * step,
            *(1e6 * t / count for t in (step, times["build"], times["check"])),
        ]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each case")


def run(args: argparse.Namespace) -> None:
    quality = ["case", "ok", "cost", "over GCOPTER's", "top speed", "outside, m"]
    effort = ["iterations", "splits", "ms", "a first step, with any compiling, s"]
    table(quality + effort, plans(load_cases(args), args.rounds))
    per_polytope = [f"{name}, us a polytope" for name in ("iteration", "Corridor", "check")]
    table(["polytopes", "iteration, ms", *per_polytope], growth(args.sizes, args.rounds))
