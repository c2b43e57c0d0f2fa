"""Flights in closed form, which prove that a problem has an answer without any planner.

A piece is a pair of its coefficients (8, 3), in ascending powers of time, and its duration.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dptraj import Trajectory

Piece = tuple[np.ndarray, float]

_POWERS = np.arange(8)
_REST_TO_REST = np.array([0, 0, 0, 0, 35, -84, 70, -20])  # Its peak rates are 2.19 and 7.52.
_TO_REST = np.array([0, 1, 0, 0, -2.5, 3, -1, 0])  # It covers 0.5, and brakes at up to 1.875.


def joined(pieces: Sequence[Piece]) -> Trajectory:
    """Return the trajectory that flies these pieces in turn."""
    arrays: list[Any] = [np.array(column) for column in zip(*pieces, strict=True)]
    return Trajectory(*arrays)


def end_state(piece: Piece, derivative: int = 0) -> np.ndarray:
    """Return the position, or a derivative of it, at the end of a piece."""
    coefficients, duration = piece
    polynomial = np.polynomial.polynomial
    return np.asarray(polynomial.polyval(duration, polynomial.polyder(coefficients, derivative)))


def _along(shape: np.ndarray, start: np.ndarray, step: np.ndarray, duration: float) -> Piece:
    coefficients = np.outer(shape / duration**_POWERS, step)
    coefficients[0] = start
    return coefficients, duration


def rest_to_rest(start: np.ndarray, goal: np.ndarray, speed: float, acceleration: float) -> Piece:
    """Fly a straight line from rest to rest, within a speed and an acceleration."""
    length = float(np.linalg.norm(goal - start))
    duration = max(2.2 * length / speed, np.sqrt(7.6 * length / acceleration))
    return _along(_REST_TO_REST, start, goal - start, duration)


def smooth_stop(start: np.ndarray, velocity: np.ndarray, acceleration: float) -> Piece:
    """Stop on a straight line with continuous jerk, in less than speed^2 / acceleration."""
    duration = 1.9 * float(np.linalg.norm(velocity)) / acceleration
    return _along(_TO_REST, start, velocity * duration, duration)


def hard_stop(state: np.ndarray, deceleration: float, ramp: float) -> list[Piece]:
    """Stop at a constant deceleration, from a position, velocity and acceleration (3, 3).

    The acceleration changes linearly, in ``ramp`` seconds each time: first to zero, then to the
    deceleration, and at the end to zero again.
    """

    def towards(state: Sequence[np.ndarray], acceleration: np.ndarray, duration: float) -> Piece:
        jerk = (acceleration - state[2]) / duration
        return np.vstack([*state[:2], state[2] / 2, jerk / 6, np.zeros((4, 3))]), duration

    pieces = [towards([*state], np.zeros(3), ramp)]
    velocity = end_state(pieces[0], 1)
    speed = float(np.linalg.norm(velocity))
    braking = -deceleration * velocity / speed
    for target in ((braking, ramp), (braking, speed / deceleration - ramp), (np.zeros(3), ramp)):
        pieces.append(towards([end_state(pieces[-1], k) for k in range(3)], *target))
    return pieces
