"""Results in the user's form, and the user's points and multipliers in the solver's."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxadmm._core.messages import Hint
from jaxadmm._core.solution import MULTIPLIERS, Solution
from jaxadmm._front.nests import Nest
from jaxadmm._front.terms import Concave
from jaxadmm._model.layout import join
from jaxadmm._tracing.caches import bounded_jit

_TERMS = list(MULTIPLIERS).index("multipliers_terms")


class Front(NamedTuple):
    x: Nest
    rows: tuple[Nest, ...]  # as in `MULTIPLIERS`
    concave: dict[int, Concave]
    hints: Hint = Hint(0)

    @property
    def z(self) -> Nest:
        return self.rows[_TERMS]

    def present(self, solution: Solution) -> Solution:
        """`solution` is as `result.in_leaves` gave it."""
        parts = list(solution.multipliers)
        parts[_TERMS] = self._shifted(operator.add, parts[_TERMS], solution.x)
        named = zip(MULTIPLIERS, self.rows, parts, strict=True)
        return solution._replace(
            x=self.x.build(solution.x),
            z=self.z.build(solution.z),
            residual=self.x.build(solution.residual, fixed=False),
            _cause=solution._cause._replace(hints=np.int32(self.hints)),
            **{name: nest.build(part) for name, nest, part in named},
        )

    def multipliers(self, names: Any, parts: list[list[Any]], x: list[Any]) -> list[Any]:
        """Real arrays, from the user's for each kind of row. `x` holds the real leaves."""
        triples = zip(self.rows, names, parts, strict=True)
        real = [nest.real(name, part, x[0].dtype) for nest, name, part in triples]
        if self.concave:
            own = self.z.layout.unflatten(join(real[_TERMS]))
            real[_TERMS] = self._shifted(operator.sub, own, x)
        return [leaf for part in real for leaf in part]

    def _shifted(self, shift: Callable[..., Array], own: list[Array], x: list[Any]) -> list[Array]:
        """The solver's multipliers lack the slopes of the concave parts, which f has."""
        slopes = _slopes(self.concave, x) if self.concave else {}
        return [shift(v, slopes[i]) if i in slopes else v for i, v in enumerate(own)]


@bounded_jit
def _slopes(concave: dict[int, Concave], leaves: list[Array]) -> dict[int, Array]:
    return {place: part.slope(join(leaves)) for place, part in concave.items()}
