"""A complex array as a real one with a last axis of two: its real and its imaginary part.

The inner product of two such arrays is Re <a, b>.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def is_complex(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.complexfloating)


def as_pairs(array: Any) -> Any:
    """Host data stays on the host."""
    return (jnp if isinstance(array, jax.Array) else np).stack([array.real, array.imag], axis=-1)


def from_pairs(pairs: Array) -> Array:
    return lax.complex(pairs[..., 0], pairs[..., 1])


def adjoint(matrices: Array) -> Array:
    return matrices.mT.conj() if is_complex(matrices) else matrices.mT
