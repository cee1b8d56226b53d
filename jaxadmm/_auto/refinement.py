"""One Newton sweep: model f, solve the model, and check the result against f.

It is cut into stages so that the large one, which does not evaluate f, survives an edit of f.
"""

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import newton, newton_schedule
from jaxadmm._auto.memory import restart
from jaxadmm._auto.newton_schedule import Streak
from jaxadmm._auto.newton_system import DenseSystem, operations
from jaxadmm._auto.rescaling import STEEP
from jaxadmm._auto.sweep import REACH
from jaxadmm._core.certificate import Candidate
from jaxadmm._core.interface import Iterate, Refinement, Situation
from jaxadmm._core.rows import Rows
from jaxadmm._core.scaling import Sample, sample
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select, stage, when
from jaxadmm._util.numerics import change, dots, eps, identity, largest
from jaxadmm._util.pytree import Node, static

_SWEEP_OPERATIONS = 4e9  # about a second's worth, so that a solve stays interruptible
_LEAST_STEPS, _MOST_STEPS = 4, 100  # in a sweep
_TRUST = 0.5  # f may exceed the model by this share of the model's two terms
_BACKTRACKS = 12  # each shortens the move to a quarter
_TO_BOUNDARY = 0.99  # but if f is steep at a bound, the first goes this far towards it
_MISFIT = 0.1  # the scale is measured again if the model's gradient is out by this share


class Settings(Node):
    """Carries the recipe into a stage."""

    recipe: object = static()


def refine(
    problem: Problem, rows: Rows, settings: Settings, iterate: Iterate, now: Situation
) -> Refinement:
    bare = problem.without_f()

    def sweep(plan: Refinement) -> Refinement:
        hessian = _hessian(
            problem, now.scale.geometry.sizes, plan.iterate.memory.schedule.streak.center
        )
        state, trial, bent = _solve(bare, rows, hessian, plan.iterate, now)
        return _accept(problem, rows, state, trial, bent, plan)

    plan = _review(bare, rows, settings, iterate, now)
    return when(plan.proposed, sweep, plan)


def _with_streak(iterate: Iterate, streak: Streak) -> Iterate:
    schedule = iterate.memory.schedule._replace(streak=streak)
    return iterate._replace(memory=iterate.memory._replace(schedule=schedule))


def _adopt(rows: Rows, iterate: Iterate, streak: Streak) -> Iterate:
    """Let the first-order steps go on from the streak's point."""
    moved = restart(rows, iterate, streak.center, iterate.memory.inner.momentum.lipschitz)
    return moved._replace(multipliers=rows.from_user(streak.newton.multipliers))


@stage
def _review(
    problem: Problem, rows: Rows, settings: Settings, iterate: Iterate, now: Situation
) -> Refinement:
    """Begin a streak, or adopt its last candidate if that halved the error, and decide on more."""
    old, center = iterate.memory.schedule, iterate.memory.center
    better = old.active & (now.aimed_error <= old.streak.error / 2)
    iterate = select(better, _adopt(rows, iterate, old.streak), iterate)
    streak = old.streak._replace(error=jnp.where(better, now.aimed_error, old.streak.error))
    continued = newton_schedule.after_newton(
        problem, settings.recipe, old._replace(streak=streak), better
    )
    fresh = Streak(
        newton=newton.begin(now.candidate),
        center=Sample(x=iterate.x, value=center.value, gradient=center.gradient),
        error=now.aimed_error,
        travelled=jnp.bool_(False),
    )
    schedule = select(old.active, continued, old._replace(streak=fresh, active=jnp.bool_(True)))
    return Refinement(
        iterate=iterate._replace(memory=iterate.memory._replace(schedule=schedule)),
        candidate=now.candidate,
        proposed=schedule.active,
        misfit=jnp.bool_(False),
        newton_steps=jnp.int32(0),
        gradients=jnp.int32(0),
    )


@stage
def _hessian(problem: Problem, sizes: Array, center: Sample) -> Array:
    return problem.hessian(center.x, sizes)(identity(center.x))


