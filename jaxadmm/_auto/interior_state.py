"""The state of the interior-point method, and how far it is from a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier
from jaxadmm._auto.barrier import Point, Walls
from jaxadmm._auto.expansion import Envelope, Values
from jaxadmm._auto.regularisation import Damping
from jaxadmm._core.scaling import Scale
from jaxadmm._linear.system import Solver
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._util.numerics import dots, largest, positive_or_one

_SOFTEST = 0.1  # of f's usual variation over a variable's size
_FADED_ROW = 1e-4  # a row's squared length counts as at least this share of what it was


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
    damping: Damping
    relaxation: Array  # the like for the rows, if they are not linear
    proved: Array  # the last matrix was positive definite without damping


class Frame(NamedTuple):
    """The part of a `Scale` that the steps use. A streak keeps its own."""

    metric: Array
    sizes: Array
    curvature: Array
    row_squares: Array | None

    @classmethod
    def of(cls, scale: Scale) -> "Frame":
        """A cost that is faint here, as in a Gaussian's tail, may not be where the steps lead.

        So no coupled variable counts as much softer than the rest.
        """
        sizes, counted = scale.geometry.sizes, scale.geometry.coupled & ~scale.geometry.held
        ones = counted.astype(sizes.dtype)
        roots, count = dots((scale.metric**0.25 * jnp.sqrt(sizes), ones), (ones, ones))
        least = _SOFTEST * ((roots / positive_or_one(count)) ** 2 / sizes) ** 2
        return cls(
            metric=jnp.where(counted, jnp.maximum(scale.metric, least), scale.metric),
            sizes=sizes,
            curvature=scale.curvature,
            row_squares=scale.row_squares,
        )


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

    def first_weights(self, like: Array) -> Array:
        """Those of when the frame was measured, which need no Jacobian."""
        if self.scale.row_squares is None:
            return self.weights(self.problem.jacobian(like))
        sums = (
            self.problem.h.sums(like).row_squares(self.scale.metric**-0.5)
            if self.problem.h.sum_count
            else like[:0]
        )
        return positive_or_one(jnp.concatenate([self.scale.row_squares, sums]))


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
    missed = violations(walls, values.offsets, point.gaps[1])
    dual = (gradient + barrier.force(point.duals[0])) ** 2 / scale.metric
    primal, area = missed**2 / weights, level.primal * level.dual
    errors = jnp.sqrt(largest(dual)) / level.dual, jnp.sqrt(largest(primal)) / level.primal
    total = jnp.sum(dual) / level.curvature + jnp.sum(primal) * level.curvature
    return Local(
        values=values,
        jacobian=J,
        weights=weights,
        levels=level,
        gradient=gradient,
        violations=missed,
        residual=total / (dual.size + primal.size),
        error=jnp.maximum(jnp.maximum(*errors), barrier.duality_measure(walls, point) / area),
    )


def violations(walls: Walls, offsets: Array, slacks: Array) -> Array:
    return jnp.where(walls.ignored, 0, offsets + jnp.where(walls.paired[1], slacks, 0))
