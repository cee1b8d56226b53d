"""Local evidence that nonlinear rows cannot be met: their violation has a minimum above zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._core.certificate import Candidate
from jaxadmm._core.diagnosis import proves_infeasible
from jaxadmm._core.linearisation import linearise, shaken
from jaxadmm._core.rows import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import repeat, select
from jaxadmm._util.numerics import dots, eps, norm, positive_or_one

_SHAKE = 1e-2  # of each variable's size: enough to fall off a maximum or a saddle
_STEPS = 400
_FADING = 0.8  # a step may undo a fall that is recent, whose memory fades by this factor
_SHORTER = 0.25  # the factor on a step that undoes more
_ROUNDING_ERRORS = 16


class _Descent(NamedTuple):
    x: Array
    offsets: Array  # the violations, for rows of unit length
    gradient: Array
    ceiling: Array  # on their norm
    length: Array  # of the next step


def locally_infeasible(problem: Problem, rows: Rows, sizes: Array, candidate: Candidate) -> Array:
    """Descend from beside the candidate, and seek a Farkas direction for the rows linearised there.

    The steps are Barzilai and Borwein's, projected.
    """
    sizes, A = problem.h.tie(sizes), problem.A
    around = linearise(problem, candidate.x, sizes).of(problem, rows)[1].user
    lengths = jnp.sqrt(positive_or_one(around.row_squares(sizes)))

    def at(x: Array) -> _Descent:
        offsets, one = problem.clamp(A.apply(x) - problem.b) / lengths, jnp.ones((), x.dtype)
        gradient = A.at(x).adjoint(offsets / lengths)
        return _Descent(x=x, offsets=offsets, gradient=gradient, ceiling=norm(offsets), length=one)

    def step(_: Array, old: _Descent) -> _Descent:
        new = at(problem.h.project(old.x - old.length * sizes**2 * old.gradient, sizes**2))
        move = (new.x - old.x) / sizes
        square, bend = dots((move, move), (move, sizes * (new.gradient - old.gradient)))
        following = new._replace(
            ceiling=_FADING * old.ceiling + (1 - _FADING) * new.ceiling,
            length=jnp.where(bend > 0, square / bend, jnp.where(square > 0, 2, 1) * old.length),
        )
        fell = (new.ceiling <= old.ceiling * (1 + _ROUNDING_ERRORS * eps(move))) & jnp.isfinite(
            bend
        )
        return select(fell, following, old._replace(length=_SHORTER * old.length))

    end = repeat(_STEPS, step, at(shaken(problem, candidate.x, sizes, _SHAKE)))
    least = candidate._replace(x=end.x, multipliers=end.offsets / lengths)
    return proves_infeasible(*linearise(problem, end.x, sizes).of(problem, rows), sizes, least)
