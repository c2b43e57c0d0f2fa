"""The planner's hand-derived gradient and Hessian, against JAX's of the function as stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dptraj import Limits
from dptraj._backend.closures import Closure
from dptraj._limits import given
from dptraj._plan.nlp.constraints import body_rate
from dptraj._plan.nlp.constraints.cones import Cones
from dptraj._plan.nlp.constraints.durations import Durations
from dptraj._plan.nlp.constraints.faces import Faces
from dptraj._plan.nlp.programme import Constraints
from dptraj._plan.nlp.running_cost import Derivatives, RunningCost
from dptraj._plan.nlp.variables import Variables

EVERY_KIND = Limits(2e3, None, 9e4, 3e3, 2e3, None, 1.0, 9e3, 1.2, gravity=3e3)
MU = 5e4


def random_unknowns(variables, *shape):
    unknowns = np.random.default_rng(0).uniform(-0.3, 0.3, (*shape, 2 * variables.knot + 1))
    unknowns[..., : variables.knot] *= 9
    return unknowns


def families(variables, limits):
    width, gravity = variables.dimensions, jnp.asarray(limits.gravity)
    yield Faces(np.random.default_rng(1).normal(size=(width, 3)), np.full((3, 1), 20.0))
    yield Durations(np.float64(-1), np.float64(2))
    for k in variables.derivatives[1:]:
        rows = [row for row in given(limits).values() if row.derivative == k]
        cones = [row.kind.cone(jnp.asarray(row.value), gravity, width) for row in rows]
        yield Cones(jax.tree.map(lambda *x: np.array(x, float)[..., None], *cones), k)
    if variables.order > 2:
        margin = np.ones(body_rate.point_count(variables.order))
        yield body_rate.BodyRate(np.float64(2), np.float64(3e3), margin)


def assert_close(by_hand, by_jax):
    np.testing.assert_allclose(by_hand, by_jax, rtol=1e-8, atol=1e-12 * abs(by_jax).max())


@pytest.mark.parametrize(
    ("variables", "limits"),
    [(Variables(2, 2, (0, 1, 2)), Limits(30.0, 99.0)), (Variables(4, 3, (0, 1, 2, 3)), EVERY_KIND)],
)
def test_the_gradient_and_hessian_are_those_of_the_energy_and_the_barrier(variables, limits):
    @jax.jit
    def both(constraints, z):
        def phi(z):
            piece = variables.piece(z)
            return (piece.modes**2).sum() - MU * jnp.log(constraints.slack(piece)).sum()

        piece = variables.piece(z)
        slack = constraints.slack(piece)
        convex, rest, _ = constraints.hessian(piece, MU / slack, MU / slack**2)
        ours = constraints.gradient(piece, MU / slack), convex + rest
        return ours, (jax.grad(phi)(z), jax.hessian(phi)(z).ravel()), phi(z), convex

    unknowns = random_unknowns(variables)
    ours, theirs, value, convex = both(Constraints((*families(variables, limits),)), unknowns)
    least = np.linalg.eigvalsh(convex.reshape(len(unknowns), -1)).min()
    assert np.isfinite(value) and least > -1e-12 * abs(convex).max()
    jax.tree.map(assert_close, ours, theirs)


@pytest.mark.parametrize(
    ("variables", "speed"), [(Variables(2, 2), False), (Variables(4, 3), True)]
)
def test_those_of_a_running_cost_are_too(variables, speed):
    cost = Closure.of(
        lambda p, v, a: 1e3 * jnp.sin(p @ a / 99 + p[0] * (v[1] / 9 if speed else 1)),
        *[jax.ShapeDtypeStruct((variables.dimensions,), float)] * 3,
    )
    origin = np.random.default_rng(2).normal(size=(variables.dimensions, 2))
    running = RunningCost(jax.tree.map(jnp.asarray, cost), origin, np.ones(2, bool), variables)

    @jax.jit
    def both(running, z):
        def total(z):
            return running.cost(z).sum()

        found = Derivatives(running, z, running.cost(z), True)
        whole = jnp.diagonal(jax.hessian(total)(z), axis1=0, axis2=2).reshape(-1, 2).T
        return (
            (found.gradient(), sum(found.hessian())),
            (jax.grad(total)(z), whole),
            found.hessian(),
        )

    unknowns = random_unknowns(variables, 2)
    ours, theirs, (convex, _) = both(running, unknowns)
    least = np.linalg.eigvalsh(convex.reshape(2, unknowns.shape[1], -1)).min()
    assert least > -1e-12 * abs(convex).max()
    jax.tree.map(assert_close, ours, theirs)
