"""h as one function of the flat variable."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._model.layout import join, split
from jaxadmm._util.pytree import Node, static
from jaxadmm.prox._term import Shape, Term


class Composite(Node):
    """A bound term for each consecutive part of x."""

    terms: tuple[Term, ...]
    shapes: tuple[Shape, ...] = static()

    @property
    def elementwise(self) -> bool:
        return all(term._elementwise for term in self.terms)

    @property
    def concave(self) -> bool:
        return any(term._concave for term in self.terms)

    def _each(self, function: Callable[..., Array], *vectors: Array) -> list[Array]:
        return list(map(function, self.terms, *(split(v, self.shapes) for v in vectors)))

    def prox(self, x: Array, step: Array) -> Array:
        """`step` is a scalar, or a vector that `tie` leaves unchanged."""
        if step.ndim == 0:
            return join(self._each(lambda term, part: term._prox(part, step), x))
        return join(self._each(lambda t, part, s: t._prox(part, _per_copy(t, s)), x, step))

    def project(self, x: Array) -> Array:
        return join(self._each(lambda term, part: term._project(part), x))

    def sample(self, key: Array, center: Array) -> Array:
        keys = iter(jax.random.split(key, len(self.terms)))
        return join(self._each(lambda term, part: term._sample(next(keys), part), center))

    def value(self, x: Array) -> Array:
        return sum(self._each(lambda term, part: term._value(part), x), jnp.zeros((), x.dtype))

    def smooth(self, x: Array) -> Array:
        return sum(self._each(lambda term, part: term._smooth(part), x), jnp.zeros((), x.dtype))

    def tie(self, scales: Array) -> Array:
        """Even out positive `scales` over entries that a term couples."""
        return join(self._each(lambda t, s: jnp.broadcast_to(_per_copy(t, s), s.shape), scales))

    def inexact(self, x: Array) -> Array:
        """`x`, with zeros where the prox makes no rounding error."""
        return join(self._each(lambda t, part: jnp.zeros_like(part) if t._exact else part, x))

    def normal(self, x: Array, subgradient: Array) -> Array:
        """The part of a subgradient with which the boundary of dom h pushes back."""

        def part(term: Term, x: Array, subgradient: Array) -> Array:
            if term._finite:
                return jnp.zeros_like(x)
            slope = jax.grad(term._value)(x)
            return jnp.where(jnp.isfinite(slope), subgradient - slope, 0)

        return join(self._each(part, x, subgradient))

    def invalid(self) -> Array:
        flags = [t._invalid(shape) for t, shape in zip(self.terms, self.shapes, strict=True)]
        return jnp.any(jnp.array(flags))

    def merged(self) -> "Composite":
        """Stack each run of alike leaves, so that the program does not grow with their number."""

        def kind(pair: tuple[Term, Shape]) -> Any:
            term, shape = pair
            leaves, tree = jax.tree.flatten(term)
            return (
                object()
                if term._shared or not shape
                else (tree, shape, [jnp.shape(v) for v in leaves])
            )

        terms, shapes = [], []
        for _, group in itertools.groupby(zip(self.terms, self.shapes, strict=True), kind):
            run, run_shapes = zip(*group, strict=True)
            single = len(run) == 1
            terms.append(run[0] if single else jax.tree.map(lambda *v: jnp.stack(v), *run))
            shapes.append(run_shapes[0] if single else (len(run), *run_shapes[0]))
        return Composite(tuple(terms), tuple(shapes))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))


def _per_copy(term: Term, values: Array) -> Array:
    if term._elementwise:
        return values
    lead, _ = term._split(values.shape)
    return jnp.max(values, axis=tuple(range(len(lead), values.ndim)), keepdims=True)
