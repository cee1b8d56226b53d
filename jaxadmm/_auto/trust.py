"""How far towards a Newton step's point f agrees with its quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto.rescaling import STEEP
from jaxadmm._core.scaling import Sample, sample
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select
from jaxadmm._util.numerics import change, dots, eps, is_long, largest
from jaxadmm._util.stages import stage

_TRUST = 0.5  # f may exceed the model by this share of the model's two terms
_BACKTRACKS = 12  # each shortens the move
_SHORTER = 0.25  # by this factor,
_TO_BOUNDARY = 0.99  # but if f is steep at a bound, the first goes this far towards it


class Trusted(NamedTuple):
    at: Sample
    share: Array  # of the way; zero if f never agreed
    tries: Array  # gradients taken


@stage
def backtrack(problem: Problem, center: Sample, x: Array, bent: Array) -> Trusted:
    """`bent` is the Hessian times the move from the centre to x."""
    move = x - center.x
    linear, quadratic, work = dots(
        (center.gradient, move), (bent / 2, move), (jnp.abs(center.gradient), jnp.abs(move))
    )

    lower, upper = problem.h.bounds(x)

    def lands_steeply(at: Sample) -> Array:
        landed = ((at.x == lower) | (at.x == upper)) & (move != 0)
        surprise = jnp.abs(at.gradient - center.gradient) - eps(x) ** 0.5 * jnp.abs(center.gradient)
        excess = jnp.where(landed, surprise - STEEP * jnp.abs(bent), 0)
        return (largest(excess) > 0) & (not problem.f.polynomial)

    def attempt(carry: tuple[Sample, Array, Array, Array]) -> tuple[Sample, Array, Array, Array]:
        last, share, tries, _ = carry
        steep = lands_steeply(last)
        share = jnp.where(
            tries == 0, 1, jnp.where(steep & (tries == 1), _TO_BOUNDARY, _SHORTER * share)
        )
        at = sample(problem, jnp.where(tries == 0, x, center.x + share * move))
        rise = change((center.value, at.value), (center.gradient, at.gradient), x, share * move)
        terms = share * linear, share**2 * quadratic
        slack = _TRUST * (jnp.abs(terms[0]) + jnp.abs(terms[1])) + eps(x) ** 0.5 * share * work
        short = ~is_long(share * move, x)
        trusted = jnp.isfinite(rise) & (short | (rise <= terms[0] + terms[1] + slack))
        return at, share, tries + 1, trusted & ~lands_steeply(at)

    start = center, jnp.ones_like(linear), jnp.int32(0), jnp.bool_(False)
    at, share, tries, trusted = loop(lambda c: ~c[3] & (c[2] <= _BACKTRACKS), attempt, start)
    return Trusted(at=select(trusted, at, center), share=jnp.where(trusted, share, 0), tries=tries)
