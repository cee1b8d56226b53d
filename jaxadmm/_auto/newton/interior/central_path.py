"""From a solution back to the central path, whose derivative `smoothing` asks for.

These are the run's own interior-point steps, with one fixed mu, as in qpax (Tracy and Manchester,
2024). A term with a kink enters by its envelope here, so that no barrier softens it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto.newton.interior import barrier, crossover, turns
from jaxadmm._auto.newton.interior.state import (
    Frame,
    Interior,
    Local,
    Setting,
    Slopes,
    beyond_rounding,
    localise,
)
from jaxadmm._auto.newton.interior.steps import setting_for
from jaxadmm._auto.newton.interior.turns import Turn
from jaxadmm._auto.newton.kind import no_progress
from jaxadmm._auto.recipe import Recipe
from jaxadmm._model.evaluation import Expansion, evaluate, linearised, with_force
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import eps, inverse_or_zero, largest, maxima, positive_or_one
from jaxadmm._scale.scaling import Scale, resized
from jaxadmm._tracing.control import loop, when
from jaxadmm._tuning import CentralPath, Saddles


class Centre(NamedTuple):
    x: Array
    multipliers: Array
    gaps: Array  # to the lower bounds and to the upper ones; infinite where there is no barrier
    subgradient: Array  # of the terms that have none
    found: Array


def nowhere(x: Array, multipliers: Array) -> Centre:
    gaps = jnp.full_like(x, jnp.inf, shape=(2, x.size))
    return Centre(
        x=x, multipliers=multipliers, gaps=gaps, subgradient=0 * x, found=jnp.bool_(False)
    )


def widened(
    scale: Scale, jacobian: Operator, multipliers: Array, curvature: Array, mu: Array
) -> Scale:
    """A variable may be zero at the solution, but the barrier moves it as far as costs mu."""
    curvature += jacobian.column_squares(multipliers) / mu
    sizes = jnp.maximum(scale.geometry.sizes, jnp.sqrt(mu * inverse_or_zero(curvature)))
    scale = resized(scale, jacobian, sizes)
    return scale._replace(metric=jnp.maximum(scale.metric, mu / sizes**2))


def follow(
    problem: Problem, recipe: Recipe, scale: Scale, solved: tuple[Array, Array, Array], mu: Array
) -> Centre:
    """`solved` holds a solution's x, multipliers and residual."""
    (x, multipliers, residual), count = solved, problem.b.size
    problem = problem._replace(h=problem.h._replace(softened=True))
    at, tangent = linearised(problem, x)
    at = with_force(at, tangent, multipliers)
    subgradient = residual - at.gradient - at.pull(problem.A, multipliers)
    jacobian = tangent.holding(tangent.varying_entries())
    scale = widened(scale, jacobian, multipliers, scale.curvature + subgradient**2 / mu, mu)
    setting = setting_for(problem, dataclasses.replace(recipe, central=True), Frame.of(scale))
    state = crossover.with_duals(
        setting, crossover.begin(setting, at), subgradient, multipliers, mu
    )

    def advance(turn: Turn) -> Turn:
        found = evaluate(problem, turns.wanted(setting, turn))
        turn, arrived = turns.receive(setting, turn, found)
        return turns.aimed(setting, when(arrived, functools.partial(_arrive, setting, found), turn))

    first = turns.first(setting, state, no_progress(x)._replace(failed=~(mu > 0) | (mu == jnp.inf)))
    state, progress, *_ = loop(lambda turn: turn.awaited != turns.ENDED, advance, first)
    subgradient, point = setting.envelope(state).pull(problem, state.point.x)
    return Centre(
        x=point,
        multipliers=jnp.where(setting.bounds.ignored, 0, state.point.multipliers)[:count],
        gaps=jnp.where(setting.bounds.paired[0], state.point.gaps[0], jnp.inf),
        subgradient=subgradient,
        found=progress.converged,
    )


def _arrive(setting: Setting, found: Expansion, turn: Turn) -> Turn:
    state, progress = turn.state, turn.progress
    near, slopes = localise(setting, state, found.jacobian)
    accuracy = max(CentralPath.ACCURACY, eps(near.mu) ** 0.5)
    minimal = turn.trial.accepted & (state.damping.weight <= Saddles.FAINT)
    converged = minimal & (_error(setting, state, near, slopes) <= accuracy)
    ended = converged | progress.failed | (progress.steps >= CentralPath.MOST_STEPS)
    turn = turn._replace(
        progress=progress._replace(converged=converged), awaited=jnp.int32(turns.ENDED)
    )
    return when(~ended, functools.partial(turns.plan, setting, near, slopes, found), turn)


def _error(setting: Setting, state: Interior, near: Local, slopes: Slopes) -> Array:
    """About the largest share by which a gap, and so the barrier's curvature, is still out."""
    (problem, _, bounds, _, _), point, mu = setting, state.point, state.entry.mu
    own, rows = (
        jnp.where(paired, jnp.abs(product / mu - 1), 0)
        for paired, product in zip(bounds.paired, barrier.products(bounds, point), strict=True)
    )
    sizes, curvature = state.region.sizes, barrier.stiffness(bounds, point)[0] + state.diagonal
    reach = jnp.where(curvature > 0, jnp.sqrt(mu / positive_or_one(curvature)), sizes)
    J, y, x = slopes.jacobian, jnp.abs(point.multipliers), jnp.abs(point.x)
    # The sizes are guesses, so they may only add to the error. Rounding goes by the real terms.
    whole = curvature + J.column_squares(jnp.where(bounds.paired[1], y, 0)) / mu
    reach = jnp.maximum(jnp.minimum(reach, sizes), jnp.sqrt(mu * inverse_or_zero(whole)))
    forces = jnp.abs(state.values.gradient) + J.column_terms(y) + state.diagonal * x
    forces += state.penalty * setting.scale.metric * jnp.where(problem.h.formed(), 0, x)
    dual = beyond_rounding(slopes.dual, forces + point.duals[0].sum(0)) * reach / mu
    outside = jnp.abs(setting.envelope(state).pull(problem, point.x)[1] - point.x) / sizes
    weights = jnp.maximum(y / mu, 1 / near.lengths)
    terms = J.row_terms(x) + jnp.where(bounds.paired[1], point.gaps[1], 0)
    primal = beyond_rounding(near.primal, terms) * weights
    return largest(jnp.stack([*maxima(*own, dual, outside), *maxima(rows, primal)]))
