"""Tell the forms of user data apart, and explain why a user's function cannot be traced."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from jaxadmm._tracing.lifting import CollectiveError


def is_matrix(value: Any) -> bool:
    """An array of any kind, as opposed to a container."""
    return (
        isinstance(value, sparse.JAXSparse)
        or hasattr(value, "tocoo")
        or hasattr(value, "__array__")
    )


def is_table(value: Any) -> bool:
    """A pandas Series, a DataFrame or the like: it converts to an array, but is none."""
    arrays = jax.Array | np.ndarray | np.generic | type
    return hasattr(value, "__array__") and not isinstance(value, arrays)


def is_numbers(value: Any) -> bool:
    """A number, an array, or nested lists of them."""
    if isinstance(value, list | tuple):
        return all(map(is_numbers, value))
    return isinstance(value, numbers.Number | jax.Array) or hasattr(value, "__array__")


def is_plain(value: Any) -> bool:
    """Nested lists or tuples of scalars, which stand for an array and not for a pytree."""
    if type(value) in (list, tuple):
        return bool(value) and all(isinstance(v, numbers.Number) or is_plain(v) for v in value)
    return False


def working_dtype(data: Any) -> Any:
    """The widest float among the arrays in `data`. Python numbers and integers have no say."""
    dtypes = {
        jnp.finfo(leaf.dtype).dtype
        for leaf in jax.tree.leaves(data)
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and not getattr(leaf, "weak_type", False)
    }
    narrow = dtypes and all(dtype.itemsize <= 4 for dtype in dtypes)
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a JAX value to NumPy, which JAX cannot differentiate or compile. "
            "Write it with jax.numpy (import jax.numpy as jnp) in place of numpy."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the value of a traced array, as `if`, float() and the math module do. "
            "Use jax.numpy, with jnp.where in place of `if`."
        ) from error
    except CollectiveError as error:
        raise TypeError(
            f"{name} calls {error} along a mapped axis, but each instance is solved alone and "
            f"takes its own number of steps. Do that outside {name}, or solve one problem on the "
            "gathered data."
        ) from None
