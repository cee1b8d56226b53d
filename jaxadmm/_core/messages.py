"""What a status means, and what to try."""

import enum
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_MOST_NAMED = 6  # rows


class Reason(enum.IntEnum):
    """What a status leaves open."""

    USUAL = 0
    KINK = 1
    STEPS = 2
    SECONDS = 3


BY_STATUS = {
    "CONVERGED": "Both residuals meet the tolerance.",
    "MAX_ITER": (
        "max_iter sweeps were not enough. Resume with warm_start=solution, raise max_iter, or "
        "loosen tol."
    ),
    "INFEASIBLE": (
        "No point in the domain of h meets the constraints. Check A, b, A_ub, b_ub and the "
        "bounds for a contradiction."
    ),
    "UNBOUNDED": (
        "The objective keeps falling as x grows. Bound x with a term such as prox.Box, or check "
        "the sign of f."
    ),
    "NONFINITE": (
        "The data, f, g, g_ub or a gradient gave NaN or infinity. Check the inputs, and use h to "
        "keep x where the functions are defined."
    ),
    "STALLED": (
        "The residuals stopped falling short of the tolerance. Loosen tol, or use float64 inputs "
        "with jax.config.update('jax_enable_x64', True). Check that f is differentiable. With "
        "FPADMM, raise the penalty."
    ),
}
_BUDGET = "{0} ran out, and x is the latest point. Resume with warm_start=solution, or raise {0}."
_LOCALLY_INFEASIBLE = (
    "No point nearby meets the constraints: the violation has a local minimum above zero. With g "
    "or g_ub that evidence is only local. Check the constraints and the bounds for a "
    "contradiction, or try other starts, as jaxadmm.multistart does."
)
_INFEASIBLE = "No point in the domain of h meets the constraints."
_CONFLICT = "{} cannot {} in the domain of h. x is the point of least violation."
_KINK = (
    "The row {} has a kink where the run stopped, as abs, maximum and norms have, and rows must be "
    "smooth. Pass a bound on sum(abs(x)) as h=prox.L1Ball(radius), and one on a norm as "
    "prox.L2Ball or squared. Write max(a, b) <= 0 as two rows, and abs(a) as a new variable t with "
    "-t <= a <= t."
)


def message(status: str, reason: int, rows: list[str], nonlinear: bool) -> str:
    """`rows` are the names of those at fault."""
    if reason == Reason.KINK:
        return _KINK.format(_listed(rows))
    if reason != Reason.USUAL:
        return _BUDGET.format("max_steps" if reason == Reason.STEPS else "max_seconds")
    if status != "INFEASIBLE" or not (rows or nonlinear):
        return BY_STATUS[status]
    head = _LOCALLY_INFEASIBLE if nonlinear else _INFEASIBLE
    if not rows:
        return head
    subject, verb = ("The row", "hold") if len(rows) == 1 else ("The rows", "all hold")
    return f"{head} {_CONFLICT.format(f'{subject} {_listed(rows)}', verb)}"


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def row_names(multipliers: dict[str, Any], batch_axes: int, places: np.ndarray) -> Iterator[str]:
    """Of the rows at those places, among the `multipliers` of each argument in turn."""
    for argument, tree in multipliers.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            shape = np.shape(leaf)[batch_axes:]
            for place in places[(places >= 0) & (places < math.prod(shape))]:
                index = list(map(int, np.unravel_index(place, shape)))
                yield f"{argument}{jax.tree_util.keystr(path)}{index or ''}"
            places = places - math.prod(shape)
