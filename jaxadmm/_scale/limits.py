"""What a float `tol` allows each entry of the residuals.

An entry is compared with the terms that it is the sum of, as in the componentwise backward error
of Oettli and Prager, so units cancel. Where all of those terms vanish it needs a floor, which
comes from the other entries (after Arioli, Demmel and Duff, 1989).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._model.evaluation import Sample
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import eps, finite_or_zero, largest, maxima, probe
from jaxadmm._scale.geometry import Geometry, Site
from jaxadmm._scale.scaling import Scale
from jaxadmm._tracing.control import repeat
from jaxadmm._tuning import Allowances


class Allowance(NamedTuple):
    relative: Array  # for each variable, a share of its gradient and its subgradient
    stationarity: Array  # and this much more
    rows: Array  # for each row's violation


class Limits(NamedTuple):
    certified: Allowance  # what a success needs
    aimed: Allowance  # what the solver tries for before it settles for that
    noise: Allowance  # the rounding of the sums, which counts against a point


def unmeasured(x: Array, b: Array) -> Limits:
    nothing = Allowance(
        relative=jnp.zeros_like(x), stationarity=jnp.zeros_like(x), rows=jnp.zeros_like(b)
    )
    return Limits(certified=nothing, aimed=nothing, noise=nothing)


class RowTerms(NamedTuple):
    """The sizes of the terms that the rows put in the residuals, by the Jacobian at the site."""

    forces: Array  # of the multipliers, on each variable
    rows: Array
    lengths: Array  # of the rows, with the variables at their sizes


def terms_of_rows(jacobian: Operator, b: Array, site: Site, geometry: Geometry) -> RowTerms:
    return RowTerms(
        forces=jnp.sqrt(jacobian.column_squares(site.multipliers)),
        rows=jnp.maximum(jnp.abs(b), jnp.sqrt(jacobian.row_squares(site.x))),
        lengths=jnp.sqrt(jacobian.row_squares(geometry.sizes)),
    )


def _share(tol: Array) -> Array:
    least = jnp.minimum(tol, Allowances.LEAST_ULPS * eps(tol))
    return jnp.maximum(Allowances.CURVATURE_SHARE * tol, least)


def _magnitude(site: Site) -> Array:
    return jnp.maximum(jnp.abs(site.x), Allowances.FADED * site.first_magnitudes)


class Secants(NamedTuple):
    """How much each entry of the gradient changes when the variables move by about `reach`.

    It is extrapolated from real, short moves. The Hessian would not do: beside a steep bound it is
    vast, and would excuse any residual.
    """

    reach: Array
    total: Array  # of all the changes


def _reach(tol: Array, site: Site, scale: Scale, here: Sample) -> Array:
    """A sum of squares hides rounding errors of the size of its root, which gives one floor."""
    root, magnitude = jnp.sqrt(jnp.maximum(scale.metric, scale.curvature)), _magnitude(site)
    widest = largest(jnp.where(scale.geometry.held, 0, magnitude * root))
    hidden = Allowances.HIDDEN_ERRORS * eps(tol) / _share(tol) * jnp.sqrt(jnp.abs(here.value))
    return jnp.maximum(magnitude, jnp.maximum(Allowances.FLOOR * widest, hidden) / root)


def secants_at(problem: Problem, tol: Array, site: Site, scale: Scale, here: Sample) -> Secants:
    """With a copy of f's gradient of their own, since they have no use for the rows."""
    x, reach, (lower, upper) = site.x, _reach(tol, site, scale, here), problem.h.bounds(site.x)

    def add(number: Array, total: Array) -> Array:
        move = jnp.sqrt(_share(tol)) * reach * probe(x, number)
        end = problem.h.project(
            x + jnp.clip(move, (lower - x) / 2, (upper - x) / 2), 1 / scale.metric
        )
        return total + finite_or_zero(jnp.abs(problem.gradient(end) - here.gradient))

    return Secants(reach=reach, total=repeat(Allowances.SECANTS, add, jnp.zeros_like(reach)))


def guessed(
    tol: Array, A: Operator, site: Site, scale: Scale, here: Sample
) -> tuple[RowTerms, Secants]:
    """From a scale alone. The limits that follow prove nothing."""
    lengths, reach = scale.geometry.lengths, _reach(tol, site, scale, here)
    total = Allowances.SECANTS * jnp.sqrt(_share(tol)) * scale.curvature * reach
    terms = RowTerms(forces=jnp.abs(here.pull(A, site.multipliers)), rows=lengths, lengths=lengths)
    return terms, Secants(reach=reach, total=total)


def limits_at(
    tol: Array, site: Site, geometry: Geometry, here: Sample, rows: RowTerms, secants: Secants
) -> Limits:
    """At `site`, where f is `here`."""
    sizes, coupled, held, gradient = geometry.sizes, geometry.coupled, geometry.held, here.gradient
    ulp, magnitude, share, reach = eps(tol), _magnitude(site), _share(tol), secants.reach

    # Curvature: the change in the gradient when each variable moves by its own size.
    bend = secants.total / (Allowances.SECANTS * jnp.sqrt(share))
    own_share = jnp.maximum(magnitude / reach, Allowances.AIM)
    own_bend = bend * jnp.where(reach > magnitude, own_share, 1)

    # Multipliers: degenerate ones can be arbitrarily large, so their terms count only up to the
    # largest force on a free variable. A variable without any cost takes its floor from that too.
    forces = jnp.abs(gradient) + jnp.abs(site.subgradient)
    own = tol * forces + share * own_bend
    most, inverse = maxima(
        jnp.where(held, 0, own * magnitude), jnp.where(own > 0, 1 / (own * sizes), 0)
    )
    work = jnp.maximum(most, finite_or_zero(1 / inverse))
    borrowed = jnp.where(coupled, work / jnp.maximum(geometry.widest, magnitude), 0)
    terms = rows.forces
    priced = jnp.minimum(tol * terms, borrowed)

    row_terms, row_floor = rows.rows, Allowances.FLOOR * rows.lengths
    certified = Allowance(
        relative=jnp.full_like(forces, tol),
        stationarity=share * bend + jnp.maximum(priced, Allowances.FLOOR * borrowed),
        rows=tol * jnp.maximum(row_terms, row_floor),
    )
    # Where the costs dwarf the curvature, as in a lightly regularised layer, x is less accurate
    # than the residual by their ratio.
    attainable = jnp.minimum(1, Allowances.AIM_ULPS * ulp / tol)
    keenest = jnp.maximum(Allowances.CURVATURE_SHARE, attainable)
    keener = jnp.clip(own_bend / (forces + terms), keenest, 1)
    keener = jnp.where((own_bend > 0) & ~held, keener, 1)
    row_aim, aim = jnp.maximum(Allowances.ROW_AIM, attainable), Allowances.AIM
    aimed = Allowance(
        relative=keener * tol,
        stationarity=share * own_bend
        + jnp.maximum(keener * priced, aim * Allowances.FLOOR * borrowed),
        rows=tol * jnp.maximum(row_aim * row_terms, aim * row_floor),
    )
    noise = Allowance(
        relative=jnp.zeros_like(forces),
        stationarity=ulp / 2 * (own_bend + terms),
        rows=ulp / 2 * row_terms,
    )
    return Limits(certified=certified, aimed=aimed, noise=noise)
