"""Reverse-mode rules for the spline's coefficients and for its energy.

The first solves the adjoint problem, and serves any loss. The second is the paper's gradient of the
energy, which needs no second solve. Both find the gradient with respect to each piece's modes m and
its duration T, and `_by_inputs` takes it from there. ``method`` is as in `methods.solve`.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.loops import Index
from dptraj._backend.tiles import at_lanes, stored
from dptraj._curve import polynomial
from dptraj._curve.solve.accuracy import ADJOINT_SPREAD, SQRT_SPREAD
from dptraj._curve.solve.spline import Spline
from dptraj._sweep import methods
from dptraj._sweep.entries import Entry, apply, dot, minus, plus, powers, rows, times, total
from dptraj._sweep.system import Problem, System, read
from dptraj._types import Array


class Gradient(NamedTuple):
    """A gradient with respect to the arrays of a `Spline`."""

    waypoints: Any
    durations: Any
    pin_values: Any

    @classmethod
    def types(cls, spline: Spline) -> "Gradient":
        """Return the shapes and types of the fields, for this spline."""
        arrays = spline.waypoints, spline.system.durations, spline.pin_values
        return cls(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays))

    def unless_unused(self, used: jax.Array) -> "Gradient":
        """Return the gradient, with zero for NaN if the loss has not ``used`` the result."""
        return Gradient(
            *(jnp.where(jnp.broadcast_to(used, x.shape) | jnp.isfinite(x), x, 0) for x in self)
        )

    def cotangent(self, spline: Spline) -> tuple[Spline]:
        """Return the gradient in the form that `jax.custom_vjp` needs."""
        system = replace(jax.tree.map(lambda _: None, spline.system), durations=self.durations)
        return (Spline(system, self.waypoints, self.pin_values, spline.guarded),)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def coefficients(spline: Spline, method: str) -> jax.Array:
    """Solve for the spline's coefficients (M, 2s, D), with the adjoint as the reverse rule."""
    return methods.solve(spline, method)


def _coefficients_forward(spline: Spline, method: str) -> Any:
    result = methods.solve(spline, method)
    return result, (spline, result)


def _coefficients_backward(method: str, saved: Any, cotangent: jax.Array) -> tuple[Spline]:
    spline, result = saved
    return methods.solve(_Adjoint(spline, result, cotangent), method).cotangent(spline)


coefficients.defvjp(_coefficients_forward, _coefficients_backward)


def raw_energy(spline: Spline, method: str) -> jax.Array:
    """Return the spline's energy without the custom reverse rule, so that forward mode works."""
    return methods.solve(_Energy(**vars(spline)), method).sum()


energy = jax.custom_vjp(raw_energy, nondiff_argnums=(1,))


def _energy_forward(spline: Spline, method: str) -> Any:
    energies, scale, gradient = methods.solve(_EnergyWithGradient(**vars(spline)), method)
    return energies.sum(), (spline, scale, gradient)


def _energy_backward(method: str, saved: Any, cotangent: jax.Array) -> tuple[Spline]:
    spline, scale, gradient = saved
    gradient = Gradient(*(cotangent * scale * x for x in gradient))
    return gradient.unless_unused(cotangent != 0).cotangent(spline)


