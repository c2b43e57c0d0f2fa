"""`separation` finds the closest that any two vehicles come, over continuous time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Real

from dptraj import _validate as validate
from dptraj._backend.pytrees import public_pytree
from dptraj._backend.tracing import is_traced
from dptraj._check import first_pass
from dptraj._check.extrema import extrema
from dptraj._check.quantities import Quantities
from dptraj._curve.host import on_host
from dptraj._curve.piece import powers
from dptraj._curve.sampling import knot_times
from dptraj._curve.trajectory import Trajectory
from dptraj._limits.kinds import Kind
from dptraj._limits.table import Row
from dptraj._masking import nan_unless, without_nan
from dptraj._swarm.closest_pair import closest_pair
from dptraj._types import EitherArray, Flag


@public_pytree
@dataclass(frozen=True, eq=False)
class Separation:
    """A separation records the closest approach of any two vehicles.

    Under `jax.vmap` every field has batch axes.

    Attributes:
        value: the least ``|(p_i - p_j) / (2 radius)|`` over all pairs and instants. At 1 they
            touch. It is infinite for a single vehicle.
        pair: the indices of those two vehicles, the lower first.
        time: when they are that close, in seconds.
    """

    value: Float[EitherArray, " *batch"]
    pair: Int[EitherArray, "*batch 2"]
    time: Float[EitherArray, " *batch"]

    @property
    def ok(self) -> Bool[EitherArray, " *batch"]:
        """Return whether no two vehicles overlap, but for rounding. It is never true of NaN."""
        return self.value >= 1 - (1e-6 if self.value.dtype == np.float32 else 1e-9)

    def __bool__(self) -> bool:
        return bool(self.ok)


def separation(
    trajectories: Trajectory | Sequence[Trajectory], radius: Real[ArrayLike, " *D"]
) -> Separation:
    """Find the closest that any two vehicles come, exactly and over continuous time.

    All start at time zero. One that has finished, or has flown one lap of a loop, hovers at its
    end. In a plain call their knots, degrees and durations may differ, and distant pairs are
    pruned, so that the work grows about linearly with the vehicles.

    Under `jax.jit`, `jax.vmap` and `jax.grad`, all must have the same durations, or the value is
    NaN. Every pair is then searched, and the gradient is that of the closest.

    Args:
        trajectories: a sequence, or one `Trajectory` whose first axis is the vehicle.
        radius: that of one vehicle; or its semi-axes (D,), such as (0.12, 0.12, 0.3) for downwash.

    Examples:
        >>> east = Trajectory(np.array([[[-2.0, 0], [1, 0]]]), np.array([4.0]))
        >>> west = Trajectory(np.array([[[2.0, 0.3], [-1, 0]]]), np.array([4.0]))
        >>> closest = separation([east, west], radius=0.1)
        >>> round(float(closest.value), 6), float(closest.time), bool(closest.ok)
        (1.5, 2.0, True)
    """
    if isinstance(trajectories, Trajectory):
        arrays = _batch(trajectories)
    elif not isinstance(trajectories, Sequence) or not trajectories:
        raise ValueError("trajectories must be a batched dptraj.Trajectory, or a sequence of some")
    elif is_traced(trajectories, radius):
        if len({np.shape(getattr(x, "coefficients", 0)) for x in trajectories}) > 1:
            raise ValueError(
                "under jit, vmap or grad, all trajectories must have the same shape; "
                "for trajectories that differ, call separation outside those"
            )
        arrays = _batch(jax.tree.map(lambda *leaves: jnp.stack(leaves), *trajectories))
    else:
        return _on_the_host(trajectories, radius)
    if not is_traced(arrays, radius):
        return _on_the_host([*map(Trajectory, *map(np.asarray, arrays))], radius)
    semi_axes, valid = parse_radius(radius, arrays[0].shape[-1])
    return _traced(*arrays, semi_axes, valid)


def parse_radius(radius: Any, width: int) -> tuple[EitherArray, Flag]:
    """Validate a radius, or semi-axes for ``width`` dimensions.

    Returns them as floats, and a flag that is false if a traced radius is not positive. A concrete
    one raises instead.
    """
    array = validate.floats("radius", radius)
    if array.shape not in ((), (width,)):
        raise ValueError(
            f"radius must be a scalar, or have one semi-axis for each of the {width} dimensions; "
            f"got shape {array.shape}"
        )
    return array, validate.require_positive("radius", array)


def _batch(trajectories: Trajectory) -> tuple[EitherArray, EitherArray]:
    coefficients = validate.as_array("trajectories.coefficients", trajectories.coefficients)
    durations = validate.as_array("trajectories.durations", trajectories.durations)
    if coefficients.ndim != 4 or durations.shape != coefficients.shape[:2] or not coefficients.size:
        raise ValueError(
            "trajectories must have coefficients (vehicles, M, K, D) and durations (vehicles, M); "
            f"got {coefficients.shape} and {durations.shape}. Use jax.vmap for a batch of swarms"
        )
    return coefficients, durations


def _on_the_host(trajectories: Sequence[Trajectory], radius: Any) -> Separation:
    flights = [on_host(x, f"trajectories[{k}]") for k, x in enumerate(trajectories)]
    width = flights[0][0].shape[2]
    for k, (coefficients, _) in enumerate(flights):
        if coefficients.shape[2] != width:
            raise ValueError(
                f"trajectories[{k}] has {coefficients.shape[2]} dimensions; the first has {width}"
            )
    diameters = 2 * np.broadcast_to(parse_radius(radius, width)[0], (1, 1, width))
    value, pair, time = closest_pair([(x / diameters, durations) for x, durations in flights])
    return Separation(np.float64(value), np.array(pair, np.int32), np.float64(time))  # type: ignore[arg-type]


class _LeastNorm(Kind):
    """The kind of a distance that must not be too small."""

    sign = -1


_DISTANCE = Row("", 0, _LeastNorm(), always_measured=True)


@jax.jit
def _traced(
    coefficients: jax.Array, durations: jax.Array, radius: jax.Array, valid: Flag
) -> Separation:
    """Search the difference of every pair's pieces, as `check` searches for a least norm."""
    dtype, (count, pieces, size, width) = validate.float_dtype(coefficients), coefficients.shape
    coefficients, durations, radius = (
        jnp.asarray(x, dtype) for x in (coefficients, durations, radius)
    )
    valid &= (
        jnp.all((durations == durations[:1]) & (durations >= 0)) & jnp.isfinite(coefficients).all()
    )
    if count == 1:
        value = nan_unless(valid, jnp.full((), np.inf, dtype))
        return Separation(value, jnp.zeros(2, np.int32), jnp.zeros((), dtype))
    # A piece of no duration is padding, so the first piece that lasts stands in for it.
    lasts = durations[0] > 0
    source = jnp.where(lasts, np.arange(pieces), lasts.argmax())
    pairs = np.array(np.triu_indices(count, 1), np.int32)
    # Subtracting before scaling keeps the digits that matter, far from the origin.
    offsets = (coefficients[pairs[0]] - coefficients[pairs[1]])[:, source]
    offsets, durations, radius = without_nan((offsets, durations, radius))
    scales = powers(durations[0, source], np.arange(size))[None]
    curves = offsets * scales / jnp.broadcast_to(2 * radius, offsets.shape)
    curves = curves.reshape(-1, size, width)
    ones, total = jnp.ones_like(curves[:, 0, 0]), jnp.asarray(len(curves), np.int32)
    distances = Quantities(curves, ones, total, ones[0], None, (_DISTANCE,))
    value, index, fraction = (x[0] for x in extrema(distances, first_pass.run(distances)[0]))
    pair, piece = jnp.divmod(index, np.int32(pieces))
    time = knot_times(durations[0])[source[piece]] + fraction * durations[0, source[piece]]
    return Separation(nan_unless(valid, value), jnp.asarray(pairs.T)[pair], time)
