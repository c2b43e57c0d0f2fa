"""`Report` and `Peak`: what `check` returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from dptraj import _validate as validate

UNITS = {
    "speed": "m/s",
    "acceleration": "m/s^2",
    "jerk": "m/s^3",
    "horizontal_speed": "m/s",
    "climb_rate": "m/s",
    "descent_rate": "m/s",
    "min_thrust": "m/s^2",
    "max_thrust": "m/s^2",
    "tilt": "rad",
    "yaw_rate": "rad/s",
    "corridor": "m",
    "position_jump": "m",
    "velocity_jump": "m/s",
    "acceleration_jump": "m/s^2",
    "yaw_jump": "rad",
}
LOWER_LIMITS = ("min_thrust",)
_PHRASES = {
    "min_thrust": "Thrust falls to",
    "max_thrust": "Thrust reaches",
    "corridor": "The trajectory leaves the corridor by",
    **{name: f"{name[:-5].capitalize()} jumps by" for name in UNITS if name.endswith("_jump")},
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Peak:
    """The worst value of one quantity.

    Attributes:
        name: a field of `Limits`, "corridor", or a jump such as "position_jump".
        value: the greatest value over continuous time; for "min_thrust", the least.
        limit: what it was held against; infinite if nothing.
        ok: whether the limit holds.
        piece: where it occurs. A jump belongs to the piece that begins there.
        time: when, in seconds since the trajectory began.
    """

    name: str = field(metadata={"static": True})
    value: Any
    limit: Any
    ok: Any
    piece: Any
    time: Any

    @property
    def excess(self) -> Any:
        """How far the value is beyond the limit; negative if there is room."""
        return self.limit - self.value if self.name in LOWER_LIMITS else self.value - self.limit

    @property
    def unit(self) -> str:
        """That of the value, the limit and the excess."""
        return UNITS[self.name]

    def __str__(self) -> str:
        if not _is_single(self.ok):
            return repr(self)
        label = self.name.replace("_", " ").capitalize()
        if not np.isfinite(self.value):
            return (
                f"{label} is not finite in piece {self.piece}: "
                "look for NaN, infinity or a negative duration in the input."
            )
        phrase = _PHRASES.get(self.name, f"{label} reaches")
        text = f"{phrase} {self.value:.6g} {self.unit} in piece {self.piece} at {self.time:.6g} s"
        if np.isinf(self.limit):
            return f"{text}."
        if self.name == "corridor" or self.name.endswith("_jump"):
            return f"{text}; the tolerance is {self.limit:.6g}."
        side = "within" if self.ok else "under" if self.name in LOWER_LIMITS else "over"
        amount = "" if self.ok else f"{self.excess:.3g} "
        return f"{text}, {amount}{side} the limit of {self.limit:.6g}."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Report:
    """The verdict of `check`. ``str(report)`` says what breaks, where, when and by how much.

    The fields are the columns of `peaks`, with one entry on the last axis for each of ``names``.
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    values: Any
    limits: Any
    passed: Any
    pieces: Any
    times: Any

    @property
    def ok(self) -> Any:
        """Whether everything holds. It is never true of a trajectory with NaN."""
        return _readable(self.passed).all(axis=-1)

    @property
    def peaks(self) -> dict[str, Peak]:
        """Every quantity that was measured, by name."""
        columns = [_readable(leaf) for leaf in jax.tree.leaves(self)]
        return {
            name: Peak(name, *(column[..., index][()] for column in columns))
            for index, name in enumerate(self.names)
        }

    @property
    def violations(self) -> list[Peak]:
        """The peaks that break their limits. It needs one report that is not traced.

        Jumps and the corridor come first, then limits by the share by which they are broken.
        """
        if not _is_single(self.ok):
            raise ValueError("violations needs one concrete report; use peaks under jit and vmap")
        broken = [peak for peak in self.peaks.values() if not peak.ok]
        with np.errstate(all="ignore"):
            return sorted(broken, key=_rank)

    @property
    def max_speed(self) -> Any:
        """The greatest speed."""
        return self._value("speed")

    @property
    def max_acceleration(self) -> Any:
        """The greatest norm of the acceleration."""
        return self._value("acceleration")

    @property
    def max_jerk(self) -> Any:
        """The greatest norm of the jerk."""
        return self._value("jerk")

    @property
    def max_jump(self) -> Any:
        """The widest gap in position between one piece and the next."""
        return self._value("position_jump")

    @property
    def max_excursion(self) -> Any:
        """How far the trajectory leaves the corridor: zero if it does not, None without one."""
        return self._value("corridor") if "corridor" in self.names else None

    def _value(self, name: str) -> Any:
        return _readable(self.values)[..., self.names.index(name)][()]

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


def _readable(array: Any) -> Any:
    """In NumPy if it can be, so that reading a report compiles nothing."""
    known = None if validate.is_traced(array) else validate.concrete(array)
    return array if known is None else known


def _is_single(flag: Any) -> bool:
    return not validate.is_traced(flag) and np.ndim(flag) == 0


def _rank(peak: Peak) -> tuple[bool, bool, float]:
    is_limit = peak.name != "corridor" and not peak.name.endswith("_jump")
    return bool(np.isfinite(peak.value)), is_limit, -float(peak.excess / peak.limit) * is_limit
