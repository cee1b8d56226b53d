"""How large each variable is, by the rows, the terms and x itself. Nothing here depends on f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import (
    clear_of,
    dots,
    eps,
    geometric_mean,
    huge,
    inverse_or_zero,
    largest,
    positive_or_one,
    probe,
)
from jaxadmm._scale.equilibration import balance_columns
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import repeat
from jaxadmm._tuning import Sizes


class Site(NamedTuple):
    """Where a scale is measured."""

    x: Array
    subgradient: Array  # of h
    multipliers: Array
    first_magnitudes: Array  # |x| early in the run: all the size there is if x tends to zero


class Geometry(NamedTuple):
    """What the rows and the terms say of the variables."""

    sizes: Array  # how large each variable is, or may become
    widest: Array  # the same or, if that is more, what distant rows suggest
    known: Array  # whether rows or bounds gave that size; otherwise it is |x|, or one
    coupled: Array  # whether a row or a term joins the variable to others
    held: Array  # whether h holds it at a bound or a kink
    interior: Array  # a point of dom h beside x, where a steep f still has a telling curvature
    lengths: Array  # of the rows, with the variables at their sizes


def unmeasured_geometry(x: Array, b: Array) -> Geometry:
    ones, no = jnp.ones_like(x), jnp.zeros(x.shape, bool)
    far = jnp.full_like(x, huge(x))
    return Geometry(
        sizes=ones,
        widest=ones,
        known=no,
        coupled=no,
        held=no,
        interior=far,
        lengths=jnp.ones_like(b),
    )


def measure_geometry(
    problem: Problem, rows: Rows, site: Site, previous: Geometry, steps: Array
) -> Geometry:
    width, magnitude = problem.h.widths(site.x), jnp.abs(site.x)
    shares = rows.user.column_squares(1 / rows.norms)
    in_rows = shares > 0

    def confine(sizes: Array) -> Array:
        return jnp.where(in_rows, jnp.clip(sizes, magnitude / Sizes.OUTLIER, width), 0)

    sizes = widest = jnp.zeros_like(magnitude)
    if problem.b.size:
        # A side that is rounding, both in the user's units and beside the bounds, is meant as zero.
        room = _nearest(width / rows.columns)
        residue = jnp.abs(problem.b) < Sizes.RESIDUE * jnp.minimum(room * rows.norms, 1)
        problem = problem._replace(b=jnp.where(residue, 0, problem.b))
        needed, nearby, overall = _levels(problem, rows, site, positive_or_one(shares))
        room = _nearest(jnp.stack([room, _nearest(problem.b / rows.norms)]))
        overall = jnp.where(overall > 0, overall, positive_or_one(room))
        start = jnp.where(nearby > 0, nearby, overall) * rows.columns
        sizes = balance_columns(rows.user, start, needed, confine)
        widest = jnp.maximum(sizes, confine(overall * rows.columns))
    seen = problem.h.totals(jnp.maximum(jnp.maximum(magnitude, site.first_magnitudes), sizes))
    bounded = (width < jnp.inf) & ~((seen > 0) & (width > Sizes.FAR * seen))
    own = jnp.where(magnitude > 0, magnitude, jnp.where(width < jnp.inf, seen, 0))
    alone = jnp.where(bounded, width, positive_or_one(problem.h.tie(own)))
    sizes, widest = (jnp.where(in_rows, v, alone) for v in (sizes, widest))
    return Geometry(
        sizes=sizes,
        widest=widest,
        known=in_rows | bounded,
        coupled=in_rows | problem.h.coupled(),
        held=_held(problem, site, steps),
        interior=_interior(problem, site.x, sizes, previous.interior),
        lengths=jnp.sqrt(rows.user.row_squares(sizes)),
    )


def _levels(problem: Problem, rows: Rows, site: Site, total: Array) -> tuple[Array, Array, Array]:
    """What each row needs, and the multiple of `rows.columns` that x is, nearby and overall.

    Rows that share no variable may have any units, so a variable goes by those near it.
    `total` is each column's squared length, in rows of unit length.
    """
    A, needed = rows.user, jnp.abs(problem.clamp(-problem.b))
    magnitudes = jnp.maximum(jnp.abs(site.x), Sizes.FADED * site.first_magnitudes)
    present = jnp.sqrt(A.row_squares(magnitudes))
    levels = jnp.maximum(needed, present) / rows.norms
    real = levels > Sizes.RESIDUE * largest(levels)
    needed, levels = jnp.where(real, needed, 0), jnp.where(real, levels, 0)

    def spread(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearby = jnp.sqrt(A.column_squares(carry[0] / rows.norms) / total)
        around = jnp.sqrt(A.row_squares(nearby * rows.columns)) / rows.norms
        return jnp.maximum(levels, around), nearby

    # A mean of roots, which neither the largest row nor the many that vanish decide alone.
    told = (levels > 0).astype(levels.dtype)
    roots, count = dots((jnp.sqrt(levels), told), (told, told))
    nearby = repeat(Sizes.HOPS, spread, (levels, site.x))[1]
    return needed, nearby, (roots / positive_or_one(count)) ** 2


def _nearest(levels: Array) -> Array:
    """The usual level of the bounds or rows that x meets first. Far ones stand for "no bound"."""
    least = inverse_or_zero(largest(jnp.where(levels > 0, 1 / levels, 0)))
    return geometric_mean(jnp.where(levels <= Sizes.FAR * least, levels, 0), 0)


def _held(problem: Problem, site: Site, steps: Array) -> Array:
    """The entries that the prox leaves where they are when its argument is shaken."""
    push = steps * site.subgradient
    shake = eps(push) ** 0.5 * (jnp.abs(site.x) + jnp.abs(push)) * probe(push)
    return (problem.h.prox(site.x + push + shake, steps) == site.x) & (site.subgradient != 0)


def _interior(problem: Problem, x: Array, sizes: Array, previous: Array) -> Array:
    """x, but nearing each bound only by stages: at the bound, curvature may be all but infinite."""
    lower, upper = problem.h.bounds(x)
    gaps = (
        Sizes.APPROACH * jnp.minimum(sizes, jnp.abs(previous - side)) for side in (lower, upper)
    )
    inside = jnp.clip(x, lower + next(gaps), upper - next(gaps))
    inside = clear_of(jnp.where(lower < upper, inside, x), lower, upper)
    # Weighted so, the projection scales the entries of a simplex instead of zeroing small ones.
    return problem.h.project(inside, positive_or_one(jnp.abs(inside)))
