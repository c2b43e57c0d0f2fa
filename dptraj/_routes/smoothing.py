"""The smoothest curve that stays near dense samples:

    minimise the energy of x,  such that |x(t_i) - p_i| <= r_i for every i.

With a knot at every sample, the smoothness asked for would drown in rounding. So the knots are
first made just dense enough for some curve to stay near, and then a few times as dense. In those
splines, `cones` solves it.
"""

from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Real

from dptraj import _validate as validate
from dptraj._routes.cones import smoothest
from dptraj._routes.fitting import Fit
from dptraj._routes.splines import Splines
from dptraj._routes.waypoints import Waypoints

_FINER = 8
_LEAST_RADIUS = 1e-6  # Metres.
_ROUNDS, _REWEIGHTINGS = 100, 16
_GROSS = 2  # Radii. While there are larger errors, smaller ones may yet go with them.
_YAW_ERROR, _YAW_SAMPLES = 0.02, 32  # Yaw adds knots while so far off, over so many samples.
_RESTING = 0.25, 0.01  # An end is at rest if, for these seconds, it stays within these metres.
_TRUST = 30  # Samples. Over fewer, velocities say more of the curve than rounded positions do.


def smooth(
    route: Waypoints,
    tolerance: Real[ArrayLike, " *N"],
    *,
    minimize: str | int = "snap",
    periodic: bool = False,
) -> Fit:
    """The smoothest flight that is within ``tolerance`` of each timed sample, at its time.

    It takes time linear in the samples, and has few pieces. An end is at rest if the samples are,
    and else is free. Any yaw is fitted by least squares. The deviations are from the samples.

    Args:
        route: with times. If it is ``periodic``, its last sample is its first again.
        tolerance: in metres; a scalar, or one for each sample.
    """
    _require_samples(route)
    times, points = _samples(route)
    radii = validate.as_array("tolerance", tolerance)
    if radii.shape not in ((), times.shape):
        raise ValueError(
            f"tolerance must be a scalar or have shape {times.shape}; got {radii.shape}"
        )
    validate.require_amount("tolerance", radii)
    radii = np.broadcast_to(np.maximum(np.asarray(radii, float), _LEAST_RADIUS), times.shape)
    order, loop = validate.parse_order(minimize), validate.parse_flag("periodic", periodic)
    held = (not loop and _rests(route, radii, 0), not loop and _rests(route, radii, -1))

    chosen, near = _coarsest(route, radii, order, loop, held)
    spans = np.diff(chosen)
    finer = chosen[:-1, None] + spans[:, None] * np.arange(_FINER) // _FINER
    splines = _splines(times[np.union1d(finer, chosen)], order, loop, held)
    first = splines.least_squares(points[[0, -1]], (splines.rows(times), radii**-2.0, near))
    # For each sample, far less than the energy of a wave of its radius over a coarse interval.
    scale = 1e-2 * np.repeat(np.diff(times[chosen]) ** (1.0 - 2 * order) / spans, spans)
    found = smoothest(splines, first, times, points, radii, np.append(scale, scale[-1]) * radii**2)
    return _fit(route, splines, found)


def along_velocities(route: Waypoints, order: int, loop: bool) -> Fit:
    """For rounded samples with velocities: the curve that is nearest to both."""
    _require_samples(route)
    (times, points), ones = _samples(route), np.ones(len(route.positions))
    assert route.velocities is not None
    held = tuple(not loop and abs(route.velocities[end]).max() < 1e-6 for end in (0, -1))
    breaks = np.concatenate([times[:1], times[4:-4:2], times[-1:]])
    splines, trust = _splines(breaks, order, loop, held), _TRUST * np.median(np.diff(times))
    terms = (
        (splines.rows(times), ones, points),
        (splines.rows(times, 1), trust**2 * ones, route.velocities),
    )
    return _fit(route, splines, splines.least_squares(points[[0, -1]], *terms))


def _require_samples(route: Waypoints) -> None:
    if not isinstance(route, Waypoints) or route.times is None:
        raise ValueError("route must be a dptraj.io.Waypoints with times")
    points = np.asarray(validate.as_waypoints(route.positions), float)
    times = np.asarray(route.times, float)
    if times.shape != (len(points),):
        raise ValueError(f"route.times must have shape ({len(points)},); got {times.shape}")
    validate.require_finite("route.positions", points)
    validate.require_positive("route.durations", np.diff(times))


def _samples(route: Waypoints) -> tuple[np.ndarray, np.ndarray]:
    """Times and positions, from the first of each."""
    times, points = np.asarray(route.times, float), np.asarray(route.positions, float)
    return times - times[0], points - points[:1]


