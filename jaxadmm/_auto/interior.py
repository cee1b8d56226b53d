"""Primal-dual interior-point steps, for problems whose factorisations are dear or must be renewed.

They are Mehrotra's predictor and corrector, inside a proximal method of multipliers, as in PIQP
(Schwan, Jiang, Kuhn and Jones, 2023). Where the problem is not convex the Hessian is damped until
the inertia is right, as in Ipopt. A step is shortened until the augmented Lagrangian agrees with
its model, so on a convex quadratic program it never is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier, expansion, search
from jaxadmm._auto.barrier import Both, Point, Walls
from jaxadmm._auto.expansion import Values
from jaxadmm._auto.interior_state import Damping, Interior, Local, Setting
from jaxadmm._linear.system import Step, step_cost
from jaxadmm._util.control import select
from jaxadmm._util.numerics import eps, positive_or_one

_FIRST_DAMPING = 1e-4  # of the scaled curvature, after a wrong inertia
_MORE_DAMPING = 8.0  # the factor after each further one
_HOPELESS_DAMPING = 1e8  # no real curvature needs this much
FIRST_EASING, _MOST_EASING = 3.0, 1e3  # damping falls by a factor that is squared at each success
_MOST_LEVENBERG = 1.0  # what a shortened step may add to the damping
_STIFFER, _STIFFEST_POWER = (
    4.0,
    -0.4,
)  # the envelope's penalty grows after a whole step, to eps^this
_SHORT_STEP = 0.1  # it suggests that the linearised rows cannot be met, or that f is all but flat
_RELAXING = 10.0  # nonlinear rows are relaxed by this factor more after one, and less after others,
_LEAST_RELAXATION = 1e-3  # but after one by at least this
_FAIR_PREDICTOR = 0.3  # the length from which the corrector counts in full
_PASSES = 6  # an iteration costs so many first-order steps, beside its linear algebra


class Report(NamedTuple):
    moved: Array
    failed: Array
    length: Array  # of the step
    room: Array  # the most that the pairs allowed
    gradients: Array
    cost: Array
    direct: Array  # as in `Factor`


def iterate(setting: Setting, state: Interior, near: Local) -> tuple[Interior, Values, Report]:
    """One factorisation, and a step unless the matrix turns out to need more damping."""
    (problem, kind, walls, scale), point = setting, state.point
    guess = jnp.where(state.diagonal > 0, state.diagonal, scale.metric)
    envelope = setting.envelope(state)
    H = expansion.hessian(problem, point.x, point.multipliers, envelope, scale.sizes, guess)
    solver = kind(H, near.jacobian, point.x)
    factor = solver.factor(*_diagonals(setting, state, near, solver.shifts()))

    def direction(targets: Both) -> tuple[Point, Array, Step]:
        force, slack = barrier.sides(walls, point, targets)
        top = -near.gradient - force
        found = solver.solve(factor, top, jnp.where(walls.ignored, 0, -near.values.offsets - slack))
        dx = jnp.where(walls.fixed, 0, found.x)
        return barrier.change(walls, point, targets, dx, found.y), top, found

    predictor, _, first = direction(jax.tree.map(jnp.zeros_like, point.gaps))
    step, top, second = direction(_targets(walls, state, predictor, near.residual))
    definite = factor.definite & first.definite & second.definite
    primal, dual = barrier.longest(walls, point, step)
    line = search.line_of(setting, point, step, primal, near.jacobian, top, factor.primal)
    end = search.backtrack(setting, state, near, line, definite)

    following = barrier.moved(walls, point, step, end.share * primal, end.share * dual)
    following = following._replace(x=end.values.f.x, gaps=(following.gaps[0], end.slacks))
    whole, length = end.share == 1, end.share * primal
    stiffer = jnp.minimum(_STIFFER * state.penalty, eps(top) ** _STIFFEST_POWER)
    advanced = state._replace(
        point=following,
        subgradient=jnp.where(whole, envelope.pull(problem, following.x)[0], state.subgradient),
        penalty=jnp.where(whole, stiffer, state.penalty),
        diagonal=jnp.abs(solver.diagonal()),
        damping=damping_rule(state.damping, end.share, line.curvature / near.levels.curvature),
        relaxation=state.relaxation
        if problem.A.linear
        else relaxation_rule(state.relaxation, length),
        proved=factor.proved & (state.damping.weight <= eps(top) ** 0.5),
    )
    damped = state._replace(damping=more_damping(state.damping), proved=jnp.bool_(False))
    report = Report(
        moved=end.trusted,
        failed=jnp.where(definite, ~end.trusted, state.damping.weight > _HOPELESS_DAMPING),
        length=length,
        room=primal,
        gradients=end.tries,
        cost=factor.cost + first.cost + second.cost + _PASSES * step_cost(problem.A),
        direct=jnp.asarray(factor.direct),
    )
    return *select(end.trusted, (advanced, end.values), (damped, near.values)), report


def more_damping(old: Damping) -> Damping:
    weight = jnp.maximum(_MORE_DAMPING * old.weight, _FIRST_DAMPING)
    return Damping(weight=weight, easing=jnp.full_like(weight, FIRST_EASING))


def damping_rule(old: Damping, share: Array, curvature: Array) -> Damping:
    """Less and less after whole steps. After a short one, enough to have made it that short."""
    levenberg = jnp.minimum(curvature * (1 / share - 1), _MOST_LEVENBERG)
    return Damping(
        weight=jnp.where(share < _SHORT_STEP, old.weight + levenberg, old.weight / old.easing),
        easing=jnp.where(share == 1, jnp.minimum(old.easing**2, _MOST_EASING), FIRST_EASING),
    )


def relaxation_rule(old: Array, length: Array) -> Array:
    more = jnp.clip(_RELAXING * old, _LEAST_RELAXATION, 1)
    return jnp.where(length < _SHORT_STEP, more, old / _RELAXING)


def _diagonals(setting: Setting, state: Interior, near: Local, least: tuple[float, float]) -> Both:
    (problem, _, walls, scale), point, fit = setting, state.point, near.levels.curvature
    (primal, dual), rigid = barrier.stiffness(walls, point), eps(fit) ** -2
    primal += jnp.where(walls.fixed, rigid, least[0] + state.damping.weight) * fit * scale.metric
    dual += jnp.where(walls.ignored, rigid, least[1] + state.relaxation) * near.weights / fit
    return primal + expansion.ridge(problem, point.x), dual


def _targets(walls: Walls, state: Interior, predictor: Point, residual: Array) -> Both:
    """Mehrotra's rule, but mu must not run ahead of the residuals, or the steps would jam."""
    point, convex = state.point, state.damping.weight <= _FIRST_DAMPING
    mu = barrier.duality_measure(walls, point)
    lengths = barrier.longest(walls, point, predictor)
    reached = barrier.duality_measure(walls, barrier.moved(walls, point, predictor, *lengths))
    centring = jnp.minimum(reached / positive_or_one(mu), 1) ** 3
    target = jnp.maximum(centring * mu, jnp.minimum(mu, residual))
    # The second-order term is that of a whole predictor, and misleads after a short one.
    weight = jnp.where(convex, jnp.minimum(jnp.minimum(*lengths) / _FAIR_PREDICTOR, 1), 0)
    own, rows = barrier.products(walls, predictor)
    return target - weight * own, target - weight * rows
