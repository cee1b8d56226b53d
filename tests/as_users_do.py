"""Solves with known answers, for a process in which no flag or setting of the tests applies.

Each runs under all of the checks that a careful user turns on.
"""

import functools
import gc
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from helpers import FACE, TARGET, close, on_simplex, toy

import jaxadmm
from jaxadmm import prox


def strictly(function, *inputs):
    inputs = jax.device_put(inputs)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
        np.errstate(all="raise"),
    ):
        return jax.block_until_ready(function(*inputs))


def ring(size):
    """Targets, and their projections on circles in consecutive pairs of x."""
    targets = np.random.default_rng(0).uniform(1, 2, (3, size // 2, 2))
    return targets, targets / np.linalg.norm(targets, axis=-1, keepdims=True)


def on_circles(target):
    def f(x):
        return jnp.sum((x - target) ** 2)

    def g(x):
        return jnp.sum(x[np.arange(len(x))] ** 2, 1) - 1

    return jaxadmm.solve(f, jnp.ones_like(target), g=g).x


def semismooth_steps_in_lock_step():
    def point(target):
        method = jaxadmm.Auto(batching="lockstep")
        return toy(target, f=lambda x, t: jnp.cosh(1.0 + jnp.sum((x - t) ** 2)), method=method).x

    targets = TARGET + np.array([[0, 0, 0], [0.1, 0, 0]])
    close(strictly(jax.jit(jax.vmap(point)), targets), list(map(on_simplex, targets)), 1e-3)


def dense_interior_steps():
    targets, points = ring(6)
    close(strictly(jax.jit(on_circles), targets[0]), points[0], 1e-3)


def the_hosts_factor_and_forward_mode():
    targets, points = ring(12_000)
    found, slopes = strictly(jax.jit(lambda t, dt: jax.jvp(on_circles, (t,), (dt,))), *targets[:2])
    across = targets[1] - points[0] * np.sum(points[0] * targets[1], 1, keepdims=True)
    close(found, points[0], 1e-3)
    close(slopes, across / np.linalg.norm(targets[0], axis=1, keepdims=True), 1e-3)


def the_factor_by_levels_in_an_export():
    targets, points = ring(60)
    exported = strictly(jax.export.export(jax.jit(on_circles)), targets[0])
    close(exported.call(targets[0]), points[0], 1e-3)


def few_rows_and_no_matrix_in_bare_calls():
    size = 4200
    weights, target = np.geomspace(1e-3, 1, size), np.cos(np.arange(size))

    def f(x):
        return jnp.sum(jnp.diff(x - target) ** 2) + weights @ (x - target) ** 2

    few = np.random.default_rng(0).standard_normal((40, size))
    for A, b in ((few, few @ target), (lambda x: jnp.cumsum(x)[::2] / 50 + x[::2], None)):
        rows = {"A": A, "b": A(target) if b is None else b}
        found = strictly(functools.partial(jaxadmm.solve, f, **rows, max_iter=30), np.zeros(size))
        assert found.stats.newton_steps > 0
        close(found.x, target, 2e-2)


def the_papers_method_and_reverse_mode_in_turn():
    def point(target):
        return toy(target, h=prox.Simplex(), A=jnp.sum, method=jaxadmm.AdaptADMM()).x

    close(
        strictly(jax.jit(jax.vmap(jax.jacrev(point))), np.stack([TARGET, TARGET + 1])),
        [FACE] * 2,
        1e-3,
    )


CASES = [
    semismooth_steps_in_lock_step,
    dense_interior_steps,
    the_hosts_factor_and_forward_mode,
    the_factor_by_levels_in_an_export,
    few_rows_and_no_matrix_in_bare_calls,
    the_papers_method_and_reverse_mode_in_turn,
]

if __name__ == "__main__":
    assert not os.environ.get("XLA_FLAGS")
    gc.freeze()  # the search for leaks collects garbage after each trace
    {case.__name__: case for case in CASES}[sys.argv[1]]()
