"""This module verifies every vehicle of a swarm against the limits, the bounds and the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.tracing import eagerly
from dptraj._check import Report, check_unvalidated
from dptraj._check.report import quantity
from dptraj._curve.host import on_host, yaw_on_host
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import Limits, row_of
from dptraj._padding import bucket
from dptraj._space import Corridor
from dptraj._swarm.distance import Separation
from dptraj._types import EitherArray

# One compiled call checks this many vehicles, each padded to at least this many pieces.
_CHUNK, _LEAST_PIECES = 32, 32


class SwarmVerdict(NamedTuple):
    """A swarm's verdict says how close its vehicles come, and how near they are to their limits.

    Attributes:
        separation: the closest approach of any two vehicles.
        report: for each quantity, its worst peak in any vehicle.
        vehicles: for each quantity, the index of that vehicle.
    """

    separation: Separation
    report: Report
    vehicles: np.ndarray

    @property
    def ok(self) -> bool:
        """Return whether the vehicles stay apart, and each keeps the limits and the bounds."""
        return bool(self.separation.ok and self.report.ok)

    def faults(self, name: Callable[[int], str]) -> list[str]:
        """Return a sentence for any overlap of vehicles, and one for any broken limits.

        ``name`` gives a vehicle's name from its index.
        """
        sentences, closest = [], self.separation
        if not closest.ok:
            sentences.append(
                f"The separation of {' and '.join(map(name, closest.pair.tolist()))} falls to "
                f"{closest.value:.4g} at {closest.time:.4g} s, where 1 is touching."
            )
        for peak in self.report.violations[:1]:
            vehicle = int(self.vehicles[self.report.names.index(peak.name)])
            sentences.append(f"For {name(vehicle)}: {self.report}")
        return sentences


@cached_jit()
def _check_each(
    flights: Trajectory,
    counts: EitherArray,
    yaws: Trajectory | None,
    limits: Limits,
    region: Corridor | None,
) -> Report:
    return jax.vmap(lambda x, count, yaw: check_unvalidated(x, limits, region, count, yaw, count))(
        flights, counts, yaws
    )


def _stacked(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return a chunk of arrays, padded with zeros to one shape. Spare rows repeat the last."""
    stack = np.zeros((_CHUNK, *shape))
    for row, array in enumerate(arrays):
        stack[row, ...][tuple(map(slice, array.shape))] = array
    stack[len(arrays) :] = stack[len(arrays) - 1]
    return stack


def worst_peaks(
    flights: Sequence[Trajectory],
    limits: Limits,
    region: Corridor | None = None,
    yaws: Sequence[Trajectory | None] | None = None,
) -> tuple[Report, np.ndarray]:
    """Check each flight as `check` does, against the limits and any corridor ``region``.

    ``yaws`` has each flight's yaw, or None for one without. It may itself be None if none has one.

    Returns:
        A report of each quantity's worst peak in any flight, and the index of that flight for each.
    """
    coefficients, durations = zip(*map(on_host, flights), strict=True)
    pieces = bucket(max(map(len, durations)), _LEAST_PIECES)
    angles = [*map(yaw_on_host, yaws, durations)] if yaws and any(yaws) else None
    limits, reports = jax.tree.map(lambda x: np.asarray(x, float), limits), []

    def padded(curves: Sequence[np.ndarray], part: slice) -> Trajectory:
        shape = pieces, max(x.shape[1] for x in curves), curves[0].shape[2]
        return Trajectory(_stacked(curves[part], shape), _stacked(durations[part], shape[:1]))  # type: ignore[arg-type]

    with eagerly(), jax.enable_x64(True):
        for part in (slice(first, first + _CHUNK) for first in range(0, len(flights), _CHUNK)):
            counts = _stacked([np.array(len(x)) for x in durations[part]], ()).astype(np.int32)
            yaw = None if angles is None else padded(angles, part)
            reports.append(_check_each(padded(coefficients, part), counts, yaw, limits, region))
    each = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(flights)], *reports)
    signs = np.array([[quantity(name).sign for name in each.names]])
    competing = ~each.passed | each.passed.all(0, keepdims=True)
    worst = np.where(competing, signs * each.values, -np.inf).argmax(0)
    report = jax.tree.map(lambda x: x[worst, np.arange(len(worst))], each)
    return replace(report, slacks=each.slacks.min(0)), worst


def worst_peaks_of_samples(
    lines: Sequence[Trajectory],
    curves: Sequence[Trajectory],
    limits: Limits,
    region: Corridor | None = None,
    yaws: Sequence[Trajectory | None] | None = None,
) -> tuple[Report, np.ndarray]:
    """Check flights that are known only by their samples, with results as from `worst_peaks`.

    Args:
        lines: the straight lines between the samples, on which positions and speeds are measured.
        curves: smooth curves, on which the acceleration and all higher derivatives are measured.
        limits, region, yaws: as for `worst_peaks`.
    """
    size = max(x.coefficients.shape[1] for x in (*lines, *curves))

    def padded(flight: Trajectory) -> Trajectory:  # Equal degrees share one compilation.
        more = (0, 0), (0, size - flight.coefficients.shape[1]), (0, 0)
        return replace(flight, coefficients=np.pad(flight.coefficients, more))  # type: ignore[arg-type]

    low, high = (worst_peaks([*map(padded, x)], limits, region, yaws) for x in (lines, curves))
    on_lines = [
        row.derivative < 2 if (row := row_of(name)) else name in ("corridor", "position_jump")
        for name in low[0].names
    ]
    return jax.tree.map(partial(np.where, on_lines), low, high)


def vehicles_of(batch: Trajectory) -> list[Trajectory]:
    """Return the trajectories of a concrete batch, one for each vehicle."""
    on_the_host = jax.tree.map(np.asarray, batch)
    return [on_the_host[k] for k in range(len(batch.durations))]
