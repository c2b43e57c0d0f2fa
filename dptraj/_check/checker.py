"""The compiled part of `check`, which measures each quantity and compares it with its limit."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from dptraj import _validate as validate
from dptraj._backend.jit_cache import cached_jit
from dptraj._check import first_pass, jumps
from dptraj._check.excursion import excursion, stays_within
from dptraj._check.extrema import extrema, stay_under
from dptraj._check.quantities import Quantities
from dptraj._check.report import Report, jump_name, quantity
from dptraj._check.search import Extremum
from dptraj._curve import piece
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import Limits
from dptraj._limits.table import Row, given, measured
from dptraj._masking import nan_safe, nan_unless, with_derivatives_of
from dptraj._space import Region
from dptraj._types import Array, EitherArray, Scalar

JUMP_TOLERANCE = 1e-3
# Each entry says how many derivatives always have their jumps measured, and gives the period, if
# any, modulo which the value is compared.
_JUMPS = {"position": (3, None), "yaw": (1, 2 * np.pi)}


def default_rtol(trajectory: Trajectory) -> float:
    """Return the default relative tolerance on limits, for the trajectory's float type."""
    return 1e-6 if trajectory.coefficients.dtype == np.float32 else 1e-9


@cached_jit("separate_verdict")
def check_unvalidated(
    trajectory: Trajectory,
    limits: Limits,
    region: Region | None = None,
    count: Scalar | None = None,
    yaw: Trajectory | None = None,
    yaw_count: Scalar | None = None,
    rtol: Scalar | None = None,
    jump_tolerance: Scalar = JUMP_TOLERANCE,
    separate_verdict: bool = False,
    relaxed: dict[str, jax.Array] | None = None,
) -> Report:
    """Check a trajectory against limits and a region, without validating the arguments.

    Args:
        trajectory, limits, yaw, rtol, jump_tolerance: as for `check`.
        region: the corridor or tube in which the trajectory must stay, or None.
        count, yaw_count: how many pieces of each curve are not padding; by default, all.
        separate_verdict: whether to decide pass or fail by separate searches. They are much shorter
            than those for the extrema, which the compiler then drops if the caller does not read
            them.
        relaxed: for some limits, by name, the first piece on which each is measured.

    Returns:
        The report, with values in the trajectory's float type.
    """
    dtype = validate.float_dtype()
    rtol = default_rtol(trajectory) if rtol is None else rtol
    limits, region, rtol, tolerance = jax.tree.map(
        partial(jnp.asarray, dtype=dtype), (limits, region, rtol, jump_tolerance)
    )
    position = Channel("position", trajectory, count, rtol, separate_verdict)
    groups = position.measure(limits, tolerance, relaxed or {})
    if region is not None:
        groups.append(position.within(region))
    located = [position.locate(groups)]
    if yaw is not None:
        yaw_channel = Channel("yaw", yaw, yaw_count, rtol, separate_verdict)
        located.append(yaw_channel.locate(yaw_groups := yaw_channel.measure(limits, tolerance, {})))
        groups += yaw_groups

    bounds = {name: bound for group in groups for name, bound in group.bounds.items()}
    values, pieces, times = map(jnp.concatenate, zip(*located, strict=True))
    limit_values = _stacked_limits(bounds)
    passed, slacks = (
        jnp.concatenate(x) for x in zip(*((g.passed, g.slacks) for g in groups), strict=True)
    )
    to_input_dtype = partial(jnp.asarray, dtype=validate.float_dtype(trajectory.coefficients))
    return Report(
        tuple(bounds),
        to_input_dtype(values),
        to_input_dtype(limit_values),
        passed,
        pieces,
        to_input_dtype(times),
        to_input_dtype(slacks),
        tuple(name for name, bound in bounds.items() if bound is None),
    )


class _Group(NamedTuple):
    """A group holds the limits of Q quantities by name, their worst values, and which pass.

    The limit is None for a quantity that is only measured. ``depth`` (Q,) is for a region.
    """

    bounds: dict[str, EitherArray | None]
    found: Extremum
    passed: Bool[Array, " Q"]
    depth: jax.Array | None = None

    @property
    def slacks(self) -> jax.Array:
        """Return this group's entries of `Report.slacks`."""
        signs = np.array([quantity(name).sign for name in self.bounds], self.found.value.dtype)
        slacks = signs * (_stacked_limits(self.bounds) - self.found.value)
        return slacks if self.depth is None else self.depth


