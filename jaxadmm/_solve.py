"""The entry point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxadmm._arguments import checks
from jaxadmm._auto.method import Auto
from jaxadmm._compiling.targets import Target, default_target
from jaxadmm._core.interface import Method, Task
from jaxadmm._core.solution import Resume, Solution, Status
from jaxadmm._core.state import structured
from jaxadmm._core.tolerance import AbsoluteTolerance, read_tolerance
from jaxadmm._model.constraints import Constraints
from jaxadmm._model.inputs import read_problem
from jaxadmm._model.layout import MULTIPLIERS
from jaxadmm._model.problem import Problem
from jaxadmm._model.sparsity import with_known_places
from jaxadmm._tracing import meshes
from jaxadmm._tracing.control import is_traced, typed_as, unchecked
from jaxadmm._transforms import host
from jaxadmm._transforms.derivative import rule

MAX_ITER = 100_000


def solve(
    f: Callable[..., Any],
    x0: Any,
    *,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    A_ub: Any = None,
    b_ub: Any = None,
    g: Callable[..., Any] | None = None,
    g_ub: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    method: Method = Auto(),  # noqa: B008 (immutable)
    tol: float | jax.Array | AbsoluteTolerance | None = None,
    max_iter: int | jax.Array = MAX_ITER,
    warm_start: Solution | None = None,
    history: int = 0,
    verbose: bool = False,
) -> Solution:
    """Find a stationary point of f(x) + h(x) subject to linear and nonlinear constraints.

    They are A x = b, A_ub x <= b_ub, g(x) = 0 and g_ub(x) <= 0.

    It is pure, and works inside `jax.jit`, `vmap`, `grad`, `jvp` and `shard_map`. Called bare, it
    compiles once for given shapes and `f`. The working dtype is the widest float among the inputs.

    Args:
        f: `f(x, *args)` gives a scalar. Any smooth JAX function; it may close over arrays and
            tracers.
        x0: The start: an array or a pytree of arrays, inside the domain of `h` or not.
        h: A term from `jaxadmm.prox`, or a pytree of terms that is a prefix of `x0`. `None` is
            zero.
        A: A matrix acting on the flattened `x` (NumPy, JAX, SciPy sparse or BCOO), a pytree of
            such matrices with one for each leaf, or a linear function of `x`. Any rank.
        b: One number for each row of `A`, or a scalar.
        A_ub: Like `A`, for inequalities.
        b_ub: Like `b`. A row bounded by infinity is ignored.
        g: `g(x, *args)` gives a scalar, an array or a pytree of arrays, which must be zero. Any
            smooth JAX function, like `f`. Only `Auto` takes it.
        g_ub: Like `g`, for values that must be at most zero.
        args: Further arguments of `f`, `g` and `g_ub`. Arrays and floats are data; anything else,
            integers included, is compiled in.
        method: `Auto()`, or one of the paper's `AdaptADMM`, `VPADMM` and `FPADMM`.
        tol: A relative tolerance, or an `AbsoluteTolerance`. `None` is 1e-8 in float64 and 1e-4
            in float32.
        max_iter: The most sweeps to make.
        warm_start: An earlier `Solution` of a problem with the same shapes, used in place of `x0`.
        history: The number of sweeps to record in `Solution.history`, spread over the whole run.
        verbose: Print progress while it runs.

    Returns:
        The best point found. Check its `success`.
    """
    rows = Constraints(A=A, b=b, A_ub=A_ub, b_ub=b_ub, g=g, g_ub=g_ub)
    task = read_task(f, x0, h, rows, args, method, tol, max_iter, warm_start, history, verbose)
    # Under `jit`, even a task made of constants must become part of the caller's program.
    # And the processes that share a problem must all run one program.
    whole = task.problem.h.spread or is_traced(task) or is_traced(jax.device_put(0))
    if whole or default_target() is not Target.HOST:
        task = task._replace(problem=with_known_places(task.problem))
    if whole:
        with unchecked():
            return _transformable(task)
    with unchecked():
        solution = host.run(task)
    if jax.config.jax_debug_nans and solution.status == Status.NONFINITE:  # type: ignore[attr-defined]
        jax.value_and_grad(f)(solution.x, *args)  # so that JAX points at the line of f, if it can
    return solution


def read_task(f: Any, x0: Any, *arguments: Any) -> Task:
    """All of `solve`'s arguments, in order and with the constraints gathered, checked."""
    *data, method, tol, max_iter, warm_start, history, verbose = arguments
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jaxadmm.Auto(), got {method!r}.")
    checks.integer("history", history, 0)
    problem, leaves = read_problem(
        f, x0, *data, others=(method, tol, max_iter, warm_start), interleaved=method._scaled
    )  # type: ignore[misc]
    dtype = leaves[0].dtype
    return Task(
        problem=problem,
        x0=leaves,
        method=method._bind(problem, dtype),
        tol=read_tolerance(tol, dtype),
        max_iter=_read_max_iter(max_iter),
        warm=_read_warm_start(warm_start, problem, dtype),
        history=int(history),
        verbose=bool(verbose),
    )


@jax.jit
def _transformable(task: Task) -> Solution:
    def run(task: Task) -> Solution:
        task = task._replace(x0=typed_as(task.x0, task)).simplified()
        return structured(task, rule.run(task))

    with jax.default_matmul_precision("highest"):
        return (
            meshes.automatically(run, task, _result_specs(task))
            if task.problem.h.spread
            else run(task)
        )


def _result_specs(task: Task) -> Solution:
    """What has x's shape is split as x0 is, and the rest is on every device."""
    layout, whole = task.problem.layout, jax.P()
    specs = [jax.typeof(leaf).sharding.spec for leaf in task.x0]
    flat = specs if layout.shares > 1 else jax.P(*specs[0][: len(specs) == 1])
    fields: Any = dict.fromkeys((field.name for field in dataclasses.fields(Solution)), whole)
    resume: Any = dict.fromkeys(Resume._fields, whole) | {"x": flat}
    like_x = layout.tree.unflatten(specs)
    return Solution(**fields)._replace(x=like_x, residual=like_x, _resume=Resume(**resume))


def _read_max_iter(max_iter: Any) -> Any:
    checks.scalar_above("max_iter", max_iter)
    if is_traced(max_iter):
        return max_iter.astype(np.int32)
    return np.int32(min(max_iter, np.iinfo(np.int32).max))


def _read_warm_start(warm_start: Any, problem: Problem, dtype: Any) -> Resume | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError("warm_start must be a Solution; to start from a point, pass it as x0.")
    *numbers, scaled, _ = warm_start._resume
    x = numbers[0]
    shape = (sum(map(np.size, x)),) if isinstance(x, list) else x.shape
    counts = (sum(map(np.size, jax.tree.leaves(getattr(warm_start, name)))) for name in MULTIPLIERS)
    had, wanted = (shape, *counts), ((problem.layout.size,), *problem.sections.counts)
    if had != wanted:
        raise ValueError(
            f"warm_start's variables, and its rows of A, g, A_ub and g_ub, have shapes {had}, but "
            f"this problem's have {wanted}. Pass its x as x0 instead; map over a batch with "
            "jax.vmap."
        )
    return Resume(*jax.tree.map(lambda v: checks.cast("warm_start", v, dtype), numbers), scaled)  # type: ignore[call-arg]
