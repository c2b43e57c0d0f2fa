"""The jobs of `jobs` at any shape, as ratios to another checkout: time, compiling and memory.

Each checkout has a process of its own, and the two take turns.
"""

import argparse
import statistics
from collections.abc import Iterator
from itertools import product
from typing import Any

from benchmarks.checkouts import Ask, add_baseline_argument, compared, turns, worker
from benchmarks.jobs import BATCH, JOBS, PIECES
from benchmarks.timing import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_baseline_argument(parser)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--batches", nargs="+", type=int, default=[BATCH], help="0 for no vmap")
    parser.add_argument("--pieces", nargs="+", type=int, default=[PIECES])
    parser.add_argument("--rounds", type=int, default=41)


def _rows(args: argparse.Namespace, workers: tuple[Ask, Ask]) -> Iterator[list[Any]]:
    compiling = [0.0, 0.0]
    for number, (name, batch, pieces) in enumerate(product(args.only, args.batches, args.pieces)):
        job, pieces = JOBS[name], JOBS[name].pieces or pieces
        made = {
            k: workers[k]("compile_job", name=name, batch=batch, pieces=pieces)
            for k in turns(number)
        }
        rounds = [{k: workers[k]("repeat") for k in turns(turn)} for turn in range(args.rounds)]
        compiling = [total + made[k]["seconds"] for k, total in enumerate(compiling)]
        yield [
            f"{job.title}, {batch:,} x {pieces:,}",
            1e6 * statistics.median(x[0] for x in rounds) / max(batch, 1),
            statistics.median(x[0] / x[1] for x in rounds),
            *(
                x
                for key in ("seconds", "megabytes")
                for x in (made[0][key], made[0][key] / made[1][key])
            ),
        ]
    yield ["all", "", "", compiling[0], compiling[0] / compiling[1], "", ""]


def run(args: argparse.Namespace) -> None:
    ours, theirs = compared(args)
    with worker(ours, False) as first, worker(theirs, False) as second:
        titles = ["Job", "us a problem", "ratio", "compile, s", "ratio", "buffers, MB", "ratio"]
        table(titles, _rows(args, (first, second)))
