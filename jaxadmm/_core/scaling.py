"""A scale for each variable, found from the problem at one point.

The steps, the certificate and the derivative all work in y = x sqrt(metric), where f's curvature
is at most about one. They keep x in the user's units and weight it, so that bounds stay exact and
the scale can change during a run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._core.equilibration import balance_columns, curvatures, discount
from jaxadmm._core.rows import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import repeat, typed_as
from jaxadmm._util.numerics import (
    dots,
    eps,
    finite_or_zero,
    geometric_mean,
    huge,
    largest,
    norm,
    positive_or_one,
    probe,
)

_POWER_STEPS = 2  # the line search mends what so few leave
_APPROACH = 1e-2  # curvature is measured at no less than this share of its last distance to a bound
_OUTLIER = 4.0  # a variable may exceed its size by this factor
_FADED = 1e-4  # rows with no right-hand side keep this share of the size that x once had


class Sample(NamedTuple):
    """f at a point."""

    x: Array
    value: Array
    gradient: Array


def sample(problem: Problem, x: Array) -> Sample:
    return Sample(x, *problem.value_and_grad(x))


class Site(NamedTuple):
    """Where a scale is measured."""

    x: Array
    subgradient: Array  # of h
    multipliers: Array
    outset: Array  # |x| early in the run, which is all the size there is if x tends to zero


class Geometry(NamedTuple):
    """What the rows and the terms say of the variables. It does not depend on f."""

    sizes: Array  # how large each variable is, or may become
    known: Array  # whether rows or bounds gave that size; otherwise it is |x|, or one
    coupled: Array  # whether a row or a term joins the variable to others
    held: Array  # whether h holds it at a bound or a kink
    interior: Array  # a point of dom h beside x, where a steep f still has a telling curvature


class Scale(NamedTuple):
    geometry: Geometry
    curvature: Array  # f's own, for each variable; zero where f is linear
    metric: Array  # the inverse of each variable's step


def unmeasured(x: Array) -> Scale:
    ones, no = jnp.ones_like(x), jnp.zeros(x.shape, bool)
    geometry = Geometry(
        sizes=ones, known=no, coupled=no, held=no, interior=jnp.full_like(x, huge(x))
    )
    return Scale(geometry=geometry, curvature=jnp.zeros_like(x), metric=ones)


def measure_geometry(problem: Problem, rows: Rows, site: Site, previous: Scale) -> Geometry:
    lower, upper = problem.h.bounds(site.x)
    width = jnp.where(upper > lower, upper - lower, jnp.inf)
    in_rows = rows.user.column_squares(1 / rows.norms) > 0
    sizes = _sizes(problem, rows, site, width, in_rows)
    return Geometry(
        sizes=sizes,
        known=in_rows | (width < jnp.inf),
        coupled=in_rows | problem.h.coupled(),
        held=_held(problem, site, 1 / previous.metric),
        interior=_interior(problem, site.x, sizes, previous.geometry.interior),
    )


def _sizes(problem: Problem, rows: Rows, site: Site, width: Array, in_rows: Array) -> Array:
    """Sizes that let each variable matter in its rows, and let those meet their right sides."""
    magnitude = jnp.abs(site.x)
    alone = jnp.where(width < jnp.inf, width, positive_or_one(problem.h.tie(magnitude)))
    if problem.b.size == 0:
        return alone
    # Rows that share no variable may have any units, so each variable goes by its own rows.
    A, needed = rows.user, jnp.abs(problem.clamp(-problem.b))
    present = jnp.sqrt(A.row_squares(jnp.maximum(magnitude, _FADED * site.outset)))
    levels = jnp.where(needed > 0, needed, present) / rows.norms
    told = A.column_squares(jnp.where(levels > 0, 1 / rows.norms, 0))
    level = jnp.sqrt(A.column_squares(levels / rows.norms) / positive_or_one(told))

    def confine(sizes: Array) -> Array:
        return jnp.where(in_rows, jnp.clip(sizes, magnitude / _OUTLIER, width), alone)

    sizes = balance_columns(A, level * rows.columns, needed, confine)
    guess = geometric_mean(levels, geometric_mean(width / rows.columns, 1))
    return jnp.where(sizes > 0, sizes, confine(guess * rows.columns))


def _held(problem: Problem, site: Site, steps: Array) -> Array:
    """The entries that the prox leaves where they are when its argument is shaken."""
    push = steps * site.subgradient
    shake = eps(push) ** 0.5 * (jnp.abs(site.x) + jnp.abs(push)) * probe(push)
    return (problem.h.prox(site.x + push + shake, steps) == site.x) & (site.subgradient != 0)


def _interior(problem: Problem, x: Array, sizes: Array, previous: Array) -> Array:
    """x, but nearing each bound only by stages: at the bound, curvature may be all but infinite."""
    lower, upper = problem.h.bounds(x)
    gaps = (_APPROACH * jnp.minimum(sizes, jnp.abs(previous - side)) for side in (lower, upper))
    inside = jnp.clip(x, lower + next(gaps), upper - next(gaps))
    inside = problem.clear_of_bounds(jnp.where(lower < upper, inside, x))
    # Weighted so, the projection scales the entries of a simplex instead of zeroing small ones.
    return problem.h.project(inside, positive_or_one(jnp.abs(inside)))


def measure_scale(
    problem: Problem, site: Site, geometry: Geometry, at: Sample
) -> tuple[Scale, Array]:
    """The scale by f's derivatives at a point beside the site, and the Hessian products taken."""
    hessian = problem.hessian(at.x, geometry.sizes)
    units = jnp.where(geometry.known, geometry.sizes, 1)
    curvature, products = curvatures(hessian, units**-2)
    slope = finite_or_zero(jnp.abs(at.gradient) + jnp.abs(site.subgradient))
    metric = _stiffness(geometry, curvature, slope)
    # Units that were nearly right are kept, since the estimates are random.
    prior = geometric_mean(metric * units**2, 1) / units**2
    metric = problem.h.tie(
        jnp.clip(prior * discount(metric / prior), huge(prior) ** -2, huge(prior) ** 2)
    )
    columns = lax.rsqrt(metric)

    def power(_: Array, vector: Array) -> Array:
        return columns * hessian((columns * vector / positive_or_one(norm(vector)))[None])[0]

    spectral = norm(repeat(_POWER_STEPS, power, typed_as(probe(metric), metric)))
    scale = Scale(geometry=geometry, curvature=curvature, metric=metric * jnp.maximum(1, spectral))
    return scale, products + _POWER_STEPS


