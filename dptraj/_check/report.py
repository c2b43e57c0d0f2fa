"""`check` returns a `Report`, which has one `Peak` for each measured quantity."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from dptraj import _validate as validate
from dptraj._backend.codegen import kept_or
from dptraj._backend.pytrees import public_pytree
from dptraj._backend.tracing import concrete, is_traced, namespace
from dptraj._limits import ROWS, row_of
from dptraj._masking import nan_safe
from dptraj._types import EitherArray


class Quantity(NamedTuple):
    """This record says how a report describes one measured quantity.

    Attributes:
        unit: the unit of its value.
        phrase: the words that come before the value in a sentence.
        sign: 1 if it is bounded from above, and -1 if from below.
        limited: whether the user chooses its limit. If not, it should be zero, to a tolerance.
    """

    unit: str
    phrase: str
    sign: int = 1
    limited: bool = False


def jump_name(channel: str, order: int) -> str:
    """Return the report's name for a jump in a derivative, such as "velocity_jump".

    ``channel`` is "position" or "yaw", and ``order`` is the order of its derivative.
    """
    return f"{_NOUNS[channel][order]}_jump"


def _quantities() -> Iterator[tuple[str, Quantity]]:
    def words(name: str) -> str:
        return name.replace("_", " ").capitalize()

    def per_second(unit: str, order: int) -> str:
        return unit + {0: "", 1: "/s"}.get(order, f"/s^{order}")

    for name, row in ROWS.items():
        verb = "reaches" if row.kind.sign > 0 else "falls to"
        yield name, Quantity(row.unit, f"{words(row.noun or name)} {verb}", row.kind.sign, True)
    for channel, unit in (("position", "m"), ("yaw", "rad")):
        for order, noun in enumerate(_NOUNS[channel]):
            yield (
                jump_name(channel, order),
                Quantity(per_second(unit, order), f"{words(noun)} jumps by"),
            )
    for end in ("start", "end"):
        for order, noun in enumerate(_NOUNS["position"]):
            yield (
                f"{end}_{noun}",
                Quantity(per_second("m", order), f"The {end} {noun} is missed by"),
            )
    yield "corridor", Quantity("m", "The trajectory leaves the corridor by")
    yield "clearance", Quantity("m", "The distance from the obstacles falls to", -1, True)
    yield "fence", Quantity("m", "The distance from the geofence falls to", -1, True)
    for name in ("speed", "horizontal_speed", "climb_rate", "descent_rate"):
        yield f"leg_{name}", Quantity("m/s", f"A leg's own {words(name).lower()} is exceeded by")
    yield "leg_floor", Quantity("m", "A leg goes below its floor by")
    yield "leg_deviation", Quantity("m", "A leg strays farther from its line than it may, by")
    yield "waypoint", Quantity("m", "A waypoint is missed by")
    yield "heading", Quantity("rad", "A heading is missed by")
    yield "arrival", Quantity("s", "An arrival time is missed by")
    yield "recovery", Quantity("s", "The recovery from the start takes", 1, True)
    yield "hold", Quantity("s", "A hold is missed by")
    yield "total_time", Quantity("s", "The total time is missed by")


_NOUNS = {"position": validate.DERIVATIVE_NAMES, "yaw": ("yaw", "yaw_rate", "yaw_acceleration")}
_QUANTITIES = dict(_quantities())


def quantity(name: str) -> Quantity:
    """Return the description of the quantity with this name, such as "tilt" or "speed[2]"."""
    base_name, _, axis = name.partition("[")
    found = _QUANTITIES[base_name]
    along = found.phrase.replace(" ", f" along axis {axis[:-1]} ", 1)
    return found._replace(phrase=along) if axis else found


@public_pytree
@dataclass(frozen=True, eq=False)
class Peak:
    """A peak is the worst value of one quantity, with its limit and where it occurs.

    Attributes:
        name: a field of `Limits`, an axis of one such as "speed[2]", "corridor", "clearance",
            "fence", a jump such as "position_jump", or one of `Plan.misses`.
        value: the greatest value over continuous time; for a lower limit, the least.
        limit: the limit or tolerance that it was compared with; infinite if there is none.
        ok: whether the limit holds.
        piece: the index of the piece in which it occurs. A jump belongs to the later piece.
        time: when it occurs, in seconds since the trajectory began.
    """

    name: str = field(metadata={"static": True})
    value: Float[EitherArray, " *batch"]
    limit: Float[EitherArray, " *batch"]
    ok: Bool[EitherArray, " *batch"]
    piece: Int[EitherArray, " *batch"]
    time: Float[EitherArray, " *batch"]

    @property
    def excess(self) -> Float[EitherArray, " *batch"]:
        """Return by how much the value breaks the limit. A negative excess is slack."""
        return quantity(self.name).sign * (self.value - self.limit)

    @property
    def unit(self) -> str:
        """Return the unit of the value, the limit and the excess."""
        return quantity(self.name).unit

    def __str__(self) -> str:
        if not _is_single(self.ok):
            return repr(self)
        label = self.name.replace("_", " ").capitalize()
        if not np.isfinite(self.value):
            return (
                f"{label} is not finite in piece {self.piece}: "
                "look for NaN, infinity or a negative duration in the input."
            )
        phrase = quantity(self.name).phrase
        text = f"{phrase} {self.value:.6g} {self.unit} in piece {self.piece} at {self.time:.6g} s"
        if np.isinf(self.limit):
            return f"{text}."
        if not quantity(self.name).limited:
            jump = self.name.endswith("_jump")
            scope = ", for one jump or for small ones that add up" if jump else ""
            return f"{text}; the tolerance is {self.limit:.6g}{scope}."
        side = "within" if self.ok else "under" if quantity(self.name).sign < 0 else "over"
        amount = "" if self.ok else f"{self.excess:.3g} "
        return f"{text}, {amount}{side} the limit of {self.limit:.6g}."


@public_pytree
@dataclass(frozen=True, eq=False)
class Report:
    """A report is the result of `check`: the worst value of each quantity, and whether it passes.

    ``str(report)`` says what breaks, where, when and by how much.
    The arrays hold the fields of every `Peak`, with one entry on the last axis for each of
    ``names``. `peaks` gives them by name. Likewise `margins` gives ``slacks``, but for the names
    that are ``unlimited``.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    values: Float[EitherArray, "*batch names"]
    limits: Float[EitherArray, "*batch names"]
    passed: Bool[EitherArray, "*batch names"]
    pieces: Int[EitherArray, "*batch names"]
    times: Float[EitherArray, "*batch names"]
    slacks: Float[EitherArray, "*batch names"] | None = None
    unlimited: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def ok(self) -> Bool[EitherArray, " *batch"]:
        """Return whether every quantity passes. That is never true of a trajectory with NaN."""
        return _prefer_numpy(self.passed).all(axis=-1)

    @property
    def peaks(self) -> dict[str, Peak]:
        """Return the `Peak` of every quantity that was measured, by name."""
        columns = [_prefer_numpy(leaf) for leaf in jax.tree.leaves(self)[:5]]
        return {
            name: Peak(name, *(column[..., index][()] for column in columns))
            for index, name in enumerate(self.names)
        }

    @property
    def margins(self) -> dict[str, Float[EitherArray, " *batch"]]:
        """Return the least slack of each limit that is set, in its own unit; and of "corridor".

        A margin is negative if its limit is broken, and is differentiable. That of the corridor is
        the least depth of the flight in the polytope that it is deepest in. Jumps have none.
        """
        if self.slacks is None:
            raise ValueError("this report has no margins; dptraj.check makes one that does")
        return {
            name: _prefer_numpy(self.slacks)[..., index][()]
            for index, name in enumerate(self.names)
            if name == "corridor" or (quantity(name).limited and name not in self.unlimited)
        }

    @property
    def margin(self) -> Float[EitherArray, " *batch"]:
        """Return the least of `margins`, each over its limit, or over 1 m if it is a distance.

        It is infinite if there are none, and NaN for a trajectory with NaN.
        """
        peaks, xp = self.peaks, jnp if is_traced(self) else np
        divided, where = (
            (partial(nan_safe, jnp.divide), kept_or) if xp is jnp else (np.divide, np.where)
        )
        ratios = [
            slack if peaks[name].unit == "m" else divided(slack, peaks[name].limit)
            for name, slack in self.margins.items()
        ] or [_prefer_numpy(self.slacks)[..., 0] + np.inf]
        # Unlike `minimum`, this passes a NaN's gradient on.
        return reduce(lambda a, b: where((a <= b) | xp.isnan(a), a, b), ratios)[()]

    @property
    def violations(self) -> list[Peak]:
        """Return the peaks that break their limits. The report must not be batched or traced.

        Values that are not finite come first; then jumps, heights and the corridor; and then the
        limits on motion, with the greatest relative excess first.
        """
        if not _is_single(self.ok):
            raise ValueError("violations needs one concrete report; use peaks under jit and vmap")
        broken = [peak for peak in self.peaks.values() if not peak.ok]
        with np.errstate(all="ignore"):
            return sorted(broken, key=_rank)

    @property
    def max_speed(self) -> Float[EitherArray, " *batch"]:
        """Return the greatest speed."""
        return self._value("speed")

    @property
    def max_acceleration(self) -> Float[EitherArray, " *batch"]:
        """Return the greatest norm of the acceleration."""
        return self._value("acceleration")

    @property
    def max_jerk(self) -> Float[EitherArray, " *batch"]:
        """Return the greatest norm of the jerk."""
        return self._value("jerk")

    @property
    def max_jump(self) -> Float[EitherArray, " *batch"]:
        """Return the widest gap in position between one piece and the next."""
        return self._value("position_jump")

    @property
    def max_excursion(self) -> Float[EitherArray, " *batch"] | None:
        """Return how far the trajectory leaves the corridor: zero if inside, None without one."""
        return self._value("corridor") if "corridor" in self.names else None

    def _value(self, name: str) -> Float[EitherArray, " *batch"]:
        return _prefer_numpy(self.values)[..., self.names.index(name)][()]

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __str__(self) -> str:
        if not _is_single(self.ok):
            return repr(self)
        if self.ok:
            return "The trajectory passes the check."
        worst, *others = self.violations
        if not others or not np.isfinite(worst.value):
            return str(worst)
        return f"{worst} Also broken: {', '.join(peak.name for peak in others)}."


