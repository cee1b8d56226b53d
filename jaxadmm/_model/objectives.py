"""Objectives that reveal their structure, so that a block step costs only its block."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import sparse

from jaxadmm._arguments import checks
from jaxadmm._model.layout import join
from jaxadmm._numerics.pairs import is_complex
from jaxadmm._tracing.pytree import Node, static


class Quadratic(Node):
    """f(x) = x^T P x / 2 + r^T x, on the flattened `x`.

    For a complex x it is the real part of x^H P x / 2 + r^T x.

    Attributes:
        P: A square matrix, dense, SciPy sparse, BCOO or BCSR. Only its symmetric part matters.
        r: A vector, or `None` for zero.
    """

    P: Any
    r: Any = None

    def __post_init__(self) -> None:
        P = self.P
        if hasattr(P, "tocoo"):
            P = sparse.BCOO.from_scipy_sparse(P.astype(jnp.result_type(P.dtype, float)))
        elif isinstance(P, sparse.BCSR):
            P = P.to_bcoo()
        elif not isinstance(P, sparse.JAXSparse):
            P = checks.numeric("P", P)
        checks.real("P", P.dtype)
        if P.ndim != 2 or P.shape[0] != P.shape[1]:
            raise ValueError(f"P must be a square matrix, got shape {P.shape}.")
        r = None if self.r is None else checks.numeric("r", self.r).reshape(-1)
        if r is not None and r.size != P.shape[0]:
            raise ValueError(f"r must have {P.shape[0]} entries, one a row of P; got {r.size}.")
        vars(self).update(P=P, r=r)

    def __call__(self, x: Any) -> Array:
        x = join(jax.tree.leaves(x))
        if x.size != self.P.shape[0]:
            raise ValueError(
                f"P has shape {self.P.shape}, but x0 has {x.size} entries; make them agree."
            )
        if is_complex(x):
            return self(x.real) + self._replace(r=None)(x.imag)
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        half = self.P.astype(x.dtype) @ x / 2
        return x @ (half if self.r is None else half + self.r.astype(x.dtype))


class Separable(Node):
    """f(x, *args) = sum over t of f_t(x[t], data[t], *args), for an array `x`.

    Attributes:
        f_t: The objective of one block.
        data: A pytree of arrays whose first axis indexes the blocks.
    """

    f_t: Callable[..., Array] = static()
    data: Any

    def __post_init__(self) -> None:
        if not callable(self.f_t):
            raise TypeError(f"f_t must be a function f_t(x_t, data_t), got {self.f_t!r}.")

    def __call__(self, x: Any, *args: Any) -> Array:
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves((x, self.data))]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise ValueError(
                "Separable needs the first axis of x0 and of every array in data to index the "
                f"blocks, but their shapes are {shapes}."
            )
        values = jax.vmap(lambda block, data: self.f_t(block, data, *args))(x, self.data)
        if values.ndim != 1:
            raise ValueError(f"f_t must return a scalar, got shape {values.shape[1:]}; sum it.")
        return jnp.sum(values)