def _stacked_limits(bounds: dict[str, EitherArray | None]) -> jax.Array:
    """Return the limits as one array (Q,), with infinity for None."""
    dtype = validate.float_dtype()
    return jnp.stack([jnp.asarray(np.inf if x is None else x, dtype) for x in bounds.values()])


class Channel:
    """A channel is the position or the yaw, in the widest float type available.

    A piece with a non-finite coefficient, or a negative or non-finite duration, measures as NaN.
    """

    def __init__(
        self,
        name: str,
        trajectory: Trajectory,
        count: Scalar | None,
        rtol: jax.Array,
        separate_verdict: bool,
    ) -> None:
        dtype = validate.float_dtype()
        self.coefficients = jnp.asarray(trajectory.coefficients, dtype)
        self.durations = durations = jnp.asarray(trajectory.durations, dtype)
        self.count = jnp.asarray(len(durations) if count is None else count, np.int32)
        self.name, self.periodic, self.rtol, self.separate_verdict = (
            name,
            trajectory.periodic,
            rtol,
            separate_verdict,
        )

    def curve(self) -> jax.Array:
        """Return the pieces as polynomials on [0, 1]."""
        valid = first_pass.is_valid(self.coefficients, self.durations)
        scaled = nan_safe(piece.on_unit_interval, self.coefficients, self.durations)
        return nan_unless(valid[:, None, None], scaled)

    def within(self, region: Region) -> _Group:
        """Return the group of the greatest distance outside a region."""
        curve = self.curve()
        # The search for the depth inside is longer. If it is separate, it runs only if it is read.
        found = signed = excursion(curve, region, self.count, -np.inf)
        if self.separate_verdict:
            found = excursion(curve, region, self.count)
        found = jax.tree.map(lambda x: jnp.where(found.value <= 0, 0, x)[None], found)
        allowed = (1 + self.rtol) * region.tolerance
        passed = (
            stays_within(curve, region, self.count, allowed)[None]
            if self.separate_verdict
            else found.value <= allowed
        )
        return _Group({"corridor": region.tolerance}, found, passed, -signed.value[None])

    def measure(self, limits: Limits, tolerance: jax.Array, relaxed: dict) -> list[_Group]:
        """Return a group for each of this channel's quantities, and then the group of its jumps."""
        rows = measured(limits, self.name)
        # For a separate verdict, a quantity that has no limit is left out of the first pass.
        later = {
            name: row for name, row in rows.items() if self.separate_verdict and row.value is None
        }
        first = {name: row for name, row in rows.items() if name not in later}
        quantities = self._quantities(first, limits.gravity, relaxed)
        bounds, jump_group, valid = self._first_pass(first, quantities, tolerance)
        durations = nan_unless(valid, self.durations)
        groups = self._extremes(first, replace(quantities, durations=durations), bounds)
        if later:
            quantities = replace(
                self._quantities(later, limits.gravity, relaxed), durations=durations
            )
            unlimited = self._extremes(later, quantities, first_pass.run(quantities)[0])
            passed = (valid | (jnp.arange(len(valid), dtype=np.int32) >= self.count)).all()[None]
            groups |= {name: group._replace(passed=passed) for name, group in unlimited.items()}
        measures = [row.kind.measure for row in rows.values()]
        names = sorted(rows, key=lambda name: measures.index(rows[name].kind.measure))
        return [*map(groups.__getitem__, names), jump_group]

    def measure_jumps(self, limits: Limits, tolerance: jax.Array) -> jax.Array:
        """Return the worst jump in each derivative that must have none, and zero for the others."""
        rows = given(limits, self.name)
        group = self._first_pass(rows, self._quantities(rows, limits.gravity, {}), tolerance)[1]
        return group.found.value * np.array(
            [x is not None for x in group.bounds.values()], tolerance.dtype
        )

    def _first_pass(
        self, rows: dict[str, Row], quantities: Quantities, tolerance: jax.Array
    ) -> tuple[first_pass.Bounds, _Group, jax.Array]:
        """Return the bounds on some quantities, the group of the jumps, and the valid pieces."""
        limited = [jumps.limited_orders(row) for row in rows.values() if row.value is not None]
        always, period = _JUMPS[self.name]
        limited_orders = max([*limited, self.name == "position"])
        values, orders = [row.value for row in rows.values()], max(always, limited_orders)
        joints = first_pass.Joints(values, tolerance, orders, self.periodic, period)
        bounds, worst, valid = first_pass.run(quantities, joints)
        assert worst is not None
        return bounds, self._jumps(joints, worst, limited_orders), valid

    def _quantities(self, rows: dict[str, Row], gravity: Scalar, relaxed: dict) -> Quantities:
        firsts = [jnp.asarray(relaxed.get(name, 0), np.int32) for name in rows]
        return Quantities(
            self.coefficients,
            self.durations,
            self.count,
            jnp.asarray(gravity),
            jnp.stack(firsts) if rows.keys() & relaxed.keys() else None,
            tuple(row._replace(value=None) for row in rows.values()),
        )

    def _allowed(self, bounds: dict[str, EitherArray | None]) -> jax.Array:
        """Return the greatest signed values that pass. They are finite, so that infinity fails."""
        signs = np.array([quantity(name).sign for name in bounds], self.durations.dtype)
        return jnp.minimum(
            (signs + self.rtol) * _stacked_limits(bounds), jnp.finfo(signs.dtype).max
        )

    def _extremes(
        self, rows: dict[str, Row], quantities: Quantities, first: first_pass.Bounds
    ) -> dict[str, _Group]:
        """Search what the first pass left open, once for each `Measure`. Return a group by name."""
        groups, measures = {}, [row.kind.measure for row in rows.values()]
        for measure in dict.fromkeys(measures):
            chosen = [k for k, other in enumerate(measures) if other is measure]
            limits = {name: row.value for k, (name, row) in enumerate(rows.items()) if k in chosen}
            members = quantities[chosen]
            bounds = jax.tree.map(lambda x, chosen=chosen: jnp.stack([x[k] for k in chosen]), first)
            found, allowed, signs = extrema(members, bounds), self._allowed(limits), members.signs
            if any(heights := [not row.derivative for row in members.rows]):
                # A height may well be zero, so its tolerance also scales with its coefficients.
                magnitude = abs(_stacked_limits(limits)) + bounds.size / 8
                allowed_height = signs * _stacked_limits(limits) + self.rtol * magnitude
                allowed = jnp.where(
                    np.array(heights), jax.lax.stop_gradient(allowed_height), allowed
                )
            passed = (
                stay_under(members, bounds, allowed)
                if self.separate_verdict
                else signs * found.value <= allowed
            )
            for k, name in enumerate(limits):
                groups[name] = _Group(
                    {name: limits[name]},
                    *jax.tree.map(itemgetter(slice(k, k + 1)), (found, passed)),
                )
        return groups

    def _jumps(self, joints: first_pass.Joints, worst: Extremum, limited_orders: int) -> _Group:
        """Return the group of the jumps. A jump breaks every limit on a higher derivative."""
        bounds = {
            jump_name(self.name, k): joints.tolerance if k < limited_orders else None
            for k in range(joints.orders)
        }
        worst = worst._replace(piece=worst.piece.astype(np.int32))
        size = jumps.sizes_at(
            worst.piece, self.coefficients, self.durations, self.count, joints.period
        )
        # Where small jumps add up to more than this one, their sum has no gradient.
        own = (worst.value <= joints.tolerance) | (size > joints.tolerance)
        size = size * (own & ((worst.piece > 0) | self.periodic)).astype(size.dtype)
        found = worst._replace(value=with_derivatives_of(worst.value, size))
        return _Group(bounds, found, worst.value <= self._allowed(bounds))

    def locate(self, groups: list[_Group]) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the worst value of every quantity in the groups, with its piece and its time."""
        values, pieces, fractions = map(
            jnp.concatenate, zip(*(g.found for g in groups), strict=True)
        )
        index = jnp.arange(len(self.durations), dtype=np.int32)[None]
        elapsed = jnp.where(index == pieces[:, None], fractions[:, None], 1)
        elapsed = nan_safe(jnp.multiply, elapsed, self.durations[None])
        times = jnp.where(index <= pieces[:, None], elapsed, 0).sum(axis=1)
        return values, pieces, times
