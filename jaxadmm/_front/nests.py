"""A user's pytree, and the real arrays that stand for it."""

import dataclasses
import itertools
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadmm._arguments import checks
from jaxadmm._front.reading import is_plain
from jaxadmm._model.layout import Layout
from jaxadmm._numerics.pairs import as_pairs, from_pairs, is_complex
from jaxadmm._tracing.control import is_key, is_traced


def _is_fixed(leaf: Any) -> bool:
    """Flags and random keys are numbers only in name."""
    numeric = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__") or is_plain(leaf)
    return not numeric or isinstance(leaf, bool | type) or is_key(leaf)


def arrays_in(name: str, value: Any) -> list[Any]:
    """The leaves that are not fixed."""
    leaves = jax.tree.leaves(value, is_plain)
    return [checks.array(name, leaf) for leaf in leaves if not _is_fixed(leaf)]


def complex_type(dtype: Any) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def as_real(name: str, array: Any, paired: bool, dtype: Any) -> Any:
    if paired:
        return as_pairs(checks.cast(name, array, complex_type(dtype)))
    return checks.cast(name, array, dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Nest:
    """A pytree without the numbers in its arrays."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]  # of its arrays
    paired: tuple[bool, ...]  # those that are complex
    fixed: dict[int, Any]  # its other leaves, by their places

    @classmethod
    def of(cls, name: str, value: Any) -> Self:
        leaves, tree = jax.tree.flatten(value, is_plain)
        fixed = {place: leaf for place, leaf in enumerate(leaves) if _is_fixed(leaf)}
        arrays = arrays_in(name, value)
        return cls(tree, tuple(v.shape for v in arrays), tuple(map(is_complex, arrays)), fixed)

    @classmethod
    def single(cls, shape: tuple[int, ...], paired: bool = False) -> Self:
        return cls(jax.tree.structure(0), (shape,), (paired,), {})

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def layout(self) -> Layout:
        pairs = zip(self.shapes, self.paired, strict=True)
        return Layout(tuple(shape + (2,) * paired for shape, paired in pairs))

    def holding(self, arrays: Any, fixed: bool = True) -> Any:
        """The pytree with those arrays. Unless `fixed`, it has None for its other leaves."""
        own, kept = iter(arrays), self.fixed if fixed else dict.fromkeys(self.fixed)
        places = range(self.tree.num_leaves)
        return self.tree.unflatten([kept[i] if i in kept else next(own) for i in places])

    def build(self, leaves: list[Array], fixed: bool = True) -> Any:
        """Likewise, from real arrays."""
        pairs = zip(leaves, self.paired, strict=True)
        return self.holding([_from_pairs(v) if paired else v for v, paired in pairs], fixed)

    def real(self, name: str, arrays: list[Any], dtype: Any) -> list[Any]:
        """Real arrays that hold the entries of these, which may be cut up in any way."""
        if not any(self.paired):
            return [checks.cast(name, array, dtype) for array in arrays]
        if [array.size for array in arrays] != list(map(math.prod, self.shapes)):
            flat = (jnp if is_traced(arrays) else np).concatenate([v.ravel() for v in arrays])
            ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
            parts = (flat[start:end] for start, end in itertools.pairwise(ends))
            arrays = [v if paired else v.real for v, paired in zip(parts, self.paired, strict=True)]
        return [as_real(name, *pair, dtype) for pair in zip(arrays, self.paired, strict=True)]


_from_pairs = jax.jit(from_pairs)
NOTHING = Nest.of("", None)


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """What a user's function needs in order to be traced on the flat variable."""

    nest: Nest
    layout: Layout
    example: Any  # like that variable

    @property
    def dtype(self) -> Any:
        return self.example.dtype

    def build(self, x: Array) -> Any:
        return self.nest.build(self.layout.unflatten(x))
