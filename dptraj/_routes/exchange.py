"""Improving a choice of knots, by moving them from easy places to hard ones."""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")


class Trial(NamedTuple, Generic[Result]):
    """What came of some knots: the error of each piece, one score, and a knot worth adding."""

    knots: np.ndarray
    errors: np.ndarray
    score: float
    wanted: int | None
    result: Result


def exchange(
    attempt: Callable[[np.ndarray], Trial[Result]],
    knots: np.ndarray,
    held: Iterable[int],
    rounds: int,
) -> Trial[Result]:
    """Swap the knot whose two pieces have the least error for the one wanted, while that helps."""
    best, fixed = attempt(knots), set(held)
    barred = set(fixed)
    for _ in range(rounds):
        ease = dict(zip(best.knots[1:-1].tolist(), best.errors[:-1] + best.errors[1:], strict=True))
        easiest = min(ease.keys() - barred, key=ease.__getitem__, default=None)
        if easiest is None or best.wanted is None:
            break
        barred.add(easiest)
        trial = attempt(np.union1d(np.setdiff1d(best.knots, [easiest]), [best.wanted]))
        if trial.score < best.score:
            best, barred = trial, set(fixed)
    return best