def extended(report: Report, name: str, *row: Any) -> Report:
    """Return a copy of a report with one more peak, called ``name``.

    ``row`` holds the other fields of that `Peak`: its value, limit, ok, piece and time.
    """
    columns = jax.tree.leaves(report)
    xp = namespace(columns) if is_traced(columns) else np
    row = (*row, quantity(name).sign * (row[1] - row[0]))[: len(columns)]
    longer = (xp.append(x, xp.asarray(y, x.dtype)) for x, y in zip(columns, row, strict=True))
    return replace(
        jax.tree.unflatten(jax.tree.structure(report), longer), names=(*report.names, name)
    )


def slowdown(peak: Peak, gravity: EitherArray) -> EitherArray:
    """Return the factor by which to stretch all durations so that a peak meets its limit.

    The factor is one if the limit holds, and infinite if no slowing will do. It is exact for a
    norm. For thrust, tilt and body rate it is an estimate, so check the slowed flight again.
    ``gravity`` is in m/s^2, and is the thrust of a hover.
    """
    row, xp = row_of(peak.name), namespace(peak)
    if row is None or not row.derivative:
        return xp.where(peak.ok, 1.0, np.inf)
    rest = row.kind.at_rest(gravity)
    ratio = (peak.value - rest) / (peak.limit - rest)
    return xp.where(peak.ok, 1, xp.where(ratio > 1, ratio, np.inf)) ** (1 / row.derivative)


def is_reached(peak: Peak, gravity: EitherArray) -> bool:
    """Return whether a peak uses at least 97% of the range between a hover and its limit.

    ``gravity`` is in m/s^2, and is the thrust of a hover. The peak must be concrete and unbatched.
    """
    row = row_of(peak.name)
    rest = 0 if row is None else row.kind.at_rest(gravity)
    return bool(abs(peak.value - rest) >= 0.97 * abs(peak.limit - rest))


def _prefer_numpy(array: EitherArray) -> EitherArray:
    """Return the array in NumPy if possible, so that reading a report compiles nothing."""
    known = None if is_traced(array) else concrete(array)
    return array if known is None else known


def _is_single(flag: EitherArray) -> bool:
    return not is_traced(flag) and np.ndim(flag) == 0


def _rank(peak: Peak) -> tuple[bool, bool, float]:
    """Return the key by which `Report.violations` sorts a peak."""
    row = row_of(peak.name)
    is_limit = row is not None and row.derivative > 0
    relative_excess = float(peak.excess / peak.limit) if is_limit else 0.0
    return bool(np.isfinite(peak.value)), is_limit, -relative_excess
