"""Primal-dual interior-point steps, for problems whose factorisations are dear or must be renewed.

They are Mehrotra's predictor and corrector, inside a proximal method of multipliers, as in PIQP
(Schwan, Jiang, Kuhn and Jones, 2023). Where the problem is not convex the Hessian is damped until
the inertia is right, as in Ipopt. A step is shortened until the augmented Lagrangian agrees with its
model, so on a convex quadratic program it never is.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier, expansion
from jaxadmm._auto.barrier import Both, Point, Walls
from jaxadmm._auto.expansion import Envelope, Values
from jaxadmm._core.scaling import Scale
from jaxadmm._linear.system import Factor, Solver, Step, step_cost
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select
from jaxadmm._util.numerics import dot, dots, eps, largest, positive_or_one

_FIRST_DAMPING = 1e-4  # of the scaled curvature, after a wrong inertia
_MORE_DAMPING = 8.0  # the factor after each further one
_HOPELESS_DAMPING = 1e8  # no real curvature needs this much
FIRST_EASING, _MOST_EASING = 3.0, 1e3  # damping falls by a factor that is squared at each success
_MOST_LEVENBERG = 1.0  # what a shortened step may add to the damping
_TRUST = 0.9  # of the fall that the model promises, so much may be lost
_ROUNDING_ERRORS = 64  # in a value of the Lagrangian
_SHORTEST, _LONGEST = 0.1, 0.5  # a backtrack keeps a share of the step between these
_BACKTRACKS = 20
_KEPT_SLACK = 0.5  # a slack absorbs its row's curvature, down to this share of itself
_STIFFER, _STIFFEST_POWER = (
    4.0,
    -0.4,
)  # the envelope's penalty grows after a whole step, to eps^this
_SHORT_STEP = 0.1  # it suggests that the linearised rows cannot be met, or that f is all but flat
_RELAXING = 10.0  # nonlinear rows are relaxed by this factor more after one, and less after others,
_LEAST_RELAXATION = 1e-3  # but after one by at least this
_FAIR_PREDICTOR = 0.3  # the length from which the corrector counts in full
_FADED_ROW = 1e-4  # a row's squared length counts as at least this share of what it was
_PASSES = 6  # an iteration costs so many first-order steps, beside its linear algebra


class Levels(NamedTuple):
    """Root mean squares, in the scaled variables."""

    primal: Array  # of x
    dual: Array  # of the forces on it

    @property
    def curvature(self) -> Array:
        """What the metric must be multiplied by to fit these."""
        return jnp.minimum(self.dual / self.primal, 1)


class Interior(NamedTuple):
    """The method's state, in the user's units."""

    point: Point
    subgradient: Array  # of the terms in the envelope
    penalty: Array  # and its scaled weight
    diagonal: Array  # the magnitude of the Hessian's
    floor: Levels  # what counts as vanishing
    damping: Array  # to try first, scaled
    easing: Array  # by which that falls after a success
    relaxation: Array  # likewise for the rows, if they are not linear
    proved: Array  # the last matrix was positive definite without damping


class Report(NamedTuple):
    length: Array  # of the step taken; zero if none could be
    room: Array  # the most that the pairs allowed
    factorisations: Array
    gradients: Array
    cost: Array


class Frame(NamedTuple):
    """The part of a `Scale` that the steps use. A streak keeps its own."""

    metric: Array
    sizes: Array
    curvature: Array
    row_squares: Array | None

    @classmethod
    def of(cls, scale: Scale) -> "Frame":
        return cls(scale.metric, scale.geometry.sizes, scale.curvature, scale.row_squares)


class Setting(NamedTuple):
    """What holds throughout a sweep."""

    problem: Problem
    solver: type[Solver]
    walls: Walls
    scale: Frame

    def envelope(self, state: Interior) -> Envelope:
        return Envelope(subgradient=state.subgradient, stiffness=state.penalty * self.scale.metric)

    def weights(self, J: Operator) -> Array:
        """The rows' squared lengths, in the scaled variables."""
        squares, least = J.row_squares(self.scale.metric**-0.5), self.scale.row_squares
        if least is not None:
            squares = jnp.maximum(
                squares, _FADED_ROW * jnp.pad(least, (0, squares.size - least.size))
            )
        return positive_or_one(squares)