def _splines(breaks: np.ndarray, order: int, loop: bool, held: tuple) -> Splines:
    while loop and len(breaks) <= 2 * order:
        breaks = np.union1d(breaks, (breaks[1:] + breaks[:-1]) / 2)
    return Splines(breaks, order, loop, held)


def _rests(route: Waypoints, radii: np.ndarray, end: int) -> bool:
    if route.velocities is not None and abs(route.velocities[end]).max() < 1e-6:
        return True
    times, points = _samples(route)
    soon = abs(times - times[end]) <= _RESTING[0]
    moved = np.linalg.norm(points[soon] - points[end][None], axis=1).max()
    return bool(moved <= min(2 * radii[end], _RESTING[1]))


def _fit(route: Waypoints, splines: Splines, coefficients: np.ndarray) -> Fit:
    times, points = _samples(route)
    misses = np.linalg.norm(splines.rows(times).matrix @ coefficients - points, axis=1)
    flight = splines.trajectory(coefficients, np.asarray(route.positions, float)[0])
    if route.yaw is None:
        return Fit(flight, None, float(misses.max()), 0.0)
    turns, found, turned = _yaw(route, times, splines)
    yaw = turns.trajectory(found, np.asarray(route.yaw[:1], float))
    if splines.loop:  # With the whole turns that were taken out.
        rate = _winding(route) / times[-1]
        steady = rate * np.stack([splines.breaks[:-1], np.ones(len(flight.durations))], 1)
        more = np.pad(steady, ((0, 0), (0, turns.degree - 1)))[..., None]
        yaw = replace(yaw, coefficients=yaw.coefficients + more)
    return Fit(flight, yaw, float(misses.max()), float(turned.max()))


def _winding(route: Waypoints) -> float:
    assert route.yaw is not None
    return 2 * np.pi * np.round((route.yaw[-1] - route.yaw[0]) / (2 * np.pi))


def _yaw(
    route: Waypoints, times: np.ndarray, like: Splines
) -> tuple[Splines, np.ndarray, np.ndarray]:
    """Cubic splines on the same breaks, the fit in them, and its errors."""
    assert route.yaw is not None
    splines = Splines(like.breaks, min(like.order, 2), like.loop, (False, False))
    angles = (route.yaw - route.yaw[0] - like.loop * _winding(route) * times / times[-1])[:, None]
    rows = splines.rows(times)
    found = splines.least_squares(angles[[0, -1]], (rows, np.ones(len(times)), angles))
    return splines, found, abs(rows.matrix @ found - angles)[:, 0]


def _nearest(
    splines: Splines, times: np.ndarray, points: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of a curve that tries to stay near, and the samples that it cannot reach.

    Those a little beyond their radius are given more weight, as in Lawson's method.
    """
    rows, weights = splines.rows(times), radii**-2.0
    counts: list[int] = []
    while True:
        near = rows.matrix @ splines.least_squares(points[[0, -1]], (rows, weights, points))
        errors = np.linalg.norm(near - points, axis=1) / radii
        if not counts and errors.max() > _GROSS:
            return near, errors > 0.75 * _GROSS
        counts.append((errors > 0.99).sum())
        if not 0 < counts[-1] < 3 * counts[0] + 8 or len(counts) > _REWEIGHTINGS:
            return near, errors > 0.99
        weights = weights * np.where(errors > 0.95, np.minimum(errors / 0.8, 1.3) ** 6, 1)


def _coarsest(
    route: Waypoints, radii: np.ndarray, order: int, loop: bool, held: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """The samples to break at, and the values of a curve with those breaks that stays near."""
    times, points = _samples(route)
    chosen = np.array([0, len(times) - 1])
    for _ in range(_ROUNDS):
        splines = _splines(times[chosen], order, loop, held)
        near, beyond = _nearest(splines, times, points, radii)
        interval = np.searchsorted(chosen[1:-1], np.arange(len(times)), side="right")
        spans, wrong = np.diff(chosen), np.zeros(len(chosen) - 1, bool)
        wrong[interval[beyond]] = True
        if route.yaw is not None:
            off = interval[_yaw(route, times, splines)[2] > _YAW_ERROR]
            wrong[off[spans[off] > _YAW_SAMPLES]] = True
        if not wrong.any():
            return chosen, near
        # An interval with no sample to split at passes its error on to the nearest that have one.
        divisible, stuck = np.flatnonzero(spans > 1), np.flatnonzero(wrong & (spans == 1))
        if not divisible.size:
            break
        beside = np.searchsorted(divisible, stuck)[:, None] + np.array([-1, 0])
        wrong[divisible[beside.clip(0, len(divisible) - 1)]] = True
        chosen = np.union1d(chosen, (chosen[:-1] + spans // 2)[wrong])
    raise ValueError("no smooth curve stays this near the samples; raise the tolerance")
