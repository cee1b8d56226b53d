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
from jaxadmm._auto.barrier import Both, Point
from jaxadmm._auto.expansion import Values
from jaxadmm._auto.interior_state import Interior, Local, Setting
from jaxadmm._auto.regularisation import damping_rule, more_damping, relaxation_rule
from jaxadmm._auto.saddles import FAINT
from jaxadmm._linear.system import Step, step_cost
from jaxadmm._util.control import select
from jaxadmm._util.numerics import eps, positive_or_one

_STIFFER = 4.0  # the envelope's penalty grows by this factor after a whole step,
_STIFFEST_POWER = -0.4  # up to eps to this power
_MOST_CORRECTION = 2.0  # times mu, if the rows are nonlinear: more can make mu grow without end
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
    step, top, second = direction(_targets(setting, state, predictor, near.residual))
    definite = factor.definite & first.definite & second.definite
    primal, dual = barrier.longest(walls, point, step)
    line = search.line_of(setting, point, step, primal, near.jacobian, top, factor.primal)
    end = search.backtrack(setting, state, near, line, definite)

    whole, length = end.share == 1, end.share * primal
    following = barrier.moved(walls, point, step, length, end.share * dual)
    following = following._replace(x=end.values.f.x, gaps=(following.gaps[0], end.slacks))
    relaxation = state.relaxation
    if not problem.A.linear:  # the multipliers shape the Hessian, so they must not run ahead of x
        own = point.multipliers + length * step.multipliers
        multipliers = jnp.where(walls.paired[1], following.multipliers, own)
        following = following._replace(duals=(following.duals[0], multipliers))
        relaxation = relaxation_rule(relaxation, length)
    stiffer = jnp.minimum(_STIFFER * state.penalty, eps(top) ** _STIFFEST_POWER)
    advanced = state._replace(
        point=following,
        subgradient=jnp.where(whole, envelope.pull(problem, following.x)[0], state.subgradient),
        penalty=jnp.where(whole, stiffer, state.penalty),
        diagonal=jnp.abs(solver.diagonal()),
        damping=damping_rule(state.damping, end.share, line.curvature / near.levels.curvature),
        relaxation=relaxation,
        proved=factor.proved & (state.damping.weight <= FAINT),
    )
    damped = state._replace(damping=more_damping(state.damping), proved=jnp.bool_(False))
    report = Report(
        moved=end.trusted,
        failed=jnp.where(definite, ~end.trusted, state.damping.hopeless),
        length=length,
        room=primal,
        gradients=end.tries,
        cost=factor.cost + first.cost + second.cost + _PASSES * step_cost(problem.A),
        direct=jnp.asarray(factor.direct),
    )
    return *select(end.trusted, (advanced, end.values), (damped, near.values)), report


def _diagonals(setting: Setting, state: Interior, near: Local, least: tuple[float, float]) -> Both:
    (problem, _, walls, scale), point, fit = setting, state.point, near.levels.curvature
    (primal, dual), rigid = barrier.stiffness(walls, point), eps(fit) ** -2
    primal += jnp.where(walls.fixed, rigid, least[0] + state.damping.weight) * fit * scale.metric
    dual += jnp.where(walls.ignored, rigid, least[1] + state.relaxation) * near.weights / fit
    return primal + expansion.ridge(problem, point.x), dual


def _targets(setting: Setting, state: Interior, predictor: Point, residual: Array) -> Both:
    """Mehrotra's rule, but mu must not run ahead of the residuals, or the steps would jam."""
    walls, point, convex = setting.walls, state.point, state.damping.slight
    mu = barrier.duality_measure(walls, point)
    lengths = barrier.longest(walls, point, predictor)
    reached = barrier.duality_measure(walls, barrier.moved(walls, point, predictor, *lengths))
    centring = jnp.minimum(reached / positive_or_one(mu), 1) ** 3
    target = jnp.maximum(centring * mu, jnp.minimum(mu, residual))
    # The second-order term is that of a whole predictor, and misleads after a short one.
    weight = jnp.where(convex, jnp.minimum(jnp.minimum(*lengths) / _FAIR_PREDICTOR, 1), 0)
    own, rows = (weight * product for product in barrier.products(walls, predictor))
    if not setting.problem.A.linear:
        own, rows = (jnp.maximum(product, -_MOST_CORRECTION * mu) for product in (own, rows))
    return target - own, target - rows
