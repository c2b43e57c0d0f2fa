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
from dptraj._check.search import Extremum, with_derivatives_of
from dptraj._curve import piece
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import Limits
from dptraj._limits.table import Row, measured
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
    position = _Channel("position", trajectory, count, rtol, separate_verdict)
    groups = position.measure(limits, tolerance, relaxed or {})
    if region is not None:
        found = jax.tree.map(lambda x: x[None], excursion(position.curve(), region, position.count))
        allowed = (1 + rtol) * region.tolerance
        passed = (
            stays_within(position.curve(), region, position.count, allowed)[None]
            if separate_verdict
            else found.value <= allowed
        )
        groups.append(_Group({"corridor": region.tolerance}, found, passed))
    located = [position.locate(groups)]
    if yaw is not None:
        yaw_channel = _Channel("yaw", yaw, yaw_count, rtol, separate_verdict)
        located.append(yaw_channel.locate(yaw_groups := yaw_channel.measure(limits, tolerance, {})))
        groups += yaw_groups

    bounds = {name: bound for group in groups for name, bound in group.bounds.items()}
    values, pieces, times = map(jnp.concatenate, zip(*located, strict=True))
    limit_values = _stacked_limits(bounds)
    passed = jnp.concatenate([group.passed for group in groups])
    to_input_dtype = partial(jnp.asarray, dtype=validate.float_dtype(trajectory.coefficients))
    return Report(
        tuple(bounds),
        to_input_dtype(values),
        to_input_dtype(limit_values),
        passed,
        pieces,
        to_input_dtype(times),
    )


class _Group(NamedTuple):
    """A group holds the limits of Q quantities by name, their worst values, and which pass.

    The limit is None for a quantity that is only measured.
    """

    bounds: dict[str, EitherArray | None]
    found: Extremum
    passed: Bool[Array, " Q"]


def _stacked_limits(bounds: dict[str, EitherArray | None]) -> jax.Array:
    """Return the limits as one array (Q,), with infinity for None."""
    dtype = validate.float_dtype()
    return jnp.stack([jnp.asarray(np.inf if x is None else x, dtype) for x in bounds.values()])


class _Channel:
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
        scaled = self.coefficients * piece.powers(
            self.durations, np.arange(self.coefficients.shape[1])
        )
        valid = first_pass.is_valid(self.coefficients, self.durations)
        return jnp.where(valid[:, None, None], scaled, jnp.nan)

    def measure(self, limits: Limits, tolerance: jax.Array, relaxed: dict) -> list[_Group]:
        """Return a group for each of this channel's quantities, and then the group of its jumps."""
        rows = measured(limits, self.name)
        # For a separate verdict, a quantity that has no limit is left out of the first pass.
        later = {
            name: row for name, row in rows.items() if self.separate_verdict and row.value is None
        }
        first = {name: row for name, row in rows.items() if name not in later}
        limited = [jumps.limited_orders(row) for row in rows.values() if row.value is not None]
        always, period = _JUMPS[self.name]
        limited_orders = max([*limited, self.name == "position"])
        values, orders = [row.value for row in first.values()], max(always, limited_orders)
        joints = first_pass.Joints(values, tolerance, orders, self.periodic, period)

        quantities = self._quantities(first, limits.gravity, relaxed)
        bounds, worst_jumps, valid = first_pass.run(quantities, joints)
        durations = jnp.where(valid, self.durations, jnp.nan)
        groups = self._extremes(first, replace(quantities, durations=durations), bounds)
        if later:
            quantities = replace(
                self._quantities(later, limits.gravity, relaxed), durations=durations
            )
            unlimited = self._extremes(later, quantities, first_pass.run(quantities)[0])
            passed = (valid | (jnp.arange(len(valid), dtype=np.int32) >= self.count)).all()[None]
            groups |= {name: group._replace(passed=passed) for name, group in unlimited.items()}
        assert worst_jumps is not None
        measures = [row.kind.measure for row in rows.values()]
        names = sorted(rows, key=lambda name: measures.index(rows[name].kind.measure))
        return [*map(groups.__getitem__, names), self._jumps(joints, worst_jumps, limited_orders)]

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
        c, T = self.coefficients[..., None], self.durations[:, None]
        gaps = jumps.gaps(c, T, joints.orders, self.count[None], joints.periodic, joints.period)
        worst = worst._replace(piece=worst.piece.astype(np.int32))
        size = jumps.sizes(gaps[worst.piece, np.arange(joints.orders)])[:, 0]
        # Where small jumps add up to more than this one, their sum has no gradient.
        own = (worst.value <= joints.tolerance) | (size > joints.tolerance)
        found = worst._replace(value=with_derivatives_of(worst.value, jnp.where(own, size, 0)))
        return _Group(bounds, found, worst.value <= self._allowed(bounds))

    def locate(self, groups: list[_Group]) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the worst value of every quantity in the groups, with its piece and its time."""
        values, pieces, fractions = map(
            jnp.concatenate, zip(*(g.found for g in groups), strict=True)
        )
        index = jnp.arange(len(self.durations), dtype=np.int32)[None]
        elapsed = jnp.where(index == pieces[:, None], fractions[:, None], 1)
        times = jnp.where(index <= pieces[:, None], elapsed * self.durations[None], 0).sum(axis=1)
        return values, pieces, times
