"""Warm plans against a baseline: times, iterations and costs, in corridors and through waypoints.

Each checkout has one long-lived process, and the two take turns. A ratio is the median, over the
rounds, of our wall time over the baseline's.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np

from benchmarks import checkouts, timing
from benchmarks.cases import Case, add_case_arguments, generated, load_cases

_FULL_ROUNDS_UP_TO = 32  # Legs. Longer problems get fewer rounds, in proportion.
_LEAST_ROUNDS = 3


class Problem(NamedTuple):
    """A named problem, with the arguments of `worker.prepare`."""

    name: str
    legs: int
    arguments: dict[str, Any]


def _in_corridor(case: Case) -> Problem:
    arguments = {"points": [case.start, case.goal], "polytopes": case.polytopes}
    return Problem(case.name, len(case.polytopes), arguments)


def _through_waypoints(legs: int) -> Problem:
    route = np.cumsum(np.random.default_rng(0).normal(0, 3, (legs + 1, 3)), axis=0)
    return Problem(f"walk-{legs}", legs, {"points": route})


_SECTIONS = {
    "cases": lambda args: map(_in_corridor, load_cases(args)),
    "waypoints": lambda args: map(_through_waypoints, args.legs),
    "corridors": lambda args: (_in_corridor(generated(legs)) for legs in args.legs),
}


def _compare(problems: Iterable[Problem], workers: Sequence[checkouts.Ask], rounds: int) -> None:
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name, legs, arguments in problems:
            ours, theirs = (ask("prepare", **arguments) for ask in workers)
            fewer = max(_LEAST_ROUNDS, rounds * _FULL_ROUNDS_UP_TO // legs)
            seconds = np.zeros((min(rounds, fewer), 2))
            for number, pair in enumerate(seconds):
                for side in checkouts.turns(number):
                    pair[side] = workers[side]("repeat")
            ratios.append(median(seconds[:, 0] / seconds[:, 1]))
            yield [
                name,
                legs,
                *(f"{ours[key]} ({theirs[key]})" for key in ("ok", "iterations")),
                f"{ours['cost']:.2f} ({theirs['cost']:.2f})",
                f"{ours['cost'] / theirs['cost']:.5f}",
                "{:.1f} ({:.1f})".format(*1e3 * np.median(seconds, axis=0)),
                ratios[-1],
            ]

    header = ["case", "legs", "ok", "iterations", "cost", "cost ratio", "ms", "time ratio"]
    timing.table(header, rows())
    mean = geometric_mean(ratios)
    print(f"\nThe geometric mean of the time ratios is {mean:.3f}: {1 / mean:.2f} times as fast.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    checkouts.add_baseline_argument(parser)
    add_case_arguments(parser)
    parser.add_argument("--sections", nargs="+", choices=_SECTIONS, default=list(_SECTIONS))
    parser.add_argument(
        "--legs",
        type=int,
        nargs="+",
        default=[2, 4, 8, 16, 32, 128, 512, 2000],
        help="the sizes in the sections waypoints and corridors",
    )
    parser.add_argument("--rounds", type=int, default=30)


def run(args: argparse.Namespace) -> None:
    ours, theirs = (checkouts.worker(x, as_a_user=False) for x in checkouts.compared(args))
    print("\nThe baseline's figures are in brackets. Ratios are ours over the baseline's.")
    with ours as first, theirs as second:
        for section in args.sections:
            _compare(_SECTIONS[section](args), (first, second), args.rounds)
