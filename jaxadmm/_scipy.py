"""A method for `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

from jaxadmm._auto.method import Auto
from jaxadmm._solve import MAX_ITER, solve
from jaxadmm.prox import Box


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    maxiter: int | None = MAX_ITER,
    disp: bool = False,
    solver: Any = None,
    **others: Any,
) -> scipy.optimize.OptimizeResult:
    """Pass this as `method` to `scipy.optimize.minimize`. It works in float64, as SciPy does.

    Args:
        fun: The objective, written with `jax.numpy`. `jac` and `hess` are not needed, nor used.
        x0: The start.
        args: Further arguments of `fun`.
        bounds: A `Bounds`, or a (lower, upper) pair for each variable, with `None` for no bound.
        constraints: A `LinearConstraint`, or a list of them.
        tol: As in `solve`.
        maxiter: In `options`: the most sweeps to make. `None` is the default of `solve`.
        disp: In `options`: print progress.
        solver: In `options`: the `method` of `solve`.
        **others: What else `minimize` passes. A `callback` is refused.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev` and
        `njev`; `v`, an array of multipliers for each constraint, positive at an upper limit;
        and `solution`, the whole `Solution`.
    """
    if others.get("callback") is not None:
        raise ValueError("callback cannot run in a compiled solve; use options={'disp': True}.")
    if unknown := sorted(others.keys() - {"jac", "hess", "hessp", "callback"}):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", scipy.optimize.OptimizeWarning, 3
        )
    if getattr(others.get("jac"), "__self__", None) is fun:  # jac=True wraps fun in a NumPy cache
        fun, args = _first, (fun.fun, *args)  # type: ignore[attr-defined]
    x0 = np.asarray(x0, float)
    A, low, high, heights = _read_constraints(constraints, x0.size)
    equal = np.flatnonzero(low == high)
    upper, lower = (np.flatnonzero((low != high) & ~np.isinf(side)) for side in (high, low))
    stack = scipy.sparse.vstack if scipy.sparse.issparse(A) else np.vstack
    with jax.enable_x64(True):
        solution = solve(
            _scalar, x0, h=_read_bounds(bounds, x0.size), A=A[equal], b=high[equal],
            A_ub=stack([A[upper], -A[lower]]), b_ub=np.r_[high[upper], -low[lower]],
            args=(fun, *args), method=Auto() if solver is None else solver, tol=tol,
            max_iter=MAX_ITER if maxiter is None else maxiter, verbose=disp,
        )  # fmt: skip
    solution = jax.device_get(solution)
    multipliers = np.zeros(len(low))
    multipliers[equal] = solution.multipliers
    multipliers[upper] += solution.multipliers_ub[: len(upper)]
    multipliers[lower] -= solution.multipliers_ub[len(upper) :]
    evaluations = int(solution.stats.gradient_evaluations)
    return scipy.optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.objective),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.stats.iterations),
        nfev=evaluations,
        njev=evaluations,
        v=np.split(multipliers, np.cumsum(heights, dtype=int))[:-1],
        solution=solution,
    )


def _first(x: Any, function: Callable[..., Any], *args: Any) -> Any:
    return function(x, *args)[0]


def _scalar(x: Any, function: Callable[..., Any], *args: Any) -> Any:
    """SciPy lets an objective return an array of one entry."""
    value = function(x, *args)
    return value.reshape(()) if getattr(value, "size", None) == 1 else value


def _read_bounds(bounds: Any, size: int) -> Box | None:
    if bounds is None:
        return None
    try:
        lower, upper = (
            (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
        )
        sides = [
            np.broadcast_to([missing if v is None else float(v) for v in np.ravel(side)], size)
            for side, missing in ((lower, -np.inf), (upper, np.inf))
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or a (lower, upper) pair for each of x0's {size} entries."
        ) from None
    return Box(*sides)


def _read_constraints(constraints: Any, size: int) -> tuple[Any, np.ndarray, np.ndarray, list[int]]:
    """All rows as low <= A x <= high, and how many each constraint gave."""
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    for constraint in constraints:
        if not isinstance(constraint, scipy.optimize.LinearConstraint):
            raise TypeError(
                f"constraints holds a {type(constraint).__name__}, which may be nonlinear, and "
                "jaxadmm takes linear constraints only. Write it as a LinearConstraint, or use "
                "SLSQP or Ipopt."
            )
        if constraint.A.shape[1] != size:
            raise ValueError(
                f"constraints holds a matrix of shape {constraint.A.shape}; it needs a column for "
                f"each of x0's {size} entries."
            )
    matrices = [np.zeros((0, size)), *(c.A for c in constraints)]
    if any(map(scipy.sparse.issparse, matrices)):
        A = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices)), format="csr")
    else:
        A = np.vstack(matrices)
    low, high = (np.concatenate([[], *(getattr(c, s) for c in constraints)]) for s in ("lb", "ub"))
    if np.any((low > high) | np.isposinf(low) | np.isneginf(high)):
        raise ValueError("constraints holds a row that nothing meets; check its lb and ub.")
    return A, low, high, [c.A.shape[0] for c in constraints]