def levels(setting: Setting, x: Array, gradient: Array, diagonal: Array, floor: Levels) -> Levels:
    metric, kink = setting.scale.metric, setting.walls.kink
    forces = jnp.abs(gradient) + diagonal * jnp.abs(x) + (0 if kink is None else kink)
    x, forces = (jnp.where(setting.walls.fixed, 0, v) for v in (x, forces))
    squares = dots((metric * x, x), (forces / metric, forces))
    return Levels(
        *(jnp.maximum(jnp.sqrt(v / x.size), low) for v, low in zip(squares, floor, strict=True))
    )


class Local(NamedTuple):
    """The problem near the current point."""

    values: Values
    jacobian: Operator
    weights: Array
    levels: Levels
    gradient: Array  # of the Lagrangian, without the pairs
    violations: Array  # offsets plus slacks
    residual: Array  # the mean square of both residuals, scaled
    error: Array  # the largest of them and of mu, over their levels


def localise(setting: Setting, state: Interior, values: Values) -> Local:
    (problem, _, walls, scale), point = setting, state.point
    J = problem.jacobian(point.x)
    weights = setting.weights(J)
    gradient = values.f.gradient + setting.envelope(state).gradient(problem, point.x)
    level = levels(setting, point.x, gradient, state.diagonal, state.floor)
    gradient = jnp.where(walls.fixed, 0, gradient + J.adjoint(point.multipliers))
    violations = _violations(walls, values.offsets, point.gaps[1])
    dual = (gradient + barrier.force(point.duals[0])) ** 2 / scale.metric
    primal, area = violations**2 / weights, level.primal * level.dual
    errors = jnp.sqrt(largest(dual)) / level.dual, jnp.sqrt(largest(primal)) / level.primal
    total = jnp.sum(dual) / level.curvature + jnp.sum(primal) * level.curvature
    return Local(
        values=values,
        jacobian=J,
        weights=weights,
        levels=level,
        gradient=gradient,
        violations=violations,
        residual=total / (dual.size + primal.size),
        error=jnp.maximum(jnp.maximum(*errors), barrier.duality_measure(walls, point) / area),
    )


def _violations(walls: Walls, offsets: Array, slacks: Array) -> Array:
    return jnp.where(walls.ignored, 0, offsets + jnp.where(walls.paired[1], slacks, 0))


class _Factored(NamedTuple):
    factor: Factor
    affine: Step  # the predictor
    damping: Array
    count: Array
    cost: Array

    @property
    def definite(self) -> Array:
        return self.factor.definite & self.affine.definite


