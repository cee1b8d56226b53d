"""What a solve returns."""

import enum
import math
import textwrap
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxadmm._tracing.control import is_traced
from jaxadmm._tracing.pytree import Node


class Status(enum.IntEnum):
    """Why a solve stopped. Each member's `message` says what to try."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONFINITE = 4
    STALLED = 5

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Both residuals meet the tolerance.",
    Status.MAX_ITER: (
        "max_iter sweeps were not enough. Resume with warm_start=solution, raise max_iter, or "
        "loosen tol."
    ),
    Status.INFEASIBLE: (
        "No point in the domain of h meets the constraints. Check A, b, A_ub, b_ub and the "
        "bounds for a contradiction."
    ),
    Status.UNBOUNDED: (
        "The objective keeps falling as x grows. Bound x with a term such as prox.Box, or check "
        "the sign of f."
    ),
    Status.NONFINITE: (
        "The data, f, g, g_ub or a gradient gave NaN or infinity. Check the inputs, and use h to "
        "keep x where the functions are defined."
    ),
    Status.STALLED: (
        "The residuals stopped falling short of the tolerance. Loosen tol, or use float64 inputs "
        "with jax.config.update('jax_enable_x64', True). Check that f is differentiable. With "
        "FPADMM, raise the penalty."
    ),
}
_LOCALLY_INFEASIBLE = (
    "No point nearby meets the constraints: the violation has a local minimum above zero. With g "
    "or g_ub that evidence is only local. Check the constraints and the bounds for a "
    "contradiction, or try other starts, as jaxadmm.multistart does."
)
_KINK = (
    "{} has a kink where the run stopped, as abs, maximum and norms have, and rows must be smooth. "
    "Pass a bound on sum(abs(x)) as h=prox.L1Ball(radius), and one on a norm as prox.L2Ball or "
    "squared. Write max(a, b) <= 0 as two rows, and abs(a) as a new variable t with -t <= a <= t."
)


class Stats(NamedTuple):
    """The work done, and where the adaptive parameters ended."""

    iterations: Array  # sweeps
    multiplier_updates: Array
    gradient_evaluations: Array  # of f, whole or for one block
    newton_steps: Array  # factorisations
    penalty: Array  # c, as used in the last sweep
    stepsizes: Array  # lambda, one a block


class History(NamedTuple):
    """Evenly spaced sweeps, the first and the last included. Unused rows hold -1 and NaN."""

    iteration: Array
    stationarity: Array
    feasibility: Array
    objective: Array
    penalty: Array
    stepsizes: Array


class Resume(NamedTuple):
    """Where a warm start continues: the last iterate after MAX_ITER, otherwise the best."""

    x: Any  # flat, or a list of leaves
    multipliers: Array
    penalty: Array
    stepsizes: Array
    scaled: Array  # whether the penalty refers to normalised rows
    scale: Any = None  # the last that was measured, for the derivative; a result drops it


class Solution(Node):
    """The best point found and its certificate, in the user's units. A pytree.

    Attributes:
        x: The point, with the structure of `x0`.
        multipliers: One for each row of `A`.
        multipliers_ub: One for each row of `A_ub`, nonnegative.
        multipliers_g: With the structure of what `g` returns, or `None` without it.
        multipliers_g_ub: Likewise for `g_ub`, and nonnegative.
        objective: f(x) + h(x).
        residual: v, with the structure of `x0`. It lies in
            grad f(x) + subdifferential of h + A^T multipliers + A_ub^T multipliers_ub,
            plus the like terms for the Jacobians of `g` and `g_ub`.
        stationarity: The norm of v.
        feasibility: The norm of the constraints' violation. An inequality whose multiplier is
            positive counts as an equality, so this covers complementarity too.
        status: A `Status`, as an integer array.
        success: True only if both residuals meet the tolerance.
        stats: `iterations` (sweeps), `multiplier_updates`, `gradient_evaluations`,
            `newton_steps`, and the final `penalty` and `stepsizes`.
        history: With `history=N`, arrays of N rows: `iteration`, `stationarity`, `feasibility`,
            `objective`, `penalty` and `stepsizes`. Unused rows hold -1 and NaN. Otherwise `None`.
    """

    x: Any
    multipliers: Array
    multipliers_ub: Array
    objective: Array
    residual: Any
    stationarity: Array
    feasibility: Array
    status: Array
    success: Array
    stats: Stats
    history: History | None
    _resume: Resume
    multipliers_g: Any = None
    multipliers_g_ub: Any = None
    _kink: Any = None  # a row at fault, counted through `g` and `g_ub`, or negative

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the last fields."""
        vars(self).update(dict.fromkeys(("multipliers_g", "multipliers_g_ub", "_kink")) | state)

    def _row_name(self, place: int) -> str:
        for name, tree in (("g", self.multipliers_g), ("g_ub", self.multipliers_g_ub)):
            for path, leaf in jax.tree.leaves_with_path(tree):
                shape = np.shape(leaf)[np.ndim(self.status) :]
                if place < math.prod(shape):
                    index = list(map(int, np.unravel_index(place, shape)))
                    return f"The row {name}(x){jax.tree_util.keystr(path)}{index or ''}"
                place -= math.prod(shape)
        return "A row of g or g_ub"

    def _message(self, status: int, kink: int) -> str:
        if kink >= 0:
            return _KINK.format(self._row_name(kink))
        nonlinear = jax.tree.leaves((self.multipliers_g, self.multipliers_g_ub))
        return (
            _LOCALLY_INFEASIBLE
            if nonlinear and status == Status.INFEASIBLE
            else Status(status).message
        )

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status in it."""
        kinks = np.broadcast_to(-1 if self._kink is None else self._kink, np.shape(self.status))
        cases = Counter(zip(np.ravel(self.status).tolist(), kinks.ravel().tolist(), strict=True))
        if np.ndim(self.status) == 0:
            return self._message(*next(iter(cases)))
        return "\n".join(
            f"{cases[case]} {Status(case[0]).name}: {self._message(*case)}"
            for case in sorted(cases)
        )

    def __repr__(self) -> str:
        if (
            is_traced(self)
            or getattr(self.status, "dtype", None) != np.int32
            or not hasattr(self.status, "__array__")
        ):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        if np.ndim(self.status):
            head = f"Solution: a batch of shape {np.shape(self.status)}"
            return head + "\n" + textwrap.indent(self.message, "  ")
        with np.printoptions(precision=6, threshold=8, suppress=True):
            point = " ".join(str(self.x).split())
        return "\n".join(
            [
                f"Solution: {Status(int(self.status)).name} after {self.stats.iterations} sweeps",
                textwrap.indent(textwrap.fill(self.message, 88), "  "),
                f"  objective     {float(self.objective):.8g}",
                f"  stationarity  {float(self.stationarity):.2e}",
                f"  feasibility   {float(self.feasibility):.2e}",
                f"  x             {point if len(point) <= 72 else point[:69] + '...'}",
            ]
        )
