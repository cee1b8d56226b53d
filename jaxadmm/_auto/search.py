"""How far along an interior-point step the problem agrees with its model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier, expansion
from jaxadmm._auto.barrier import Point
from jaxadmm._auto.expansion import Values
from jaxadmm._auto.interior_state import Interior, Local, Setting, violations
from jaxadmm._model.operators import Operator
from jaxadmm._util.control import loop
from jaxadmm._util.numerics import dot, dots, eps

_TRUST = 0.9  # of the fall that the model promises, so much may be lost
_ROUNDING_ERRORS = 64  # in a value of the Lagrangian
_SHORTEST, _LONGEST = 0.1, 0.5  # a backtrack keeps a share of the step between these
_BACKTRACKS = 20
_KEPT_SLACK = 0.5  # a slack absorbs its row's curvature, down to this share of itself


class Line(NamedTuple):
    step: Point
    length: Array  # the most that the pairs allow
    image: Array  # J dx
    bend: Array  # dx H dx
    work: Array  # its magnitude with the barrier and the damping: twice the fall that is promised
    curvature: Array  # that, over the step's squared length


class Trial(NamedTuple):
    values: Values
    slacks: Array
    share: Array  # of the line's length
    following: Array  # the share to try next
    tries: Array
    trusted: Array


def line_of(
    setting: Setting,
    point: Point,
    step: Point,
    length: Array,
    J: Operator,
    top: Array,
    added: Array,
) -> Line:
    """The linear system, with that `top` and `added` diagonal, gives the curvature for nothing."""
    dx, ds, image = step.x, step.gaps[1], J.apply(step.x)
    added -= expansion.ridge(setting.problem, dx)
    forced, extra, square = dots((dx, top), (added * dx, dx), (setting.scale.metric * dx, dx))
    stiffness = jnp.where(setting.walls.paired[1], point.multipliers / point.gaps[1], 0)
    priced, slacks = dots((image, step.multipliers), (stiffness * ds, ds))
    work = jnp.abs(forced - priced + slacks)
    bend = forced - priced - extra
    return Line(
        step=step, length=length, image=image, bend=bend, work=work, curvature=work / square
    )


def backtrack(setting: Setting, state: Interior, near: Local, line: Line, wanted: Array) -> Trial:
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

    def attempt(last: Trial) -> Trial:
        length = last.following * line.length
        trial = barrier.moved(walls, point, step, length, length)
        new, slacks = expansion.evaluate(problem, trial.x), trial.gaps[1]
        excess = new.f.value + envelope.value(problem, trial.x) - before
        excess -= length * (slope + length * line.bend / 2)
        if not problem.A.linear:
            curved = jnp.where(walls.ignored, 0, new.offsets - old.offsets - length * line.image)
            expected = violations(walls, old.offsets + length * line.image, slacks)
            absorbed = jnp.maximum(jnp.maximum(slacks - curved, _KEPT_SLACK * slacks), -new.offsets)
            slacks = jnp.where(walls.paired[1], absorbed, slacks)
            found = violations(walls, new.offsets, slacks)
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
        return Trial(
            values=new,
            slacks=slacks,
            share=last.following,
            following=shorter * last.following,
            tries=last.tries + 1,
            trusted=(excess <= allowed) & (excess > -jnp.inf),
        )

    one = jnp.ones_like(slope)
    start = Trial(
        values=old,
        slacks=point.gaps[1],
        share=one,
        following=one,
        tries=jnp.int32(0),
        trusted=jnp.bool_(False),
    )
    return loop(lambda t: wanted & ~t.trusted & (t.tries < _BACKTRACKS), attempt, start)