def iterate(setting: Setting, state: Interior, near: Local) -> tuple[Interior, Values, Report]:
    (problem, kind, walls, scale), point = setting, state.point
    guess = jnp.where(state.diagonal > 0, state.diagonal, scale.metric)
    envelope = setting.envelope(state)
    H = expansion.hessian(problem, point.x, point.multipliers, envelope, scale.sizes, guess)
    solver = kind(H, near.jacobian, point.x)
    found = _factorise(setting, state, near, solver)
    predictor = barrier.change(walls, point, _no_targets(point), found.affine.x, found.affine.y)
    convex = found.damping <= _FIRST_DAMPING
    targets = _targets(walls, point, predictor, near.residual, convex)
    top, bottom = _sides(walls, point, near, targets)
    solved = solver.solve(found.factor, top, bottom)
    step = barrier.change(walls, point, targets, jnp.where(walls.fixed, 0, solved.x), solved.y)
    primal, dual = barrier.longest(walls, point, step)

    # The linear system gives the curvature along the step, with no further product.
    image = near.jacobian.apply(step.x)
    work, added, square = dots(
        (step.x, top), (found.factor.primal * step.x, step.x), (scale.metric * step.x, step.x)
    )
    total = work - dot(image, solved.y)
    bend = total - added + dot(expansion.ridge(problem, point.x) * step.x, step.x)
    total += dot(
        jnp.where(walls.paired[1], point.multipliers / point.gaps[1], 0) * step.gaps[1],
        step.gaps[1],
    )
    end = _search(
        setting, state, near, _Line(step, primal, image, bend, jnp.abs(total)), found.definite
    )

    following = barrier.moved(walls, point, step, end.share * primal, end.share * dual)
    following = following._replace(x=end.values.f.x, gaps=(following.gaps[0], end.slacks))
    whole, length = end.share == 1, end.share * primal
    curvature = jnp.abs(total) / (near.levels.curvature * square)
    levenberg = jnp.minimum(curvature * (1 / end.share - 1), _MOST_LEVENBERG)
    easing = jnp.where(
        whole & (found.count == 1), jnp.minimum(state.easing**2, _MOST_EASING), FIRST_EASING
    )
    relaxation = jnp.where(
        length < _SHORT_STEP,
        jnp.clip(_RELAXING * state.relaxation, _LEAST_RELAXATION, 1),
        state.relaxation / _RELAXING,
    )
    advanced = state._replace(
        point=following,
        subgradient=jnp.where(whole, envelope.pull(problem, following.x)[0], state.subgradient),
        penalty=jnp.minimum(
            jnp.where(whole, _STIFFER, 1) * state.penalty, eps(top) ** _STIFFEST_POWER
        ),
        diagonal=jnp.abs(solver.diagonal()),
        damping=jnp.where(
            end.share < _SHORT_STEP, found.damping + levenberg, found.damping / easing
        ),
        easing=easing,
        relaxation=state.relaxation if problem.A.linear else relaxation,
        proved=found.factor.proved & (found.damping <= eps(top) ** 0.5),
    )
    if os.environ.get("DBG"):
        jax.debug.print(
            "f {:.8e} err {:.1e} viol {:.1e} mu {:.1e} damp {:.1e} rel {:.1e} n {} ap {:.1e} ad {:.1e} sh {:.1e} X {:.1e} G {:.1e} y {:.1e}",
            near.values.f.value,
            near.error,
            largest(jnp.abs(near.violations)),
            barrier.duality_measure(walls, point),
            found.damping,
            state.relaxation,
            found.count,
            primal,
            dual,
            end.share,
            *near.levels,
            largest(jnp.abs(point.multipliers)),
        )
    report = Report(
        length=jnp.where(end.trusted, length, 0),
        room=primal,
        factorisations=found.count,
        gradients=end.tries,
        cost=found.cost + solved.cost + _PASSES * step_cost(problem.A),
    )
    return *select(end.trusted, (advanced, end.values), (state, near.values)), report


def _no_targets(point: Point) -> Both:
    return jnp.zeros_like(point.gaps[0]), jnp.zeros_like(point.gaps[1])


def _sides(walls: Walls, point: Point, near: Local, targets: Both) -> Both:
    force, slack = barrier.sides(walls, point, targets)
    return -near.gradient - force, jnp.where(walls.ignored, 0, -near.values.offsets - slack)


def _factorise(setting: Setting, state: Interior, near: Local, solver: Solver) -> _Factored:
    """With more and more damping, until the matrix is positive definite on the rows."""
    (problem, _, walls, scale), point = setting, state.point
    metric, weights = scale.metric * near.levels.curvature, near.weights / near.levels.curvature
    (primal, dual), least, rigid = (
        barrier.stiffness(walls, point),
        solver.shifts(),
        eps(metric) ** -2,
    )
    primal += jnp.where(walls.fixed, rigid, least[0]) * metric + expansion.ridge(problem, point.x)
    dual += jnp.where(walls.ignored, rigid, least[1] + state.relaxation) * weights
    sides = _sides(walls, point, near, _no_targets(point))

    def attempt(damping: Array) -> tuple[Factor, Step]:
        factor = solver.factor(primal + damping * metric, dual)
        return factor, solver.solve(factor, *sides)

    def again(old: _Factored) -> _Factored:
        more = jnp.maximum(_MORE_DAMPING * old.damping, _FIRST_DAMPING)
        damping = jnp.where(old.count == 0, old.damping, more)
        factor, affine = attempt(damping)
        cost = old.cost + factor.cost + affine.cost
        return _Factored(factor, affine, damping=damping, count=old.count + 1, cost=cost)

    factor, affine = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, state.damping))
    start = _Factored(factor, affine, damping=state.damping, count=jnp.int32(0), cost=factor.cost)
    return loop(
        lambda s: ~s.definite & ((s.damping < _HOPELESS_DAMPING) | (s.count == 0)), again, start
    )


