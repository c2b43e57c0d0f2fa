"""Thomas-style block elimination: a forward scan that eliminates, a backward one that substitutes.

A sweep may also carry an *anchor*: the knot it began at, left as an unknown. That reduces a run
of links to one link between its two ends, which is how loops are closed and chains partitioned.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from dptraj._sweep.chain import Chain, Form, Knot, Link, Method, Part
from dptraj._sweep.entries import INDEX, Entry, filled, pack, plus, unpack
from dptraj._sweep.kernel import computed_once

# Some unknowns, and the residual of the form that was carried in them.
Solution = tuple[list[Entry], list[Entry]]


@dataclass(frozen=True)
class Algebra:
    """A method, with the shapes that its forms and solutions have in a loop's carry."""

    method: Method
    size: int
    lanes: jax.Array
    per_lane: bool  # Whether each right-hand side has a matrix of its own.
    forced: bool

    @classmethod
    def of(cls, chain: Chain, method: Method) -> "Algebra":
        knot = chain.knot(0)
        forced = knot.force is not None and method.CAREFUL
        return cls(method, chain.size, chain.lanes, knot.pinned is not None, forced)

    def from_knot(self, knot: Knot) -> Form:
        return self.method.from_knot(knot, self.size, self.lanes.dtype)

    def whole_form(self, form: Form) -> Form:
        """An upper-triangular form with its known zeros written out, fit to be carried."""
        size, entry = len(form.force), self.lanes if self.per_lane else self.lanes[0]
        like = Form(
            [[*[None] * i, *[entry] * (size - i), self.lanes] for i in range(size)],
            [self.lanes if self.forced else None] * size,
        )
        rows = [*form.rows, *[[None] * (size + 1)] * (size - len(form.rows))]
        return jax.tree.map(lambda like, x: filled(x, like), like, Form(rows, form.force))

    def whole_solution(self, unknowns: list[Entry], residual: list[Entry]) -> Solution:
        residual = residual + [None] * (len(unknowns) * self.method.CAREFUL - len(residual))
        return [filled(x, self.lanes) for x in unknowns], [filled(x, self.lanes) for x in residual]

    def settle(self, parts: list[Part]) -> tuple[list[Entry], list[list[Entry]]]:
        """Solve for the one knot that is left."""
        _, record = self.method.eliminate(parts, self.size, self.size)
        return self.method.substitute(record, [], [])


@dataclass(frozen=True)
class Path:
    """A chain in a method's terms. ``flip`` says that a link is met from its right end."""

    count: int
    link: Callable[[Any, bool], Part]  # Over [near knot, far knot].
    knot: Callable[[Any], Form]
    ends: Callable[[], tuple[Knot, Knot]] | None  # None in a closed chain.
    emit: Callable[[Any, bool, list[Entry], list[Entry], list[Entry]], jax.Array]

    @classmethod
    def of(cls, chain: Chain, algebra: Algebra) -> "Path":
        def guess(index: Any) -> list[Entry]:
            return chain.guess(index) if algebra.method.CAREFUL else [None] * chain.size

        def oriented(index: Any, flip: bool) -> Link:
            link = chain.link(index).shifted(guess(index) + guess(index + 1))
            return link.flipped() if flip else link

        def link(index: Any, flip: bool) -> Part:
            return algebra.method.from_link(oriented(index, flip)), range(2 * chain.size)

        def knot(index: Any) -> Form:
            return algebra.from_knot(chain.knot(index).shifted(guess(index)))

        def ends() -> tuple[Knot, Knot]:
            first, last = chain.ends()
            return first.shifted(guess(0)), last.shifted(guess(chain.count))

        def emit(
            index: Any, flip: bool, near: list[Entry], far: list[Entry], residual: list[Entry]
        ) -> jax.Array:
            residual = algebra.method.link_residual(oriented(index, flip), near + far, residual)
            left, right = (
                list(map(plus, unknowns, guess(index + side)))
                for side, unknowns in enumerate((far, near) if flip else (near, far))
            )
            return chain.emit(index, left, right, list(map(computed_once, residual)))

        return cls(chain.count, link, knot, None if chain.closed else ends, emit)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """Where a sweep's outputs go: rows of ``width`` values in a flat buffer, from row ``first``."""

    buffer: jax.Array
    first: Any
    width: int = field(metadata={"static": True})

    def put(self, row: Any, values: jax.Array) -> "Space":
        start = [(self.first + row) * self.width]
        return replace(self, buffer=jax.lax.dynamic_update_slice(self.buffer, values, start))

    def get(self, row: Any) -> jax.Array:
        return jax.lax.dynamic_slice(self.buffer, [(self.first + row) * self.width], [self.width])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Records:
    """What a forward scan leaves for the backward one: one packed record for each link."""

    rows: jax.Array | None  # None if they are in ``space``.
    space: Space | None
    layout: Any = field(metadata={"static": True})


