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
from jaxadmm._model.evaluation import Expansion, evaluate, sample
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import eps, largest, maxima, positive_or_one
from jaxadmm._scale.scaling import Scale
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


def follow(
    problem: Problem, recipe: Recipe, scale: Scale, solved: tuple[Array, Array, Array], mu: Array
) -> Centre:
    """`solved` holds a solution's x, multipliers and residual."""
    (x, multipliers, residual), count = solved, problem.b.size
    problem = problem._replace(h=problem.h._replace(softened=True))
    setting = setting_for(problem, dataclasses.replace(recipe, central=True), Frame.of(scale))
    at = sample(problem, x, multipliers)
    subgradient = residual - at.gradient - at.pull(problem.A, multipliers)
    state = crossover.with_duals(
        setting, crossover.begin(setting, at), subgradient, multipliers, mu
    )

    def advance(turn: Turn) -> Turn:
        found = evaluate(problem, turns.wanted(setting, turn))
        turn, arrived = turns.receive(setting, turn, found)
        return turns.aimed(setting, when(arrived, functools.partial(_arrive, setting, found), turn))

    first = turns.first(state, no_progress(x)._replace(failed=~(mu > 0) | (mu == jnp.inf)))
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
    dual = beyond_rounding(slopes.dual, near.price / sizes) * jnp.minimum(reach, sizes) / mu
    outside = jnp.abs(setting.envelope(state).pull(problem, point.x)[1] - point.x) / sizes
    weights = jnp.maximum(jnp.abs(point.multipliers) / mu, 1 / near.lengths)
    primal = beyond_rounding(near.primal, near.lengths) * weights
    return largest(jnp.stack([*maxima(*own, dual, outside), *maxima(rows, primal)]))
