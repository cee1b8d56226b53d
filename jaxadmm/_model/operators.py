"""Linear maps from the flat variable to constraint rows."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._util.control import repeat, typed_as, vary
from jaxadmm._util.lifting import Lifted
from jaxadmm._util.numerics import identity, probe
from jaxadmm._util.pytree import Node, static

_PROBES = 8  # an estimate from this many is within a factor of two, 98 times in 100


class Operator(Node):
    shape: tuple[int, int] = static()

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def row_squares(self, x: Array) -> Array:
        """sum_j (A_ij x_j)^2 for each row i."""
        raise NotImplementedError

    def column_squares(self, y: Array) -> Array:
        """sum_i (A_ij y_i)^2 for each column j."""
        raise NotImplementedError

    def fused(self) -> "Operator":
        """The same map, with dense parts joined into one matrix."""
        return self

    def for_lanes(self) -> "Operator":
        """The same map, laid out for products with many vectors at once."""
        return self

    def columns(self, like: Array) -> Array:
        """A as a matrix, for the dense factorisations of small problems."""
        return jax.vmap(self.apply, out_axes=1)(identity(like))


class Dense(Operator):
    matrix: Array

    def apply(self, x: Array) -> Array:
        return jnp.einsum("j,ij->i", x, self.matrix)  # under `vmap`, this needs no transpose

    def adjoint(self, y: Array) -> Array:
        return y @ self.matrix

    def row_squares(self, x: Array) -> Array:
        return (self.matrix * self.matrix) @ (x * x)

    def column_squares(self, y: Array) -> Array:
        return (y * y) @ (self.matrix * self.matrix)

    def columns(self, like: Array) -> Array:
        return self.matrix

    def for_lanes(self) -> Operator:
        return _BothWays(self.shape, self.matrix, self.matrix.T)


class _BothWays(Dense):
    """A CPU's matrix product is three times slower if it has to transpose."""

    transposed: Array

    def apply(self, x: Array) -> Array:
        return x @ self.transposed


class Sparse(Operator):
    """Coordinate format."""

    values: Array
    rows: Array
    cols: Array

    @classmethod
    def padded(cls, shape: Any, values: Array, indices: Array) -> Self:
        """From BCOO's arrays, in which an entry with either index out of range is padding."""
        return cls(shape, *_without_padding(shape, values, indices))

    def apply(self, x: Array) -> Array:
        return _scatter(self.values, x, self.cols, self.rows, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _scatter(self.values, y, self.rows, self.cols, self.shape[1])

    def row_squares(self, x: Array) -> Array:
        return _scatter(self.values**2, x * x, self.cols, self.rows, self.shape[0])

    def column_squares(self, y: Array) -> Array:
        return _scatter(self.values**2, y * y, self.rows, self.cols, self.shape[1])


@functools.partial(jax.jit, static_argnums=0)
def _without_padding(shape: tuple[int, int], values: Array, indices: Array) -> tuple[Array, ...]:
    rows, cols = (jnp.where(v < 0, v + size, v) for v, size in zip(indices.T, shape, strict=True))
    real = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
    return tuple(jnp.where(real, v, 0) for v in (values, rows, cols))


def _scatter(values: Array, vector: Array, source: Array, target: Array, size: int) -> Array:
    taken = vector.at[source].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.ops.segment_sum(values * taken, target, size, mode="promise_in_bounds")


class MatrixFree(Operator):
    function: Lifted

    def _typed(self, vector: Array) -> Array:
        # Inside `shard_map` the program was traced for an argument that varies.
        return vary(vector, self.function.input_type.manual_axis_type.varying)

    def apply(self, x: Array) -> Array:
        return self.function(self._typed(x))

    def adjoint(self, y: Array) -> Array:
        origin = self._typed(jnp.zeros(self.shape[1], y.dtype))
        # The pullback is the transpose, and unlike `linear_transpose` it can cross a `scan`.
        return jax.vjp(self.function, origin)[1](self._typed(y))[0]

    def row_squares(self, x: Array) -> Array:
        return self._mean_square(self.apply, x, self.shape[0])

    def column_squares(self, y: Array) -> Array:
        return self._mean_square(self.adjoint, y, self.shape[1])

    def _mean_square(self, product: Callable[[Array], Array], vector: Array, size: int) -> Array:
        """An estimate from random probes, since the entries are out of reach."""

        def add(i: Array, total: Array) -> Array:
            return total + product(probe(vector, i) * vector) ** 2 / _PROBES

        return repeat(
            _PROBES, add, typed_as(self._typed(jnp.zeros(size, vector.dtype)), (self, vector))
        )


class Joined(Operator):
    """Operators side by side (`axis` 1) or one above the other (`axis` 0)."""

    parts: tuple[Operator, ...]
    axis: int = static()

    def _through(self, method: str, vector: Array, split_axis: int) -> Array:
        if self.axis != split_axis:
            return jnp.concatenate([getattr(part, method)(vector) for part in self.parts])
        ends = list(itertools.accumulate(part.shape[self.axis] for part in self.parts))
        pieces = zip(self.parts, jnp.split(vector, ends[:-1]), strict=True)
        first, *rest = (getattr(part, method)(piece) for part, piece in pieces)
        return sum(rest, first)

    def apply(self, x: Array) -> Array:
        return self._through("apply", x, 1)

    def adjoint(self, y: Array) -> Array:
        return self._through("adjoint", y, 0)

    def row_squares(self, x: Array) -> Array:
        return self._through("row_squares", x, 1)

    def column_squares(self, y: Array) -> Array:
        return self._through("column_squares", y, 0)

    def fused(self) -> Operator:
        parts = tuple(part.fused() for part in self.parts)
        matrices = [part.matrix for part in parts if isinstance(part, Dense)]
        if len(matrices) == len(parts):
            return Dense(self.shape, jnp.concatenate(matrices, self.axis))
        return Joined(self.shape, parts, self.axis)


class RowScaled(Operator):
    weights: Array
    inner: Operator

    def apply(self, x: Array) -> Array:
        return self.weights * self.inner.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.weights * y)

    def row_squares(self, x: Array) -> Array:
        return self.weights**2 * self.inner.row_squares(x)
