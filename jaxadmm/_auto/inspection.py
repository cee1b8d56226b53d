"""Two reasons to go on from a certified point: it is a saddle, or worse than a known point.

Saddles are found as in perturbed accelerated descent (Jin, Netrapalli and Jordan, 2018): push x
a little, and see whether the steps pull it back. That needs no Hessian, and it sees the curvature
of the terms' sets, and bounds that can be left at no cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import fista
from jaxadmm._auto.memory import restart, subproblem
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.interface import Inspection, Iterate, Situation
from jaxadmm._core.rows import Rows
from jaxadmm._core.scaling import Sample, sample
from jaxadmm._core.tolerance import AbsoluteTolerance
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select
from jaxadmm._util.numerics import dot, dots, eps, geometric_mean, largest, norm, probe

_PUSH = 1e-2  # of each variable's size: well above any tolerance, and f is still nearly quadratic
_RETURNED = 1e-2  # of the push: back within this, x was at a minimum
_GONE = 8.0  # beyond this, it was not, even if the steps have come to rest elsewhere
_FLAT = 1e-4  # scaled curvature that is not clearly of either sign
_LEAST_BURSTS = 3
_EFFORT = 1 / 16  # of the work so far, for a run that has moved
_UNMOVED_BURSTS = 60  # for one that has not: such starts are often symmetric
_FIRMER = 16.0  # the factor on c after a run that ended worse than a known point
_RETRIES = 4


class Incumbent(NamedTuple):
    """The best point known: the start, or one that was certified and then left."""

    at: Sample
    multipliers: Array  # for the scaled rows
    probed: Array  # it is the latter
    retries: Array  # times that the run has gone back to it


def first(x: Array, multipliers: Array) -> Incumbent:
    """The first measurement fills in f."""
    at = Sample(x=x, value=jnp.zeros((), x.dtype), gradient=x)
    return Incumbent(at=at, multipliers=multipliers, probed=jnp.bool_(False), retries=jnp.int32(0))


def inspect(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, now: Situation
) -> Inspection:
    incumbent, x = iterate.memory.incumbent, now.point.x
    multipliers = rows.from_user(now.point.multipliers)
    gain, slack = _gain(problem, rows, incumbent, now)
    worse = (incumbent.probed | _feasible(problem, rows, incumbent.at.x, now)) & (gain < -slack)
    # A probe that led back to an equally good point was a false alarm.
    wanted = ~worse & (~incumbent.probed | (gain > slack))
    centred = iterate._replace(x=x, multipliers=multipliers)
    found = find_descent(problem, rows, recipe, centred, now, wanted)

    at = sample(problem, jnp.where(worse, incumbent.at.x, found.momentum.x))
    growth = jnp.where(worse, _FIRMER, 2.0).astype(x.dtype)
    following = restart(rows, iterate, at, growth * found.momentum.lipschitz)
    left = Incumbent(
        at=Sample(x=x, value=now.point.objective - problem.h.value(x), gradient=x),
        multipliers=multipliers,
        probed=jnp.bool_(True),
        retries=incumbent.retries,
    )
    incumbent = select(worse, incumbent._replace(retries=incumbent.retries + 1), left)
    schedule = iterate.memory.schedule
    if schedule is not None:  # a streak under way would lead straight back
        schedule = schedule._replace(active=jnp.bool_(False), ripe=jnp.bool_(False))
    following = following._replace(
        multipliers=incumbent.multipliers,
        penalty=growth * iterate.penalty,
        stepsizes=jnp.full_like(iterate.stepsizes, recipe.stepsize) / growth,
        memory=following.memory._replace(incumbent=incumbent, schedule=schedule),
    )
    accepted = ~worse & ~found.escaped
    return Inspection(
        iterate=select(accepted, iterate, following),
        accepted=accepted,
        exhausted=incumbent.retries > _RETRIES,
        gradients=recipe.burst * found.bursts + 1,
    )


def _feasible(problem: Problem, rows: Rows, x: Array, now: Situation) -> Array:
    violation = jnp.abs(problem.clamp(rows.user.apply(x) - problem.b))
    if isinstance(now.tol, AbsoluteTolerance):
        return norm(violation) <= now.tol.feasibility
    return largest(violation - now.limits.certified.rows) == 0  # type: ignore[union-attr]


def _gain(
    problem: Problem, rows: Rows, incumbent: Incumbent, now: Situation
) -> tuple[Array, Array]:
    """How much lower the objective is than the incumbent's, and how much of that means nothing.

    On a convex problem, the residuals and rounding account for any rise.
    """
    point, other = now.point, incumbent.at
    objective = other.value + problem.h.value(other.x)
    move = point.x - other.x
    slack = dot(jnp.abs(point.residual), jnp.abs(move))
    offsets = (rows.user.apply(x) - problem.b for x in (point.x, other.x))
    slack += dot(
        jnp.abs(point.multipliers), jnp.abs(next(offsets)) + jnp.abs(problem.clamp(next(offsets)))
    )
    work = dot(jnp.where(move == 0, 0, now.scale.metric * point.x), point.x)
    rounding = eps(move) * (jnp.abs(objective) + jnp.abs(point.objective) + work)
    return objective - point.objective, 2 * slack + 8 * rounding


class Probe(NamedTuple):
    momentum: fista.Momentum
    bursts: Array
    escaped: Array  # the steps lead away: the augmented Lagrangian curves down
    ended: Array


def find_descent(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, now: Situation, wanted: Array
) -> Probe:
    """Take steps from beside a stationary iterate, with its multipliers fixed."""
    x, units = iterate.x, iterate.memory.units
    sub = subproblem(iterate)._replace(pull=jnp.zeros_like(iterate.penalty))
    # The rows' own error at x must not count as a force.
    image = rows.scaled.apply(x)
    tight = problem.is_equality() | (now.point.multipliers > 0)
    sub = sub._replace(side=jnp.where(tight, image, jnp.maximum(sub.side, image)))
    pushed = problem.h.project(x + _push(problem, now, units.metric), 1 / units.metric)
    unexplained = jnp.where(now.scale.geometry.held, 0, now.point.residual)
    push, slope = map(jnp.sqrt, dots(
        (units.metric * (pushed - x), pushed - x), (unexplained / units.metric, unexplained)
    ))  # fmt: skip
    work = (now.stats.gradient_evaluations + now.stats.newton_steps).astype(x.dtype)
    budget = jnp.maximum(_LEAST_BURSTS, _EFFORT * work / recipe.burst)
    unmoved = units.length(x - iterate.memory.incumbent.at.x) <= push
    warm = largest(jnp.abs(iterate.memory.incumbent.multipliers)) > 0
    budget = jnp.where(unmoved & ~warm, _UNMOVED_BURSTS, budget)

    def advance(state: Probe) -> Probe:
        momentum, report = fista.burst(problem, rows, recipe, sub, state.momentum)
        doubt = 2 * slope + 4 * report.rounding + _FLAT * report.travel
        repelled = report.restoring < -doubt * report.travel
        escaped = report.stable & (repelled | (report.travel > _GONE * push))
        returned = (report.travel <= _RETURNED * push) | (report.residual <= doubt)
        bursts = state.bursts + 1
        ended = escaped | (report.stable & returned) | (bursts.astype(x.dtype) >= budget)
        return Probe(momentum=momentum, bursts=bursts, escaped=escaped, ended=ended)

    lipschitz = jnp.maximum(iterate.memory.inner.momentum.lipschitz, 1)
    start = Probe(
        momentum=fista.at_rest(pushed, lipschitz),
        bursts=jnp.int32(0),
        escaped=jnp.bool_(False),
        ended=~wanted | (push == 0) | (not recipe.inspects),
    )
    return loop(lambda state: ~state.ended, advance, start)


def _push(problem: Problem, now: Situation, metric: Array) -> Array:
    """A fixed pseudo-random move, which points inwards at a bound."""
    x, geometry, root = now.point.x, now.scale.geometry, jnp.sqrt(metric)
    # Where all of x is zero, the bounds and the objective's value are all there is to go by.
    room = geometric_mean(root * geometry.sizes, 1)
    height = jnp.sqrt(jnp.abs(now.point.objective) / x.size)
    typical = geometric_mean(root * jnp.abs(x), room)
    typical = jnp.maximum(typical, jnp.minimum(room, height))
    sizes = jnp.where(geometry.known, jnp.minimum(typical / root, geometry.sizes), typical / root)
    move = _PUSH * jnp.maximum(jnp.abs(x), sizes) * probe(x)
    lower, upper = problem.h.bounds(x)
    return jnp.where((x + move < lower) | (x + move > upper), -move, move)
