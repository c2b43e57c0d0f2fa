"""Routes that are dense samples of a flight: how they begin and end, and how noisy they are."""

import warnings

import numpy as np

from dptraj._routes.waypoints import Waypoints

DENSE_COUNT, _DENSE_STEP = 33, 0.25  # Samples, not waypoints: this many, this few seconds apart.
_DENSE_LENGTH = 0.1  # Or, with no times, this few metres.
_GENTLE_START = 1.0  # The first leg's length over its time squared, in m/s^2.
_AT_REST = 1e-6  # m/s.
_WINDOW, _MOST_WINDOWS = 7, 20_000
# The root mean square of each derivative of a spline through noise of unit size and step.
_AMPLIFIED = {1: np.pi / 3**0.5, 2: np.pi**2 / 5**0.5}
_HARMLESS, _INFLATING = 0.05, 0.3  # In m/s^2, and as a share of the true acceleration.


def is_dense(route: Waypoints) -> bool:
    if route.times is None or len(route.times) < DENSE_COUNT:
        return False
    return bool(0 < np.median(route.durations) <= _DENSE_STEP)


def end_motions(route: Waypoints, order: int, loop: bool) -> list[np.ndarray | None]:
    """The derivatives with which a flight at the route's times starts and ends; None for rest."""
    motions = [None if loop or order == 1 else _motion(route, end) for end in (0, -1)]
    return [None if motion is None else motion[: order - 1] for motion in motions]


def _motion(route: Waypoints, end: int) -> np.ndarray | None:
    """Velocity, acceleration and jerk at an end, if it cannot be at rest.

    Stopping within one short sample would take an acceleration that no vehicle has.
    """
    inward, given = slice(None, None, -1 if end else 1), route.velocities
    if given is not None and np.linalg.norm(given[end]) <= _AT_REST:
        return None
    motion = None if given is None else np.pad(given[end][None], ((0, 2), (0, 0)))
    if route.times is None or len(route.times) < DENSE_COUNT or np.isnan(route.times).any():
        return motion
    times = route.times[inward] - route.times[end]
    offsets = route.positions[inward] - route.positions[end]
    step = abs(times[1])
    if step > _DENSE_STEP or (
        given is None and np.linalg.norm(offsets[1]) <= _GENTLE_START * step**2
    ):
        return motion
    count = max(np.searchsorted(abs(times), 2 * _DENSE_STEP), 6)
    quartic = np.polynomial.polynomial.polyfit(times[:count], offsets[:count], 4)
    found = quartic[1:4] * np.array([[1], [2], [6]])
    return found if given is None else np.concatenate([given[end][None], found[1:]])


def _noise(times: np.ndarray, values: np.ndarray) -> float:
    """The size of what no polynomial explains in a few samples. Rare corners do not count."""
    starts = np.arange(0, len(times) - _WINDOW + 1, 1 + len(times) // _MOST_WINDOWS)
    windows = starts[:, None] + np.arange(_WINDOW)
    gaps = times[windows][:, :, None] - times[windows][:, None]
    weights = 1 / (gaps / gaps[:, -1:, :1] + np.eye(_WINDOW)).prod(2)  # A divided difference.
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    offsets = values[windows] - values[windows[:, :1]]
    squares = np.sort(((weights[..., None] * offsets).sum(1) ** 2).sum(1))
    return float(squares[: int(0.95 * len(squares)) + 1].mean() ** 0.5)


def inflation(times: np.ndarray, values: np.ndarray, order: int = 2) -> tuple[float, float, float]:
    """The noise in samples; what it adds to a derivative of a curve through them; and the rest."""
    noise, step = _noise(times, values), np.median(np.diff(times))
    for k in range(order):
        values = (k + 1) * np.diff(values, axis=0) / (times[k + 1 :] - times[: -k - 1])[:, None]
    squares = (values**2).sum(1).mean() - {1: 2, 2: 6}[order] * (noise / step**order) ** 2
    return noise, _AMPLIFIED[order] * noise / step**order, max(squares, 0) ** 0.5


def is_rough(route: Waypoints) -> bool:
    """Whether a curve through these very positions would have accelerations of its own."""
    if route.times is None or not is_dense(route):
        return False
    return inflation(route.times, route.positions)[1] > _HARMLESS / 10


def warn_of_noise(route: Waypoints) -> None:
    if len(route.positions) < DENSE_COUNT:
        return
    if route.times is not None and is_dense(route) and (route.durations > 0).all():
        noise, added, true = inflation(route.times, route.positions)
        if route.velocities is not None:
            _, added, true = inflation(route.times, route.velocities, 1)
        inflates = added > max(_HARMLESS, _INFLATING * true)
    else:
        noise, added, true = inflation(np.arange(float(len(route.positions))), route.positions)
        step = np.linalg.norm(np.diff(route.positions, axis=0), axis=1).mean()
        inflates = 1e-3 * step < noise < step < _DENSE_LENGTH and added > _INFLATING * true
    if inflates and (route.radii is None or np.median(route.radii) < 2 * noise):
        digit = 10 ** np.floor(np.log10(4 * noise))
        warnings.warn(
            f"rounding or noise of about {noise:.1g} m inflates the accelerations of a flight "
            "that stays this near the points; "
            f"try --tolerance {np.ceil(4 * noise / digit) * digit:.1g}",
            stacklevel=1,
        )


def velocities_agree(route: Waypoints) -> bool:
    """Whether dense samples move as their velocities say, give or take a fifth."""
    if route.velocities is None or not is_dense(route):
        return True
    steps = route.durations[:, None] * (route.velocities[1:] + route.velocities[:-1]) / 2
    said = np.diff(np.cumsum(steps, axis=0)[:: DENSE_COUNT // 2 - 1], axis=0)
    moved = np.diff(route.positions[1 :: DENSE_COUNT // 2 - 1], axis=0)
    return bool(np.linalg.norm(said - moved) <= 0.2 * np.linalg.norm(moved))
