"""The smooth problem that the barrier method sees, and its expansion at a point.

A term that has a `Form` becomes bounds, kinks and rows. Any other enters by its Moreau envelope,
as in the method of multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxadmm._linear.system import Curvature
from jaxadmm._model.composite import Composite
from jaxadmm._model.evaluation import Sample
from jaxadmm._model.operators import Sparse, added
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import dot, identity, probe
from jaxadmm._sparse.colouring import Colouring, colour
from jaxadmm._sparse.pattern import pattern_of
from jaxadmm._tuning import InteriorPoint


class Values(NamedTuple):
    x: Array
    value: Array  # of f
    gradient: Array
    offsets: Array  # of the problem's rows, and then of its terms' sums


def values_of(problem: Problem, at: Sample) -> Values:
    x, value, offsets = at.x, at.value, at.rows(problem.A) - problem.b
    if problem.h.sum_count:
        offsets = jnp.concatenate([offsets, problem.h.sums(x).apply(x) - problem.h.form(x).total])
    if not problem.h.has_form:  # the envelope lets x pass bounds at which f is held, so extend f
        value += dot(at.gradient, x - problem.inside(x))
    return Values(x=x, value=value, gradient=at.gradient, offsets=offsets)


class Envelope(NamedTuple):
    """The smooth stand-in for the terms without a form, and the smooth part of the others."""

    subgradient: Array  # of the former
    stiffness: Array  # the penalty, times the metric

    def pull(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """The next subgradient, and the prox point behind it."""
        if problem.h.has_form:
            return self.subgradient, x
        source = x + self.subgradient / self.stiffness
        point = problem.h.formless().prox(source, 1 / self.stiffness)
        return self.stiffness * (source - point), point

    def gradient(self, problem: Problem, x: Array) -> Array:
        gradient, slope = self.pull(problem, x)[0] + ridge(problem, x) * x, problem.h.form(x).slope
        return gradient if slope is None else gradient + slope

    def value(self, problem: Problem, x: Array) -> Array:
        pull, point = self.pull(problem, x)
        squares = dot(pull / self.stiffness, pull) + dot(ridge(problem, x) * x, x)
        value, slope = problem.h.formless().value(point) + squares / 2, problem.h.form(x).slope
        return value if slope is None else value + dot(slope, x)


def ridge(problem: Problem, like: Array) -> Array | float:
    weight = problem.h.form(like).ridge
    return 0.0 if weight is None else weight


def with_envelope(problem: Problem, x: Array, own: Curvature, envelope: Envelope) -> Curvature:
    """The Lagrangian's Hessian plus the envelope's, without the ridge."""
    if problem.h.has_form:
        return own
    bend = jax.linearize(lambda x: envelope.pull(problem, x)[0], x)[1]
    smooth = own
    own = own._replace(
        product=lambda v: smooth.product(v) + bend(v),
        matrix=lambda: smooth.matrix() + jax.vmap(bend)(identity(x)),
    )
    if (copies := _small_copies(problem.h)) is not None:
        values = copies.entries(bend, bend, x, x)
        blocks = Sparse.coloured((x.size, x.size), values, copies)
        parts = [blocks._replace(known=pattern_of(copies.rows, copies.cols)), own.entries]
        return own._replace(entries=added(blocks.shape, [(v, 0, 0) for v in parts if v]))
    shake = probe(x) / jnp.sqrt(envelope.stiffness)
    rest = jnp.minimum(jnp.abs(bend(shake) / shake), envelope.stiffness)
    return own._replace(remainder=rest if own.remainder is None else own.remainder + rest)


def _small_copies(h: Composite) -> Colouring | None:
    """The blocks of the envelope's Hessian, unless some are too large to store."""
    widths = h.formless_widths()
    if h.spread or max(width for _, width in widths) > InteriorPoint.MOST_WIDTH:
        return None
    blocks = [
        sparse.kron(sparse.eye_array(size // width), np.ones((width, width)), "csr")
        if width
        else sparse.csr_array((size, size))
        for size, width in widths
    ]
    return colour(sparse.block_diag(blocks, "csr").astype(bool), upper=True)
