"""`Auto`'s stepsize, multiplier and penalty rules: eager at first, then the paper's."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import steps
from jaxadmm._auto.memory import Center
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.certificate import Reading
from jaxadmm._core.method import Iterate, Update
from jaxadmm._core.rules import ALPHA, BOUND, multiplier_test
from jaxadmm._core.scaling import curvature_scale
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import select
from jaxadmm._util.numerics import change, dot, eps, huge, norm

_MOST_INHERITED = 64  # c / L from a warm start; a failed run leaves c enormous


def measure(problem: Problem, recipe: Recipe, iterate: Iterate) -> Iterate:
    """Estimate the curvature L, and start afresh from it if it is far below the last estimate."""
    x, memory = iterate.x, iterate.memory
    value, gradient = jax.value_and_grad(problem.smooth)(x)
    size = jnp.maximum(norm(x), norm(problem.clamp(memory.center.offsets)))
    scale = curvature_scale(problem, x, gradient, size) if recipe.measured else jnp.ones_like(size)
    center = memory.center._replace(value=value, gradient=gradient)
    memory = memory._replace(center=center, measure=jnp.bool_(False))
    first = jnp.isinf(memory.scale)
    inherited = jnp.minimum(iterate.penalty / scale, _MOST_INHERITED)
    ratio = jnp.where(first, inherited, iterate.penalty / memory.scale)
    penalty = jnp.maximum(recipe.penalty, ratio) * scale
    curvature = scale * (1 + 1 / recipe.stepsize) + penalty * min(problem.b.size, 1)
    # Multipliers learnt where f was far steeper would take long to unlearn.
    comparable = first | (scale > 1e-3 * memory.scale)
    fresh = Iterate(
        x,
        iterate.multipliers * jnp.where(comparable, 1, scale / memory.scale),
        penalty,
        jnp.reshape(recipe.stepsize / scale, 1),
        memory._replace(glide=steps.at_rest(x, curvature), scale=scale),
    )
    return select(scale < 0.1 * memory.scale, fresh, iterate._replace(memory=memory))


def update(
    problem: Problem,
    recipe: Recipe,
    iterate: Iterate,
    reading: Reading,
    center: Center,
    count: Array,
) -> Update:
    """What follows first-order sweep number `count`, which ended at `center`."""
    z, q, c, stepsizes, memory = iterate
    glide, old, eager, point = memory.glide, memory.center, memory.goal.eager, reading.point
    before, after = (problem.clamp(q + c * offsets) for offsets in (old.offsets, center.offsets))

    accepted, descent = _descends(problem, iterate, reading, center, before, after)
    easy = eager & (glide.steps <= recipe.easy) & (stepsizes[0] * memory.scale < 1 / eps(z))
    stepsize = stepsizes[0] * jnp.where(accepted, jnp.where(easy, 2, 1), 0.5).astype(z.dtype)

    violation = norm(after - q) / c
    keen = reading.stationary | (point.stationarity <= recipe.eagerness * c * violation)
    tested, epochs = multiplier_test(memory.epochs, reading, descent, ALPHA, BOUND * reading.limit)
    changed = accepted & jnp.where(eager, keen, tested)

    halved = changed & (violation <= memory.violation / 2)
    patience = memory.patience + glide.steps.astype(c.dtype)
    # A larger c slows the steps, which must not in turn be the reason to raise it again.
    overdue = patience * memory.scale >= recipe.window * c
    slow = changed & ~halved & (reading.stationary | overdue)
    # x drifts from the constraints if c is too small to bound the augmented Lagrangian below.
    size = norm(point.x)
    drifting = (size > 2 * norm(z)) | (size > 1e2 * memory.size)
    drifting &= violation > jnp.maximum(
        0.1 * size * (memory.size / size) ** 0.25, norm(before - q) / c
    )
    raised = accepted & ~reading.feasible & jnp.where(eager, slow | drifting, reading.stationary)
    raised &= c < jnp.minimum(memory.scale / eps(c), huge(c))
    # Rounding in c (A x - b) can hide v; with the constraints met, c may then fall.
    lowered = eager & reading.feasible & reading.rounded & (c > recipe.penalty * memory.scale)
    penalty = c * jnp.where(raised, 2, jnp.where(lowered, 0.5, 1)).astype(c.dtype)

    stiffer = jnp.maximum(penalty - c, 0) * jnp.minimum(1, glide.curvature / c)
    curvature = jnp.where(accepted, recipe.relax * glide.curvature + stiffer, 2 * glide.curvature)
    curvature = jnp.clip(curvature, 1 / stepsize, huge(c))
    z_next = jnp.where(accepted, point.x, z)
    eager = count < recipe.eager_sweeps
    memory = memory._replace(
        glide=_recentre(iterate, z_next, stepsize, curvature, accepted & ~changed & (penalty == c)),
        goal=memory.goal._replace(
            limit=jnp.where(accepted, reading.limit, memory.goal.limit),
            eager=eager,
            reach=10 * jnp.maximum(norm(z_next), memory.size),
            longest=jnp.int32(recipe.longest),
        ),
        center=select(accepted, center, old),
        row_limits=jnp.where(accepted, reading.row_limits, memory.row_limits),
        measure=eager & ((count & (count - 1)) == 0) & (count >= 4),
        violation=jnp.where(halved | raised, violation, memory.violation),
        patience=jnp.where(halved | raised, 0, patience),
        epochs=select(eager | ~accepted, memory.epochs, epochs),
    )
    following = Iterate(z_next, jnp.where(changed, after, q), penalty, stepsize.reshape(1), memory)
    broken = ~jnp.isfinite(old.value + norm(old.gradient))
    return Update(
        following, changed, glide.blocked | ~reading.finite, broken, stepsize * huge(c) < 1
    )


def _descends(
    problem: Problem,
    iterate: Iterate,
    reading: Reading,
    center: Center,
    before: Array,
    after: Array,
) -> tuple[Array, Array]:
    """Whether to accept the sweep, and by how much the augmented Lagrangian fell.

    Any fall will do while the rules are eager; afterwards both of A-BIPP's tests apply.
    """
    z, _, c, (stepsize,), memory = iterate
    old, eager, x, ulp = memory.center, memory.goal.eager, reading.point.x, eps(z)
    move = x - z
    terms = problem.h.value(z), problem.h.value(x)
    rise = change((old.value, center.value), (old.gradient, center.gradient), z, move)
    shift = jnp.where(problem.is_equality(), c * (center.offsets - old.offsets), after - before)
    descent = terms[0] - terms[1] - rise - dot(shift, before + after) / (2 * c)
    bent = jnp.where(problem.is_equality(), shift, 0)
    needed = jnp.where(eager, 0, dot(move, move) / (8 * stepsize) + dot(bent, bent) / (4 * c))
    forces = norm(center.gradient) + norm(after) + ulp * memory.glide.curvature * norm(x)
    slack = 16 * ulp * (forces * norm(x) + jnp.abs(terms[0]))
    residual = reading.point.residual + move / stepsize
    accurate = 8 * dot(residual, residual) * stepsize**2 <= dot(move, move)
    accurate |= eager | reading.stationary
    return reading.finite & accurate & (descent >= needed - slack), descent


def _recentre(
    iterate: Iterate, z: Array, stepsize: Array, curvature: Array, keep: Array
) -> steps.Glide:
    """The next sweep's start. Momentum survives a move of the centre, whose effect is known."""
    glide = iterate.memory.glide
    gradient = (glide.x_before - glide.forward) * glide.curvature
    gradient -= (glide.x_before - iterate.x) / iterate.stepsizes[0]
    gradient += (glide.x_before - z) / stepsize
    return steps.at_rest(z, curvature)._replace(
        x_before=jnp.where(keep, glide.x_before, z),
        forward=jnp.where(keep, glide.x_before - gradient / curvature, z),
        age=jnp.where(keep, glide.age, 0),
        ceiling=glide.ceiling,
    )
