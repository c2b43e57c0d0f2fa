"""Orders in which to eliminate a chain. All are exact, and give the same outputs up to rounding."""

from math import ceil
from typing import Any

import jax
import jax.numpy as jnp

from dptraj._sweep.chain import Chain, Form, Method, Part
from dptraj._sweep.entries import Entry, take
from dptraj._sweep.kernel import one_kernel
from dptraj._sweep.thomas import Algebra, Path, Records, Sweep


def _whole(algebra: Algebra, path: Path, width: int = 0) -> jax.Array:
    if path.end is None:
        return _closed(algebra, path)
    sweep = Sweep(algebra, path, 0, path.count, in_place=width > 0)
    form, records = sweep.forward(algebra.pack_form(path.end(False)), width)
    forms = [algebra.unpack_form(form, algebra.size), path.knot(path.count), path.end(True)]
    last, residuals = algebra.settle([(form, range(algebra.size)) for form in forms])
    return sweep.backward(algebra.pack_solution(last, residuals[0]), records, width)[1]


def _condense(
    algebra: Algebra, path: Path, first: Any, count: int, stop: int | None = None
) -> tuple[jax.Array, tuple[Any, Records]]:
    """Reduce ``count`` links to one packed form over [right end, left end]."""
    head, record = algebra.method.eliminate([path.link(first, True)], 2 * algebra.size, 0)
    sweep = Sweep(algebra, path, first + 1, count - 1, anchored=True, stop=stop)
    form, records = sweep.forward(algebra.pack_form(head))
    return form, (record, records)


def _expand(
    algebra: Algebra,
    path: Path,
    first: Any,
    solution: jax.Array,
    saved: tuple[Any, Records],
    stop: int | None = None,
) -> jax.Array:
    """Undo `_condense`: the outputs of its links, from the solution at its two ends."""
    n, (record, records) = algebra.size, saved
    sweep = Sweep(algebra, path, first + 1, len(records.rows), anchored=True, stop=stop)
    solution, outputs = sweep.backward(solution, records)
    unknowns, residual = algebra.unpack_solution(solution, 2 * n)
    _, (own,) = algebra.method.substitute(record, unknowns, residual)
    return jnp.concatenate([path.emit(first, True, unknowns[:n], unknowns[n:], own)[None], outputs])


def _closed(algebra: Algebra, path: Path) -> jax.Array:
    n = algebra.size
    form, records = _condense(algebra, path, 0, path.count)
    parts: list[Part] = [
        (algebra.unpack_form(form, 2 * n), [*range(n), *range(n)]),
        (path.knot(0), range(n)),
    ]
    seam, residuals = algebra.settle(parts)
    return _expand(algebra, path, 0, algebra.pack_solution(seam + seam, residuals[0]), records)


def sequential(chain: Chain, method: Method, width: int = 0) -> jax.Array:
    """One sweep from end to end. Given the outputs' ``width``, it works in place where it can."""
    algebra = Algebra.of(chain, method)
    return _whole(algebra, Path.of(chain, algebra), width)


def two_sided(chain: Chain, method: Method, width: int) -> jax.Array:
    """Two segments of an open chain, swept towards their joint by two CPU cores.

    Each has a true end to start from, so there is no anchor and no extra arithmetic.
    """
    middle = chain.count // 2

    def sweep(chain: Chain, flip: bool) -> Sweep:
        algebra = Algebra.of(chain, method)
        first, count = (middle, chain.count - middle) if flip else (0, middle)
        return Sweep(algebra, Path.of(chain, algebra), first, count, flip=flip, in_place=True)

    def inward(flip: bool) -> tuple[jax.Array, Records]:
        def run(chain: Chain) -> tuple[jax.Array, Records]:
            half = sweep(chain, flip)
            assert half.path.end is not None
            return half.forward(half.algebra.pack_form(half.path.end(flip)), width)

        return one_kernel(run)(chain)

    def joint(chain: Chain, packed: list[jax.Array]) -> list[jax.Array]:
        algebra = Algebra.of(chain, method)
        forms = [algebra.unpack_form(form, chain.size) for form in packed]
        forms.append(Path.of(chain, algebra).knot(middle))
        unknowns, residuals = algebra.settle([(form, range(chain.size)) for form in forms])
        return [algebra.pack_solution(unknowns, residual) for residual in residuals[:2]]

    def outward(flip: bool, solution: jax.Array, records: Records) -> jax.Array:
        def run(chain: Chain, solution: jax.Array, records: Records) -> jax.Array:
            return sweep(chain, flip).backward(solution, records, width)[1]

        return one_kernel(run)(chain, solution, records)

    halves = [inward(False), inward(True)]
    solutions = one_kernel(joint)(chain, [form for form, _ in halves])
    return jnp.concatenate([outward(bool(k), solutions[k], halves[k][1]) for k in (0, 1)])


def partitioned(chain: Chain, method: Method, length: int) -> jax.Array:
    """Segments of ``length`` links swept side by side, then their joints likewise, recursively."""
    algebra = Algebra.of(chain, method)
    return _partition(algebra, Path.of(chain, algebra), length)


def _partition(algebra: Algebra, path: Path, length: int) -> jax.Array:
    if path.count <= length:
        return _whole(algebra, path)
    n, count = algebra.size, ceil(path.count / length)
    stop = path.count if path.count % length else None
    firsts = jnp.arange(count, dtype=jnp.int32) * length
    forms, records = jax.vmap(lambda first: _condense(algebra, path, first, length, stop))(firsts)

    def link(index: Any, flip: bool) -> Part:
        places = range(2 * n) if flip else [*range(n, 2 * n), *range(n)]
        return algebra.unpack_form(take(forms, index), 2 * n), places

    def knot(index: Any) -> Form:
        return path.knot(jnp.minimum(index * length, path.count))

    def emit(
        index: Any, flip: bool, near: list[Entry], far: list[Entry], residual: list[Entry]
    ) -> jax.Array:
        return algebra.pack_solution(near + far if flip else far + near, residual)

    def expand(first: jax.Array, solution: jax.Array, saved: Any) -> jax.Array:
        return _expand(algebra, path, first, solution, saved, stop)

    solutions = _partition(algebra, Path(count, link, knot, path.end, emit), length)
    outputs = jax.vmap(expand)(firsts, solutions, records)
    return outputs.reshape(count * length, -1)[: path.count]