@stage
def _solve(
    problem: Problem, rows: Rows, hessian: Array, iterate: Iterate, now: Situation
) -> tuple[newton.Newton, Candidate, Array]:
    """The state, its candidate, and the Hessian times the move to that."""
    memory = iterate.memory
    metric = problem.h.tie(jnp.maximum(memory.units.metric, jnp.abs(jnp.diagonal(hessian))))
    center = memory.schedule.streak.center
    system = DenseSystem.of(problem, rows.user, hessian, metric)
    model = newton.Model(
        center=center,
        system=system,
        offsets=system.A @ center.x - problem.b,
        metric=metric,
        tol=now.tol,
        limits=now.limits,
        limit=memory.inner.limit,
        reach=REACH * jnp.maximum(memory.units.length(center.x), memory.units.size),
    )
    budget = int(min(max(_SWEEP_OPERATIONS / operations(problem), _LEAST_STEPS), _MOST_STEPS))
    state = newton.solve(problem, model, memory.schedule.streak.newton, budget)
    trial = newton.candidate_of(problem, model, state)
    return state, trial, hessian @ (trial.x - center.x)


@stage
def _accept(
    problem: Problem,
    rows: Rows,
    state: newton.Newton,
    trial: Candidate,
    bent: Array,
    plan: Refinement,
) -> Refinement:
    """Move the streak as far towards the trial as f agrees with the model."""
    iterate = plan.iterate
    old, metric = iterate.memory.schedule.streak, iterate.memory.units.metric
    at, share, tries = backtrack(problem, old.center, trial.x, bent)
    move, whole = at.x - old.center.x, share == 1
    far = largest(jnp.abs(move) - eps(move) ** (1 / 3) * jnp.abs(at.x)) > 0
    surprise = at.gradient - old.center.gradient - share * bent
    missed, expected = dots((surprise / metric, surprise), (bent / metric, bent))
    # After a shortened move, the next model is solved from its own centre.
    following = jnp.where(whole, state.move - move, 0)
    streak = Streak(
        newton=state._replace(move=following, anchor=following, failed=state.failed | (share == 0)),
        center=at,
        error=old.error,
        travelled=state.solved & far,
    )
    moved = _with_streak(iterate, streak)
    return Refinement(
        iterate=select(streak.travelled, _adopt(rows, moved, streak), moved),
        candidate=select(whole, trial, plan.candidate),
        proposed=plan.proposed,
        misfit=streak.travelled & (missed > (_MISFIT * share) ** 2 * expected),
        newton_steps=state.steps - old.newton.steps,
        gradients=tries,
    )


def backtrack(
    problem: Problem, center: Sample, x: Array, bent: Array
) -> tuple[Sample, Array, Array]:
    """f on the way to x where it first agrees with the model, that share of the way, and tries."""
    move = x - center.x
    linear, quadratic, work = dots(
        (center.gradient, move), (bent / 2, move), (jnp.abs(center.gradient), jnp.abs(move))
    )

    lower, upper = problem.h.bounds(x)

    def lands_steeply(at: Sample) -> Array:
        landed = ((at.x == lower) | (at.x == upper)) & (move != 0)
        surprise = jnp.abs(at.gradient - center.gradient) - eps(x) ** 0.5 * jnp.abs(center.gradient)
        excess = jnp.where(landed, surprise - STEEP * jnp.abs(bent), 0)
        return (largest(excess) > 0) & (not problem.f.polynomial)

    def attempt(carry: tuple[Sample, Array, Array, Array]) -> tuple[Sample, Array, Array, Array]:
        last, share, tries, _ = carry
        steep = lands_steeply(last)
        share = jnp.where(tries == 0, 1, jnp.where(steep & (tries == 1), _TO_BOUNDARY, share / 4))
        at = sample(problem, jnp.where(tries == 0, x, center.x + share * move))
        rise = change((center.value, at.value), (center.gradient, at.gradient), x, share * move)
        terms = share * linear, share**2 * quadratic
        slack = _TRUST * (jnp.abs(terms[0]) + jnp.abs(terms[1])) + eps(x) ** 0.5 * share * work
        short = largest(share * jnp.abs(move) - eps(x) ** (1 / 3) * jnp.abs(x)) == 0
        trusted = jnp.isfinite(rise) & (short | (rise <= terms[0] + terms[1] + slack))
        return at, share, tries + 1, trusted & ~lands_steeply(at)

    start = center, jnp.ones_like(linear), jnp.int32(0), jnp.bool_(False)
    at, share, tries, trusted = loop(lambda c: ~c[3] & (c[2] <= _BACKTRACKS), attempt, start)
    return select(trusted, at, center), jnp.where(trusted, share, 0), tries
