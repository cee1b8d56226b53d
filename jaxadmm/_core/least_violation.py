"""The point of dom h that comes nearest to meeting linear rows, in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import dot, dots, eps, positive_or_one
from jaxadmm._tracing.control import loop, select
from jaxadmm._tuning import Evidence


class _Descent(NamedTuple):
    x: Array
    before: Array
    age: Array  # of the momentum
    lipschitz: Array
    steps: Array
    moving: Array


def least_violation(
    problem: Problem, A: Operator, offsets: Array, x: Array, damping: Array
) -> Array:
    """By accelerated projected gradients from x, where A x - b is `offsets`.

    `damping`, a weight for each variable, holds it near x, as in Levenberg and Marquardt's method.
    """
    metric = problem.h.tie(positive_or_one(A.column_squares(jnp.ones_like(offsets)) + damping))

    def descend(old: _Descent) -> _Descent:
        ahead = old.x + old.age / (old.age + 3) * (old.x - old.before)
        violation, steps = (
            problem.clamp(offsets + A.apply(ahead - x)),
            1 / (old.lipschitz * metric),
        )
        new = problem.h.project(
            ahead - steps * (A.adjoint(violation) + damping * (ahead - x)), steps
        )
        move, image = new - ahead, A.apply(new - ahead)
        moved, onwards = dots((metric * move, move), (metric * move, new - old.x))
        advanced = old._replace(
            x=new,
            before=old.x,
            age=jnp.where(onwards < 0, 0, old.age + 1),
            moving=old.lipschitz**2 * moved > eps(x) ** 1.5 * dot(violation, violation),
        )
        stable = dot(image, image) + dot(damping * move, move) <= old.lipschitz * moved
        stiffer = old._replace(lipschitz=2 * old.lipschitz)
        return select(stable, advanced, stiffer)._replace(steps=old.steps + 1)

    zero = jnp.zeros((), x.dtype)
    start = _Descent(
        x=x, before=x, age=zero, lipschitz=zero + 1, steps=jnp.int32(0), moving=jnp.bool_(True)
    )
    return loop(
        lambda state: state.moving & (state.steps < Evidence.DESCENT_STEPS), descend, start
    ).x
