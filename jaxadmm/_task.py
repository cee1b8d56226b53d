"""From the arguments of `solve` to a checked `Task`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxadmm._arguments import checks
from jaxadmm._auto.method import Auto
from jaxadmm._core.interface import Method, Task, WarmStart
from jaxadmm._core.solution import Resume, Solution, Source
from jaxadmm._core.tolerance import read_tolerance
from jaxadmm._model.constraints import Constraints
from jaxadmm._model.inputs import read_problem
from jaxadmm._model.layout import MULTIPLIERS
from jaxadmm._model.problem import Problem
from jaxadmm._model.reading import is_plain
from jaxadmm._tracing.control import is_traced

MAX_ITER = 100_000


class Options(NamedTuple):
    """As the user gave them."""

    method: Any = Auto()
    tol: Any = None
    max_iter: Any = MAX_ITER
    max_steps: Any = None
    smoothing: Any = None
    warm_start: Any = None
    history: Any = 0
    verbose: Any = False


def read_task(f: Any, x0: Any, h: Any, rows: Constraints, args: Any, options: Options) -> Task:
    if not isinstance(method := options.method, Method):
        raise TypeError(f"method must be an instance such as jaxadmm.Auto(), got {method!r}.")
    checks.integer("history", options.history, 0)
    problem, leaves = read_problem(f, x0, h, rows, args, options, interleaved=method._scaled)
    dtype = leaves[0].dtype
    return Task(
        problem=problem,
        x0=leaves,
        method=method._bind(problem, dtype),
        tol=read_tolerance(options.tol, dtype),
        max_iter=_read_count("max_iter", options.max_iter),
        max_steps=_read_max_steps(options.max_steps),
        smoothing=_read_smoothing(options.smoothing, dtype),
        warm=_read_warm_start(options.warm_start, problem, dtype),
        history=int(options.history),
        verbose=bool(options.verbose),
        resumable=options.warm_start is not None,
    )


def _read_count(name: str, count: Any) -> Any:
    checks.scalar_above(name, count)
    most = np.iinfo(np.int32).max
    if not is_traced(count):
        return np.int32(min(count, most))
    wide = np.issubdtype(count.dtype, np.integer) and np.iinfo(count.dtype).max > most
    return (count.clip(max=most) if wide else count).astype(np.int32)


def _read_max_steps(max_steps: Any) -> Any:
    if max_steps is None:
        return None
    if checks.numeric("max_steps", max_steps).dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, or None for no bound; got {max_steps!r}.")
    return _read_count("max_steps", max_steps)


def _read_smoothing(smoothing: Any, dtype: Any) -> Any:
    if smoothing is None:
        return None
    checks.finite_amount("smoothing", smoothing, "for the exact derivative")
    return checks.cast("smoothing", smoothing, dtype)


def _read_warm_start(warm_start: Any, problem: Problem, dtype: Any) -> WarmStart | None:
    if warm_start is None:
        return None
    counts, size = problem.sections.counts, problem.layout.size
    if isinstance(warm_start, Solution):
        given, resume = vars(warm_start), warm_start._resume
    else:
        given = dict(zip(MULTIPLIERS, map(np.zeros, counts), strict=True)) | _fields(warm_start)
        resume = _nothing_to_resume(size, sum(counts), dtype)
    x, *multipliers = parts = [
        [checks.cast("warm_start", leaf, dtype) for leaf in jax.tree.leaves(given[name], is_plain)]
        for name in ("x", *MULTIPLIERS)
    ]
    had, wanted = tuple(sum(leaf.size for leaf in part) for part in parts), (size, *counts)
    if had != wanted or np.ndim(resume.penalty):
        raise ValueError(
            f"warm_start's variables, and its rows of A, g, A_ub and g_ub, number {had}, but this "
            f"problem's number {wanted}. Pass its x as x0 instead; map over a batch with jax.vmap."
        )

    def cast(leaf: Any) -> Any:
        return checks.cast("warm_start", leaf, dtype) if leaf.dtype.kind == "f" else leaf

    flat = [leaf for part in multipliers for leaf in part]
    return WarmStart(x=x, multipliers=flat, resume=jax.tree.map(cast, resume))


def _fields(warm_start: Any) -> dict[str, Any]:
    if isinstance(warm_start, Mapping) and {"x"} < warm_start.keys() <= {"x", *MULTIPLIERS}:
        return {name: value for name, value in warm_start.items() if value is not None}
    raise TypeError(
        f"warm_start must be a Solution, or a dict with x and some of {', '.join(MULTIPLIERS)}. "
        "To start from a point alone, pass it as x0."
    )


def _nothing_to_resume(size: int, rows: int, dtype: Any) -> Any:
    x, multipliers, penalty, stepsizes = (np.zeros(shape, dtype) for shape in (size, rows, (), 0))
    fields: Any = {"x": x, "multipliers": multipliers, "penalty": penalty, "stepsizes": stepsizes}
    return Resume(**fields, scaled=np.False_, source=np.int32(Source.FIELDS))
