"""What an interior-point step adds to its matrix: damping to the Hessian, relaxation to the rows.

Both are in the scaled variables, where the curvature and the rows' lengths are about one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._linear.system import SHIFT_POWER
from jaxadmm._util.numerics import eps

_FIRST_DAMPING = 1e-4  # after the first wrong inertia
_MORE_DAMPING = 8.0  # the factor after each further one
_MOST_RECALLED = 0.1  # more than this was needed only far from a solution, so it is not tried first
_HOPELESS_DAMPING = 1e8  # no real curvature needs this much
_FIRST_EASING, _MOST_EASING = 3.0, 1e3  # damping falls by a factor that is squared at each success
_MOST_LEVENBERG = 1.0  # what a shortened step may add to the damping
_SHORT_STEP = 0.1  # it suggests that the linearised rows cannot be met, or that f is all but flat
_RELAXING = 10.0  # nonlinear rows are relaxed by this factor more after one, and less after others
_LEAST_RELAXATION = 1e-7  # after one; much more would cut a long chain of rows loose at once


class Damping(NamedTuple):
    weight: Array
    easing: Array  # by which it falls after a step
    needed: Array  # the weight that followed the last wrong inertia

    @property
    def slight(self) -> Array:
        return self.weight <= _FIRST_DAMPING

    @property
    def negligible(self) -> Array:
        return self.weight <= eps(self.weight) ** SHIFT_POWER

    @property
    def hopeless(self) -> Array:
        return self.weight > _HOPELESS_DAMPING


def undamped(zero: Array) -> Damping:
    return Damping(
        weight=zero, easing=zero + _FIRST_EASING, needed=zero + _MORE_DAMPING * _FIRST_DAMPING
    )


def more_damping(old: Damping) -> Damping:
    """After a wrong inertia. As in Ipopt, it first tries somewhat less than was needed before."""
    least = eps(old.weight) ** SHIFT_POWER
    recalled = jnp.clip(old.needed / _MORE_DAMPING, least, _MOST_RECALLED)
    weight = jnp.maximum(_MORE_DAMPING * old.weight, recalled)
    return Damping(weight=weight, easing=jnp.full_like(weight, _FIRST_EASING), needed=weight)


def damping_rule(old: Damping, share: Array, curvature: Array) -> Damping:
    """Less and less after whole steps. After a short one, enough to have made it that short."""
    levenberg = jnp.minimum(curvature * (1 / share - 1), _MOST_LEVENBERG)
    return old._replace(
        weight=jnp.where(share < _SHORT_STEP, old.weight + levenberg, old.weight / old.easing),
        easing=jnp.where(share == 1, jnp.minimum(old.easing**2, _MOST_EASING), _FIRST_EASING),
    )


def relaxation_rule(old: Array, length: Array) -> Array:
    more = jnp.clip(_RELAXING * old, _LEAST_RELAXATION, 1)
    return jnp.where(length < _SHORT_STEP, more, old / _RELAXING)
