"""Many starts for one problem."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadmm._arguments import checks, memory
from jaxadmm._core.messages import Hint
from jaxadmm._core.solution import Solution
from jaxadmm._front.constraints import Constraints
from jaxadmm._front.inputs import read_problem
from jaxadmm._front.nests import Nest, arrays_in, as_real
from jaxadmm._model.composite import Composite
from jaxadmm._model.layout import join
from jaxadmm._solve import read_seconds, solve
from jaxadmm._task import Options, read_task
from jaxadmm._tracing.caches import bounded_jit
from jaxadmm._tracing.settings import own_settings
from jaxadmm._transforms import host
from jaxadmm._transforms.deadline import running_clock

_VECTORS, _ROW_VECTORS, _SCALARS = 8, 5, 24  # that a `Solution` holds
_COPIES = 2  # of all solutions, while they are gathered


@own_settings()
def multistart(
    f: Callable[..., Any] | None,
    x0: Any,
    *,
    starts: Any = 64,
    key: Array | None = None,
    **options: Any,
) -> tuple[Solution, Solution]:
    """Solve from many starts, to look for a better stationary point. It transforms like `solve`.

    Args:
        f: As in `solve`.
        x0: One start, as in `solve`.
        starts: A number of starts: `x0`, and the rest drawn in the domain of `h`, near `x0` where
            that is unbounded. Or the starts themselves, shaped like `x0` with a new first axis.
        key: A PRNG key for the draws. `None` is `jax.random.key(0)`.
        **options: The other arguments of `solve`, except `warm_start`. `max_steps` bounds each
            start, and `max_seconds` all together.

    Returns:
        The certified solution with the lowest objective, and the batch of all solutions. If none
        is certified, the first is the one with the smallest residuals, and its `success` is false.
    """
    if options.get("warm_start") is not None:
        raise TypeError("warm_start would replace every start; pass its x as x0 instead.")
    rows = Constraints(*map(options.get, Constraints._fields))
    problem, leaves, front = read_problem(f, x0, options.get("h"), rows, options.get("args", ()))
    nest, dtype = front.x, leaves[0].dtype
    if isinstance(starts, int | float | np.number):
        checks.integer("starts", starts, 1)
        numbers = _VECTORS * problem.size + _ROW_VECTORS * problem.b.size + _SCALARS
        memory.require_room("starts", int(starts), _COPIES * numbers * dtype.itemsize)
        key = jax.random.key(0) if key is None else key
        points = _draw(problem.on_x.h, leaves, jax.random.split(key, int(starts) - 1))
        starts = jax.vmap(problem.layout.unflatten)(points)
    else:
        found = Nest.of("starts", starts)
        count = found.shapes[0][:1] if found.shapes else ()
        trees = (jax.tree.structure(v.holding(range(len(v.shapes)), False)) for v in (found, nest))
        alike = len(set(trees)) == 1 and found.shapes == tuple(count + s for s in nest.shapes)
        if not (count and alike):
            raise ValueError(
                f"starts has shapes {found.shapes}, and x0 has {nest.shapes}. Give a number, or "
                "starts with x0's structure, stacked along a new first axis."
            )
        pairs = zip(arrays_in("starts", starts), nest.paired, strict=True)
        starts = [as_real("starts", *pair, dtype) for pair in pairs]
    if options.get("max_seconds") is None:
        solutions = jax.vmap(lambda v: _bare(solve(f, nest.build(v), **options)))(starts)
    else:
        solutions = _until_deadline(f, x0, starts, rows, options)
    best, solutions = (v._replace(x=nest.holding(v.x)) for v in (_best(solutions), solutions))
    return best, solutions


def _bare(solution: Solution) -> Solution:
    """Without the fixed leaves, so that it can be mapped."""
    cause = solution._cause._replace(hints=solution._cause.hints | np.int32(Hint.MANY_STARTS))
    return solution._replace(x=arrays_in("x", solution.x), _cause=cause)


def _until_deadline(
    f: Any, x0: Any, starts: list[Any], rows: Constraints, options: dict[str, Any]
) -> Solution:
    """One after another, from the host. Those that it does not reach end where they start."""
    given = inspect.signature(solve).bind(f, x0, **options)
    given.apply_defaults()
    chosen = Options(*map(given.arguments.get, Options._fields))
    task, front = read_task(f, x0, options.get("h"), rows, options.get("args", ()), chosen)
    seconds, found = read_seconds(options["max_seconds"], task) or 0, []
    with running_clock() as clock:
        for start in zip(*jax.device_get(starts), strict=True):
            solution = host.run(task._replace(x0=list(start)), seconds - clock.elapsed)
            found.append(_bare(front.present(solution)))
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *found))


@bounded_jit
def _draw(h: Composite, leaves: list[Array], keys: Array) -> Array:
    h, center = jax.lax.stop_gradient((h, join(leaves)))
    return jnp.concatenate([center[None], jax.vmap(h.sample, (0, None))(keys, center)])


@bounded_jit
def _best(solutions: Solution) -> Solution:
    certified = jnp.where(solutions.success, solutions.objective, jnp.inf)
    residuals = jnp.nan_to_num(solutions.stationarity + solutions.feasibility, nan=jnp.inf)
    index = jnp.argmin(jnp.where(solutions.success.any(), certified, residuals))
    return jax.tree.map(lambda leaf: leaf[index], solutions)
