"""Thomas-style block elimination: a forward scan that eliminates, a backward one that substitutes.

A sweep may also carry an *anchor*: the knot it began at, left as an unknown. That reduces a run
of links to one link between its two ends, which is how loops are closed and chains partitioned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from dptraj._sweep.chain import Chain, Form, Knot, Link, Method, Part
from dptraj._sweep.entries import Entry, filled, pack, plus, take, unpack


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

    def blank(self, size: int) -> Form:
        entry = self.lanes if self.per_lane else self.lanes[0]
        rows = [[*[None] * i, *[entry] * (size - i), self.lanes] for i in range(size)]
        return Form(rows, [self.lanes if self.forced else None] * size)

    def pack_form(self, form: Form) -> jax.Array:
        size = len(form.force)
        whole = Form([*form.rows, *[[None] * (size + 1)] * (size - len(form.rows))], form.force)
        return pack(jax.tree.map(lambda like, x: filled(x, like), self.blank(size), whole))

    def unpack_form(self, packed: jax.Array, size: int) -> Form:
        return unpack(packed, self.blank(size))

    def pack_solution(self, unknowns: list[Entry], residual: list[Entry]) -> jax.Array:
        missing = len(unknowns) * self.method.CAREFUL - len(residual)
        return pack([filled(x, self.lanes) for x in (*unknowns, *residual, *[None] * missing)])

    def unpack_solution(self, packed: jax.Array, size: int) -> tuple[list[Entry], list[Entry]]:
        like = [self.lanes] * size
        return unpack(packed, (like, like * self.method.CAREFUL))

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
    end: Callable[[bool], Form] | None  # The first or the last; None in a closed chain.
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

        def end(last: bool) -> Form:
            return algebra.from_knot(chain.ends()[last].shifted(guess(chain.count * last)))

        def emit(
            index: Any, flip: bool, near: list[Entry], far: list[Entry], residual: list[Entry]
        ) -> jax.Array:
            residual = algebra.method.link_residual(oriented(index, flip), near + far, residual)
            left, right = (
                list(map(plus, unknowns, guess(index + side)))
                for side, unknowns in enumerate((far, near) if flip else (near, far))
            )
            return chain.emit(index, left, right, residual)

        return cls(chain.count, link, knot, None if chain.closed else end, emit)


class Sweep:
    """The two scans over links ``first .. first + count - 1``.

    Args:
        flip: eliminate from right to left.
        anchored: the carried form is over [current knot, anchor].
        stop: links from this index on are skipped.
        in_place: keep the records in the output's own rows, if they fit. Page faults dominate on
            long chains, so this is worth a third of the time.
    """

    def __init__(
        self,
        algebra: Algebra,
        path: Path,
        first: Any,
        count: int,
        *,
        flip: bool = False,
        anchored: bool = False,
        stop: int | None = None,
        in_place: bool = False,
    ) -> None:
        self.algebra, self.path, self.first, self.count = algebra, path, first, count
        self.flip, self.stop, self.in_place = flip, stop, in_place
        self.carried = algebra.size * (1 + anchored)

    def _unless_skipped(self, index: Any, new: jax.Array, old: jax.Array) -> jax.Array:
        return new if self.stop is None else jnp.where(index < self.stop, new, old)

    def _eliminate(self, carry: jax.Array, row: jax.Array) -> tuple[jax.Array, Any]:
        algebra, n, index = self.algebra, self.algebra.size, self.first + row
        places = [*range(n), *range(2 * n, n + self.carried)]
        parts = [
            (algebra.unpack_form(carry, self.carried), places),
            (self.path.knot(index + 1 if self.flip else index), range(n)),
            self.path.link(index, self.flip),
        ]
        rest, record = algebra.method.eliminate(parts, n + self.carried, n)
        return self._unless_skipped(index, algebra.pack_form(rest), carry), record

    def _substitute(self, carry: jax.Array, row: jax.Array, record: Any) -> tuple[Any, jax.Array]:
        algebra, n, index = self.algebra, self.algebra.size, self.first + row
        rest, residual = algebra.unpack_solution(carry, self.carried)
        near, (carried, _, own) = algebra.method.substitute(record, rest, residual)
        solution = self._unless_skipped(
            index, algebra.pack_solution(near + rest[n:], carried), carry
        )
        return solution, self.path.emit(index, self.flip, near, rest[:n], own)

    def _scan(self, step: Callable[..., Any], carry: Any, xs: Any, backward: bool) -> Any:
        """Scan with the row number counted in the carry, which spares an array of them."""
        descending = backward != self.flip

        def body(state: Any, x: Any) -> Any:
            row, carry = state
            carry, y = step(carry, row, x)
            return (row - 1 if descending else row + 1, carry), y

        start = jnp.int32(self.count - 1 if descending else 0)
        (_, carry), ys = jax.lax.scan(body, (start, carry), xs, self.count, reverse=descending)
        return carry, ys

    def forward(self, form: jax.Array, width: int = 0) -> tuple[jax.Array, "Records"]:
        """Eliminate from a packed form on the near end to one on the far end.

        Rows of records are padded to ``width``, so that outputs of that width can replace them.
        """
        layout: Any = None

        def step(carry: jax.Array, row: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            nonlocal layout
            carry, record = self._eliminate(carry, row)
            layout = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), record)
            spare = width - sum(x.size for x in jax.tree.leaves(record)) if self.in_place else 0
            return carry, pack([record, jnp.zeros(spare, form.dtype) if spare > 0 else None])

        form, records = self._scan(step, form, None, backward=False)
        leaves, structure = jax.tree.flatten(layout)
        return form, Records(records, (tuple(leaves), structure))

    def backward(
        self, solution: jax.Array, records: "Records", width: int = 0
    ) -> tuple[jax.Array, jax.Array]:
        """Substitute from the far end's packed solution, to the near end's and the outputs."""
        layout = records.layout[1].unflatten(records.layout[0])

        def step(carry: jax.Array, row: jax.Array, record: jax.Array) -> tuple[Any, jax.Array]:
            return self._substitute(carry, row, unpack(record, layout))

        if not (self.in_place and records.rows.shape[1] == width):
            return self._scan(step, solution, records.rows, backward=True)

        # The next record is read after the write and carried. A read before the write that XLA
        # cannot prove to come first would make it copy the whole buffer at every step.
        def overwrite(state: Any, row: jax.Array, _: None) -> tuple[Any, None]:
            carry, record, buffer = state
            carry, output = step(carry, row, record)
            buffer = jax.lax.dynamic_update_index_in_dim(
                buffer, output, row, 0, allow_negative_indices=False
            )
            return (carry, take(buffer, row + 1 if self.flip else row - 1), buffer), None

        start = (solution, records.rows[0 if self.flip else -1], records.rows)
        (solution, _, outputs), _ = self._scan(overwrite, start, None, backward=True)
        return solution, outputs


@dataclass(frozen=True)
class Records:
    """What a forward scan leaves for the backward one: one packed record for each link."""

    rows: jax.Array
    layout: Any


jax.tree_util.register_dataclass(Records, ["rows"], ["layout"])