energy.defvjp(_energy_forward, _energy_backward)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Energy(Spline):
    """A `Spline` whose result is the energy of each piece: J = T^(1-2s) |m|^2."""

    width = 1

    @property
    def float32_spread(self) -> float:
        return SQRT_SPREAD[4][self.system.order] if self.guarded else np.inf

    @property
    def results(self) -> Any:
        return Gradient.types(self).durations

    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        return [_weight(self.system, index) * total(dot(residual, residual))]

    def assemble(self, table: jax.Array) -> Any:
        return table[:, 0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _EnergyWithGradient(_Energy):
    """A `Spline` whose results are the energy of each piece, a scale, and a `Gradient`.

    That is the gradient of the total energy, over the scale. So the gradient of the energy's
    logarithm does not overflow float32 before the energy does.

    The free derivatives are optimal, so they can be held fixed. With p^(k) at the piece's start,

        dJ/dm = 2 T^(1-2s) m
        dJ/dT = -|p^(s)|^2 - 2 sum_{k=1}^{s-1} (-1)^k p^(s-k) . p^(s+k)
    """

    @property
    def width(self) -> int:  # type: ignore[override]
        return 2 + self.system.order * self.system.axes

    @property
    def results(self) -> Any:
        return super().results, super().results.update(shape=()), Gradient.types(self)

    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        s, c = self.system.order, Spline.emit(self, index, left, right, residual)
        p = [float(factorial(k)) * x for k, x in enumerate(c)]
        by_duration = -(p[s] ** 2) - 2 * sum((-1) ** k * p[s - k] * p[s + k] for k in range(1, s))
        by_modes = [2 * _weight(self.system, index) * m for m in residual]
        return [*super().emit(index, left, right, residual), total(by_duration), *by_modes]

    def assemble(self, table: jax.Array) -> Any:
        scale = jax.lax.stop_gradient(1 + table[:, 0].max(0))
        slopes = table[:, 1:] * (1 / scale)[None, None]
        return table[:, 0], scale, _by_inputs(self, slopes[:, 0], slopes[:, 1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Adjoint(Problem):
    """The adjoint `Problem` of a spline, whose result is the `Gradient` of a loss L.

    It has the spline's matrix. ``cotangent`` is the loss's gradient with respect to the
    ``coefficients`` c. A piece's lower s coefficients are the derivatives at its start, so their
    cotangent is a load on that knot. The upper ones come from its modes, so theirs gives the
    direct gradient g with respect to those. With the weight w = T^(1-2s), and the adjoint's z
    in its derivatives of orders k,

        target = g / w
        dL/dm = g - w C z
        T dL/dT = dL/dm . T dm/dT - sum_{j>=s} j c_j . dL/dc_j + w m . C (2s - 1 - k) z
    """

    spline: Spline
    coefficients: Float[Array, "M 2s D *L"]
    cotangent: Float[Array, "M 2s D *L"]

    @property
    def system(self) -> System:  # type: ignore[override]
        return self.spline.system

    @property
    def width(self) -> int:
        return 1 + self.system.order * self.system.axes

    @property
    def results(self) -> Gradient:
        return Gradient.types(self.spline)

    @property
    def float32_spread(self) -> float:
        return ADJOINT_SPREAD[self.system.order] if self.spline.guarded else np.inf

    def target(self, index: Index) -> list[Entry]:
        s, T = self.system.order, read(self.system.durations, index)[None]
        high = map(times, powers(T, s - 1)[::-1], rows(read(self.cotangent, index))[s:])
        return list(map(stored, apply(polynomial.mode_matrix(s).T, list(high))))

    def load(self, index: Index) -> jax.Array:
        s = self.system.order
        low = read(self.cotangent, index)[1:s] * (1 / polynomial.factorials(s)[1:, None])
        return jnp.where(index < len(self.cotangent), low, 0)

    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        s, T = self.system.order, read(self.system.durations, index)[None]
        c, by_c = (rows(read(x, index)) for x in (self.coefficients, self.cotangent))
        w, C = _weight(self.system, index), np.array(self.system.factor)
        unit_c = list(map(times, powers(T, 2 * s - 1), c))  # These are the coefficients on [0, 1].
        m = apply(polynomial.coefficient_modes(s), unit_c)
        T_dm_dT = apply(polynomial.coefficient_modes(s, stretch=True), unit_c)
        z, k = list(map(times, powers(T, s - 1)[1:] * 2, left + right)), np.tile(range(1, s), 2)
        by_modes = [-w * x for x in residual]
        through_modes = dot(by_modes, T_dm_dT)
        through_powers = dot(range(s, 2 * s), map(times, c[s:], by_c[s:]))
        through_matrix = times(w, dot(m, apply((2 * s - 1 - k) * C, z)))
        T_dL_dT = plus(minus(through_modes, through_powers), through_matrix)
        return [total(stored(T_dL_dT)) / T, *by_modes]

    def assemble(self, table: jax.Array) -> Gradient:
        s = self.system.order
        per_derivative = 1 / polynomial.factorials(s)[None, ..., None]
        direct = self.cotangent[:, :s].astype(float) * per_derivative
        gradient = _by_inputs(self.spline, table[:, 0], table[:, 1:], direct)
        return jax.lax.cond(
            jnp.isfinite(table[:, 0]).all(),
            lambda: gradient,
            lambda: gradient.unless_unused(abs(self.cotangent).sum((0, 1, 2)) != 0),
        )


def _weight(system: System, index: Index) -> jax.Array:
    """Return a piece's T^(1-2s), of shape (1, L)."""
    return powers(1 / read(system.durations, index)[None], 2 * system.order - 1)[-1]


def _by_inputs(
    spline: Spline, by_durations: jax.Array, by_modes: jax.Array, direct: jax.Array | None = None
) -> Gradient:
    """Return the `Gradient`, from those by the durations (M, L) and the modes (M, s D, L).

    The modes are m = C T^k d, in the derivatives d of orders k at a piece's ends. So the gradient
    by those is T^k C' dL/dm, and each knot adds up its two pieces. ``direct`` (M, s, D, L) is a
    further gradient by the derivatives at each piece's start.
    """
    system, s = spline.system, spline.system.order
    C, T = polynomial.energy_factor(s), system.durations.astype(float)[:, None]
    modes = jnp.split(by_modes, s, 1)
    by_ends = list(map(times, powers(T, s - 1) * 2, apply(C.T, modes)))
    by_start, by_end = jnp.stack(by_ends[:s], 1), jnp.stack(by_ends[s:], 1)
    if direct is not None:
        by_start += direct

    def by_knot(orders: Any) -> jax.Array:
        after, before = by_start[:, orders], by_end[:, orders]
        rest = [(0, 0)] * (after.ndim - 1)
        return jnp.pad(after, [(0, 1), *rest]) + jnp.pad(before, [(1, 0), *rest])

    if system.pinned is not None:
        by_values = by_knot(slice(1, s)) * system.pinned.astype(float)[:, :, None]
    elif system.closed or s == 1:
        by_values = jnp.zeros_like(spline.pin_values)
    else:
        last = by_end[-1] if system.count is None else at_lanes(by_end, system.count - 1)
        by_values = jnp.stack([by_start[0, 1:], last[1:]])
    return Gradient(by_knot(0), by_durations, by_values)
