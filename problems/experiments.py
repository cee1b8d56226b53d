"""Run a method on a row, with compilation kept out of the time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxadmm
from problems.families import Instance, generate
from problems.tables import Row, published


def _dampened(instance: Instance) -> Any:
    # The largest chi that the paper's inequality 2 chi B (2 - theta) (1 - theta) <= theta^2 allows.
    rule = jaxadmm.Dampened(0.5, 1 / (6 * len(instance.x0)))
    return jaxadmm.VPADMM(instance.weak_convexity, multiplier_update=rule)


METHODS: dict[str, Callable[[Instance], Any]] = {
    "auto": lambda _: jaxadmm.Auto(),
    "adapt": lambda _: jaxadmm.AdaptADMM(),
    "vp": lambda i: jaxadmm.VPADMM(i.weak_convexity),
    "adapt-penalty": lambda _: jaxadmm.AdaptADMM(multiplier_update="never"),
    "const-penalty": lambda i: jaxadmm.VPADMM(i.weak_convexity, multiplier_update="never"),
    "adapt-vadmm": lambda _: jaxadmm.AdaptADMM(multiplier_update="always"),
    "const-vadmm": lambda i: jaxadmm.VPADMM(i.weak_convexity, multiplier_update="always"),
    "dampened": _dampened,
}


def key_for(row: Row, seed: int) -> jax.Array:
    """Each row has its own instance, whichever other rows are run."""
    return jax.random.fold_in(jax.random.key(seed), [*published(), row].index(row))


def solve(instance: Instance, method: str, tol: float, max_iter: int) -> jaxadmm.Solution:
    return instance.solve(
        structured=method != "auto",
        method=METHODS[method](instance),
        tol=instance.tolerance(tol),
        max_iter=max_iter,
    )


@functools.cache
def _compiled(row: Row, method: str, tol: float, max_iter: int) -> Any:
    function = functools.partial(solve, method=method, tol=tol, max_iter=max_iter)
    return jax.jit(function).lower(generate(jax.random.key(0), row)).compile()


def _record(row: Row, method: str, seed: int, solution: Any, seconds: float) -> dict[str, Any]:
    paper = published()[row].get(method)
    return {
        **row._asdict(),
        "method": method,
        "seed": seed,
        "status": jaxadmm.Status(int(solution.status)).name,
        "sweeps": int(solution.stats.iterations),
        "multiplier_updates": int(solution.stats.multiplier_updates),
        "seconds": seconds,
        "objective": float(solution.objective),
        "stationarity": float(solution.stationarity),
        "feasibility": float(solution.feasibility),
        "paper_sweeps": paper and (paper.sweeps or np.inf),
        "paper_multiplier_updates": paper and paper.multiplier_updates,
        "paper_seconds": paper and paper.seconds,
        "paper_objective": paper and paper.objective,
    }


def run_row(
    row: Row, method: str, seed: int = 0, tol: float = 1e-5, max_iter: int = 100_000
) -> dict[str, Any]:
    """One instance's figures beside the paper's, whose failures show as infinitely many sweeps."""
    instance = jax.block_until_ready(generate(key_for(row, seed), row))
    function = _compiled(row._replace(radius=1.0), method, tol, max_iter)
    began = time.perf_counter()
    solution = jax.block_until_ready(function(instance))
    return _record(row, method, seed, solution, time.perf_counter() - began)


def run_batch(
    row: Row, method: str, count: int, seed: int = 0, tol: float = 1e-5, max_iter: int = 100_000
) -> list[dict[str, Any]]:
    """The figures of `count` instances. Their time is an equal share, compilation included."""
    began = time.perf_counter()
    solutions = jaxadmm.batch(
        lambda key: solve(generate(key, row), method, tol, max_iter),
        jax.random.split(key_for(row, seed), count),
    )
    share = (time.perf_counter() - began) / count
    on_host = jax.device_get(solutions)
    each = (jax.tree.map(lambda leaf, i=i: leaf[i], on_host) for i in range(count))
    return [_record(row, method, seed, solution, share) for solution in each]