@dataclass(frozen=True)
class Sweep:
    """The two scans over links ``first .. first + count - 1``.

    Attributes:
        anchored: the carried form is over [current knot, anchor].
        stop: links from this index on are skipped.
    """

    algebra: Algebra
    path: Path
    first: Any
    count: int
    anchored: bool = False
    stop: int | None = None

    @property
    def carried(self) -> int:
        return self.algebra.size * (1 + self.anchored)

    def _unless_skipped(self, index: Any, new: Any, old: Any) -> Any:
        if self.stop is None:
            return new
        return jax.tree.map(partial(jnp.where, index < self.stop), new, old)

    def _eliminate(self, carry: Form, row: jax.Array) -> tuple[Form, Any]:
        algebra, n, index = self.algebra, self.algebra.size, self.first + row
        places = [*range(n), *range(2 * n, n + self.carried)]
        parts = [
            (carry, places),
            (self.path.knot(index), range(n)),
            self.path.link(index, False),
        ]
        rest, record = algebra.method.eliminate(parts, n + self.carried, n)
        return self._unless_skipped(index, algebra.whole_form(rest), carry), record

    def _substitute(self, carry: Solution, row: jax.Array, record: Any) -> tuple[Any, jax.Array]:
        algebra, n, index = self.algebra, self.algebra.size, self.first + row
        rest, residual = carry
        near, (carried, _, own) = algebra.method.substitute(record, rest, residual)
        solution = algebra.whole_solution(near + rest[n:], carried)
        output = self.path.emit(index, False, near, rest[:n], own)
        return self._unless_skipped(index, solution, carry), output

    def _scan(self, step: Callable[..., Any], carry: Any, xs: Any, reverse: bool) -> Any:
        """Scan with the row number counted in the carry, which spares an array of them."""

        def body(state: Any, x: Any) -> Any:
            row, carry = state
            carry, y = step(carry, row, x)
            return (row - 1 if reverse else row + 1, carry), y

        start = INDEX(self.count - 1 if reverse else 0)
        (_, carry), ys = jax.lax.scan(body, (start, carry), xs, self.count, reverse=reverse)
        return carry, ys

    def forward(self, form: Form, space: Space | None = None) -> tuple[Form, Records]:
        """Eliminate from a form on the left end to one on the right end.

        ``space`` will receive the outputs. Records that fit are kept in it until then, which
        halves the page faults that dominate on a long chain.
        """
        layout: Any = None

        def step(state: Any, row: jax.Array, _: None) -> tuple[Any, jax.Array | None]:
            nonlocal layout
            form, record = self._eliminate(state[0], row)
            layout = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), record)
            packed = pack(record)
            if space is None or len(packed) > space.width:
                return (form, state[1]), packed
            return (form, state[1].put(row, packed)), None

        (form, space), rows = self._scan(
            step, (self.algebra.whole_form(form), space), None, reverse=False
        )
        leaves, structure = jax.tree.flatten(layout)
        return form, Records(rows, space, (structure, tuple(leaves)))

    def backward(self, solution: Solution, records: Records) -> tuple[Solution, jax.Array]:
        """Substitute from the right end's solution, to the left end's and the outputs."""
        layout = jax.tree.unflatten(*records.layout)
        solution = self.algebra.whole_solution(*solution)

        def step(carry: Solution, row: jax.Array, record: jax.Array) -> tuple[Any, jax.Array]:
            return self._substitute(carry, row, unpack(record, layout))

        if records.space is None:
            return self._scan(step, solution, records.rows, reverse=True)

        # A record in the space is read after the write before it, and carried. A read that XLA
        # cannot prove to come before a write would make it copy the whole buffer at every step.
        def read(space: Space, row: Any) -> jax.Array | None:
            return space.get(row) if records.rows is None else None

        def overwrite(state: Any, row: jax.Array, record: jax.Array | None) -> tuple[Any, None]:
            carry, carried, space = state
            carry, output = step(carry, row, carried if record is None else record)
            space = space.put(row, output)
            return (carry, read(space, row - 1), space), None

        start = (solution, read(records.space, INDEX(self.count - 1)), records.space)
        (solution, _, space), _ = self._scan(overwrite, start, records.rows, reverse=True)
        return solution, space.buffer
