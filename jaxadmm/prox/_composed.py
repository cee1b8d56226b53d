"""A term of a function of x."""

from typing import Any

import jax
from jax.tree_util import Partial

from jaxadmm._tracing.pytree import Node


class Composed(Node):
    """What `term.of(k)` returns, for `terms=`. A pytree."""

    term: Any
    k: Any

    def __post_init__(self) -> None:
        if callable(self.k) and jax.tree_util.all_leaves([self.k]):  # so that it passes through jit
            vars(self)["k"] = Partial(self.k)
