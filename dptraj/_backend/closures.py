"""Turn a user's function into a pytree whose code is static and whose numbers are leaves.

A new closure over new parameters then reuses the program that was compiled for the last one, and a
gradient reaches whatever it closes over.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from dptraj._backend.codegen import short_sum
from dptraj._backend.retyping import operand_types, release_arrays, repaired_parameters
from dptraj._backend.tracing import eagerly

# A matrix product of at most this many multiplications is done by elementwise operations, since a
# `dot_general` would keep a loop from compiling as one kernel (see `kernel.py`).
_FEW_TERMS = 64

# The planner takes derivatives up to this order, so rules for higher ones cannot change a plan.
_HIGHEST_DERIVATIVE = 2

# This caches the keys of `custom_jvp` rules by order of derivative. A jitted function keeps its
# rules, so the same ones appear in every trace of it.
_RULE_KEYS: WeakKeyDictionary[Callable, dict[int, Hashable]] = WeakKeyDictionary()


class _Step(NamedTuple):
    """A step is one equation of a jaxpr, with the numbers of the values it reads and writes.

    The arguments are numbered first, then the constants and results in order of appearance.
    """

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True)
class _Code:
    """This is a closure's static part. Two are equal if they compute the same from their leaves.

    ``leaves`` gives the number and the type of each leaf, and ``fixed`` the other constants.
    ``generators`` gives the implementation of each leaf that is a random key.
    """

    key: Hashable
    steps: Sequence[_Step] = field(compare=False, repr=False)
    leaves: Sequence[tuple[int, Any]] = field(compare=False, repr=False)
    fixed: dict[int, Any] = field(compare=False, repr=False)
    generators: dict[int, Any] = field(compare=False, repr=False)
    arguments: Sequence[Any] = field(compare=False, repr=False)
    result: int = field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A closure is a traced function, stored as a pytree whose leaves are its parameters.

    A call maps arrays to one array, which has the dtype of the first argument.
    """

    leaves: list[Any]
    code: _Code = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., jax.Array], *arguments: jax.ShapeDtypeStruct) -> "Closure":
        """Trace a function for arguments of these shapes and types."""
        steps: list[_Step] = []
        leaves: dict[int, tuple[Any, Any]] = {}
        fixed: dict[int, Any] = {}
        generators: dict[int, Any] = {}
        numbers = iter(range(len(arguments), 2**62))

        def constant(value: Any, aval: Any, is_leaf: bool) -> int:
            number = next(numbers)
            if not is_leaf:
                fixed[number] = value
            elif _is_random_key(aval):
                leaves[number] = jax.random.key_data(value), aval
                generators[number] = jax.random.key_impl(value)
            else:
                leaves[number] = value, aval
            return number

        def inline(closed: Any, inputs: Sequence[int], outermost: bool) -> list[int]:
            jaxpr = closed.jaxpr
            known = dict(zip(jaxpr.invars, inputs, strict=True))
            for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
                known[name] = constant(value, name.aval, True)

            def read(atom: Any) -> int:
                if isinstance(atom, core.Var):
                    return known[atom]
                return constant(atom.val, atom.aval, outermost and atom.aval.dtype.kind == "f")

            for equation in jaxpr.eqns:
                inputs = tuple(map(read, equation.invars))
                if equation.primitive is core.primitives.jit_p:
                    outputs = inline(equation.params["jaxpr"], inputs, False)
                else:
                    outputs = [next(numbers) for _ in equation.outvars]
                    steps.append(_Step(equation, inputs, tuple(outputs)))
                known.update(zip(equation.outvars, outputs, strict=True))
            return [*map(read, jaxpr.outvars)]

        traced = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
        release_arrays(traced)
        (result,) = inline(traced, range(len(arguments)), True)
        types = [(number, aval) for number, (_, aval) in leaves.items()]
        parts = [(_operation_key(x.equation, _HIGHEST_DERIVATIVE), x.inputs) for x in steps]
        key = (*parts, _key((types, fixed, traced.in_avals, result), 0))
        code = _Code(key, steps, types, fixed, generators, traced.in_avals, result)
        return cls([value for value, _ in leaves.values()], code)

    def reads(self, argument: int) -> bool:
        """Return whether the function uses the argument at this position."""
        return any(argument in step.inputs for step in self.code.steps)

    @property
    def is_straight_line(self) -> bool:
        """Return whether the function has no loop, branch or side effect."""
        equations = [step.equation for step in self.code.steps]
        nested = (
            x.primitive.name in ("while", "scan", "cond") or x.params.get("num_consts")
            for x in equations
        )
        return not any(nested) and not any(x.effects for x in equations)

    def narrowed(self) -> "Closure":
        """Return the closure with each leaf in its traced dtype, so that no loop converts it."""
        pairs = zip(self.leaves, self.code.leaves, strict=True)
        leaves = [x.astype(aval.dtype) if x.dtype.kind == "f" else x for x, (_, aval) in pairs]
        return replace(self, leaves=leaves)

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        code = self.code
        values = code.fixed | {
            k: x.astype(code.arguments[k].dtype) for k, x in enumerate(arguments)
        }
        for leaf, (number, _) in zip(self.narrowed().leaves, code.leaves, strict=True):
            values[number] = leaf
        for number, generator in code.generators.items():
            values[number] = jax.random.wrap_key_data(values[number], impl=generator)
        for equation, inputs, outputs in code.steps:
            found = _apply(equation, [values[number] for number in inputs])
            values.update(zip(outputs, jax.tree.leaves(found), strict=True))
        return jnp.asarray(values[code.result]).astype(arguments[0].dtype)


