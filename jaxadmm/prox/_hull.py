"""What is left of a term when a barrier stands in for its bounds."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics.vectors import positive_or_one
from jaxadmm.prox._term import Form, Term


class Fixed(Term):
    """Entries whose bounds meet keep that value, and the rest are free."""

    lower: Any
    upper: Any
    _elementwise: ClassVar[bool] = True
    _exact: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        return jnp.where(self.lower >= self.upper, self.lower, x)

    def _form(self) -> Form:
        fixed = self.lower >= self.upper
        return Form(jnp.where(fixed, self.lower, -jnp.inf), jnp.where(fixed, self.lower, jnp.inf))


class FixedSum(Term):
    """sum(x) = total."""

    total: Any
    _weighted: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        return self._weighted_prox(x, jnp.ones_like(x))

    def _weighted_prox(self, x: Array, steps: Array) -> Array:
        steps = lax.stop_gradient(steps)
        excess = jnp.sum(x, -1, keepdims=True) - self.total
        return x - steps * (excess / positive_or_one(jnp.sum(steps, -1, keepdims=True)))

    def _form(self) -> Form:
        return Form(total=self.total)


def hull_of(term: Term) -> Term:
    form = term._form()
    if not term._smoothed or form is None:
        return term
    if form.total is not None:
        return FixedSum(form.total)
    return Fixed(form.lower, form.upper)