def measure_alone(
    problem: Problem, rows: Rows, x: Array, multipliers: Array
) -> tuple[Site, Scale, Sample]:
    """The scale at a point that comes without a run. A first pass finds what h holds."""
    here = sample(problem, x)
    force = finite_or_zero(here.gradient + rows.user.adjoint(multipliers))

    def measure(_: Array, carry: tuple[Site, Scale]) -> tuple[Site, Scale]:
        site, scale = carry
        scale = measure_scale(problem, site, measure_geometry(problem, rows, site, scale), here)[0]
        # The step is short, so that only what is at a bound or a kink counts as held.
        steps = eps(x) ** 0.25 / scale.metric
        source = x - steps * force
        return site._replace(subgradient=(source - problem.h.prox(source, steps)) / steps), scale

    site = Site(x=x, subgradient=0 * x, multipliers=multipliers, outset=jnp.abs(x))
    return *repeat(2, measure, (site, unmeasured(x))), here


def softest_metric(scale: Scale) -> Array:
    """A metric from f's curvature alone, for a linear system, which needs no limit on a step."""
    metric = _stiffness(scale.geometry, scale.curvature, jnp.zeros_like(scale.metric))
    return jnp.where(largest(scale.curvature) > 0, jnp.minimum(metric, scale.metric), scale.metric)


def _stiffness(geometry: Geometry, curvature: Array, slope: Array) -> Array:
    """The curvature or, where f is flatter, enough of it that a step moves x by about its size.

    Coupled variables share one measure of f's variation, taken from those that are free: a cost
    that a bound cancels says nothing of the rest.
    """
    sizes, known, coupled, held, _ = geometry

    bent, changes = curvature > 0, jnp.where(coupled, slope * sizes, 0)
    linear = geometric_mean(jnp.where(held, 0, changes), geometric_mean(changes, 0))
    # The softest variables dominate a row, so it is those that the others should resemble.
    counted = coupled & bent & ~held
    softness = jnp.where(counted, 1 / jnp.maximum(curvature * sizes**2, linear), 0)
    count, total = dots((counted.astype(sizes.dtype),) * 2, (softness, jnp.ones_like(sizes)))
    whole = jnp.where(total > 0, count / total, positive_or_one(linear))
    shared = jnp.where(bent & ~held, linear, whole) / sizes**2
    own = jnp.where(known | ~bent, slope / sizes, 0)
    stiffness = jnp.maximum(curvature, jnp.where(coupled & (known | ~bent), shared, own))
    return jnp.where(stiffness > 0, stiffness, whole / sizes**2)