def _is_random_key(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _apply(equation: Any, operands: list[Any]) -> Any:
    """Evaluate one equation of a jaxpr on these operands."""
    primitive = equation.primitive
    operands = [
        x if getattr(x, "dtype", dtype) == dtype else jax.lax.convert_element_type(x, dtype)
        for x, dtype in zip(operands, operand_types(equation), strict=True)
    ]
    if primitive is core.primitives.dot_general_p:
        summed, batch = equation.params["dimension_numbers"]
        (result,) = (x.aval for x in equation.outvars)
        terms = prod(operands[0].shape[axis] for axis in summed[0])
        if not batch[0] and 0 < terms * result.size <= _FEW_TERMS:
            left, right = (
                jnp.moveaxis(x.astype(result.dtype), axes, range(len(axes))).reshape(terms, -1)
                for x, axes in zip(map(jnp.asarray, operands), summed, strict=True)
            )
            return short_sum(left[:, :, None] * right[:, None], 0).reshape(result.shape)
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(repaired_parameters(equation)))


def _operation_key(equation: Any, order: int) -> Hashable:
    """Return a key for what an equation computes, and for its derivatives up to this order."""
    parameters = dict(equation.params)
    rule = parameters.pop("jvp_jaxpr_fun", None)
    if rule is None or not order:
        return equation.primitive, _key(parameters, order)
    known = _RULE_KEYS.setdefault(rule.f, {})
    if order not in known:
        operands = len(equation.invars) - parameters["num_consts"]
        # A frozenset remembers its hash, which `jax.jit` asks for at every call.
        known[order] = frozenset([_rule_key(rule, operands, order)])
    return equation.primitive, _key(parameters, order), known[order]


def _rule_key(rule: Any, operands: int, order: int) -> Hashable:
    """Return a key for a `custom_jvp` rule, by tracing it with a tangent for every operand."""
    try:
        traced = rule.call_wrapped(*[False] * operands)
    except Exception:
        # The cost may never need this rule. If it does, the error is raised again then.
        return None
    release_arrays(*traced[:2])
    return _key(traced, order - 1)


def _key(part: Any, order: int) -> Hashable:
    """Return a key that is equal for two traces of the same computation.

    The two then also have the same derivatives, up to ``order``. An opaque object is keyed by its
    `id`, which stays unique since the closure's code keeps the object alive.
    """
    if isinstance(part, dict):
        return _key([*part.items()], order)
    if isinstance(part, list | tuple):
        return tuple(_key(x, order) for x in part)
    if isinstance(part, jax.core.Tracer):
        return id(part)
    if hasattr(part, "eqns"):
        jaxpr = getattr(part, "jaxpr", part)
        names = [*jaxpr.constvars, *jaxpr.invars, *(x for e in jaxpr.eqns for x in e.outvars)]
        numbers = {name: (k, name.aval) for k, name in enumerate(names)}

        def atoms(each: Sequence[Any]) -> Hashable:
            return tuple(
                (_key(x.val, 0), x.aval) if isinstance(x, core.Literal) else numbers[x]
                for x in each
            )

        body = tuple((_operation_key(e, order), atoms(e.invars)) for e in jaxpr.eqns)
        return body, atoms(jaxpr.outvars), _key(getattr(part, "consts", ()), 0)
    if isinstance(part, jax.Array) and _is_random_key(part):
        with eagerly():
            return part.dtype, _key(jax.random.key_data(part), 0)
    if isinstance(part, float | jax.Array) or (hasattr(part, "__array__") and not callable(part)):
        array = np.asarray(part)
        return array.dtype, array.shape, array.tobytes()
    return id(part) if hasattr(part, "debug_info") else part
