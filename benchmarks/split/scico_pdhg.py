"""SCICO's PDHG, with the baseline's tuned stepsizes and count, and compiled proxes.

SCICO pins an older JAX, so it is installed without its dependencies, and may be missing.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from benchmarks.common import timed
from benchmarks.split.chambolle_pock import Tuned, gradient
from problems.split import Family, on_device


def _functional(function: Callable[..., Array]) -> Any:
    from scico.functional import Functional

    class Given(Functional):
        has_eval, has_prox = False, True
        prox = staticmethod(jax.jit(function))

    return Given()


def run(family: Family, tuned: Tuned) -> tuple[Array | None, float]:
    """x, and the seconds after compiling."""
    if importlib.util.find_spec("scico") is None:
        return None, float("nan")
    from scico.linop import LinearOperator
    from scico.optimize import PDHG

    split = family.split(on_device(family))

    def primal(v: Array, step: Array, v0: Array) -> Array:
        v = v - step * gradient(split, v0)
        return v if split.h is None else split.h.prox(v, step)

    def dual(v: Array, step: Array, v0: Array) -> Array:
        return split.phi.prox(v - split.b, step) + split.b

    K = LinearOperator(split.x0.shape, eval_fn=split.K, input_dtype=split.x0.dtype, jit=True)
    f, g = _functional(primal), _functional(dual)

    def solve() -> Array:
        return PDHG(f, g, K, tuned.tau, tuned.sigma, x0=split.x0, maxiter=tuned.steps).solve()

    return timed(solve, repeats=3)