def _targets(walls: Walls, point: Point, predictor: Point, residual: Array, convex: Array) -> Both:
    """Mehrotra's rule, but mu must not run ahead of the residuals, or the steps would jam."""
    mu = barrier.duality_measure(walls, point)
    lengths = barrier.longest(walls, point, predictor)
    reached = barrier.duality_measure(walls, barrier.moved(walls, point, predictor, *lengths))
    centring = jnp.minimum(reached / positive_or_one(mu), 1) ** 3
    target = jnp.maximum(centring * mu, jnp.minimum(mu, residual))
    # The second-order term is that of a whole predictor, and misleads if only a little was possible.
    weight = jnp.where(convex, jnp.minimum(jnp.minimum(*lengths) / _FAIR_PREDICTOR, 1), 0)
    own, rows = barrier.products(walls, predictor)
    return target - weight * own, target - weight * rows


class _Line(NamedTuple):
    step: Point
    length: Array  # the most that the pairs allow
    image: Array  # J dx
    bend: Array  # dx H dx
    work: Array  # its magnitude with the barrier and the damping: twice the fall that is promised


class _Trial(NamedTuple):
    values: Values
    slacks: Array
    share: Array  # of the line's length
    following: Array  # the share to try next
    tries: Array
    trusted: Array


def _search(setting: Setting, state: Interior, near: Local, line: _Line, wanted: Array) -> _Trial:
    """Backtrack until the Lagrangian, and the square of the violation, stay near their models."""
    (problem, _, walls, _), point, (step, level) = setting, state.point, (line.step, near.levels)
    envelope, old = setting.envelope(state), near.values
    prices, penalties = point.multipliers + step.multipliers, level.curvature / near.weights
    before = old.f.value + envelope.value(problem, point.x)
    slope = dot(old.f.gradient + envelope.gradient(problem, point.x), step.x)
    penalty, priced = dots(
        (penalties * near.violations, near.violations), (prices, near.violations)
    )
    gap = sum(map(jnp.sum, barrier.products(walls, point)))
    terms = point.x.size * level.dual + dot(jnp.abs(prices), jnp.sqrt(near.weights))
    noise = _ROUNDING_ERRORS * eps(slope) * (jnp.abs(before) + level.primal * terms)

    def attempt(last: _Trial) -> _Trial:
        length = last.following * line.length
        trial = barrier.moved(walls, point, step, length, length)
        new, slacks = expansion.evaluate(problem, trial.x), trial.gaps[1]
        excess = new.f.value + envelope.value(problem, trial.x) - before
        excess -= length * (slope + length * line.bend / 2)
        if not problem.A.linear:
            curved = jnp.where(walls.ignored, 0, new.offsets - old.offsets - length * line.image)
            expected = _violations(walls, old.offsets + length * line.image, slacks)
            absorbed = jnp.maximum(jnp.maximum(slacks - curved, _KEPT_SLACK * slacks), -new.offsets)
            slacks = jnp.where(walls.paired[1], absorbed, slacks)
            found = _violations(walls, new.offsets, slacks)
            bent, strayed = dots(
                (prices, curved), (penalties * (found - expected), found + expected)
            )
            excess = jnp.maximum(excess + bent, 0) + jnp.maximum(strayed / 2, 0)
        excess += dot(new.f.gradient, 0 * trial.x)  # NaN unless that is finite
        # The barrier's own model promises far too much along a step that it cuts short.
        fall = length * (1 - length / 2)
        most = (
            length / 2 * (jnp.abs(slope) + jnp.abs(priced) + length * jnp.abs(line.bend) / 2 + gap)
        )
        allowed = _TRUST * (jnp.minimum(fall * line.work, most) + fall * penalty) + noise
        shorter = jnp.clip(jnp.nan_to_num(jnp.sqrt(allowed / excess)), _SHORTEST, _LONGEST)
        return _Trial(
            values=new,
            slacks=slacks,
            share=last.following,
            following=shorter * last.following,
            tries=last.tries + 1,
            trusted=(excess <= allowed) & (excess > -jnp.inf),
        )

    one = jnp.ones_like(slope)
    start = _Trial(
        values=old,
        slacks=point.gaps[1],
        share=one,
        following=one,
        tries=jnp.int32(0),
        trusted=jnp.bool_(False),
    )
    return loop(lambda t: wanted & ~t.trusted & (t.tries < _BACKTRACKS), attempt, start)
