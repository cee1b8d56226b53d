"""Random terms, ranks and scalings. NumPy checks each success, and differences its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from numpy.linalg import norm
from terms import CASES

import jaxadmm

# A program holds four or five terms, so that a few compilations cover them all.
GROUPS = [list(CASES)[i::4] for i in range(4)]


def f(x, P, r):
    flat = jnp.concatenate([leaf.ravel() for leaf in x])
    return flat @ (P @ flat / 2 + r)


def naive_prox(cases, x, step, p):
    parts = np.split(x, np.cumsum([np.prod(case.shape) for case in cases])[:-1])
    pairs = zip(cases, parts, strict=True)
    return np.concatenate([c.prox(part.reshape(c.shape), step, p).ravel() for c, part in pairs])


def draw(cases, rng):
    size, p = sum(np.prod(case.shape) for case in cases), rng.uniform(0.3, 1.5)
    inside = np.mean([naive_prox(cases, rng.standard_normal(size), 1, p) for _ in range(8)], axis=0)
    rank, root = rng.integers(1, 5), rng.standard_normal((size, size))
    A = rng.standard_normal((4, rank)) @ rng.standard_normal((rank, size))
    G = rng.standard_normal((3, size))
    A, G = (M * 10.0 ** rng.uniform(-4, 4, (len(M), 1)) for M in (A, G))
    gain = 10.0 ** rng.uniform(-3, 3)
    P, r = gain * (root.T @ root / size + 0.1 * np.eye(size)), gain * rng.standard_normal(size)
    return p, P, r, A, A @ inside, G, G @ inside + norm(G, axis=1) * rng.uniform(0, 0.3, 3)


@pytest.mark.parametrize("names", GROUPS, ids="-".join)
def test_random_problems(names):
    cases, rng = [CASES[name] for name in names], np.random.default_rng(0)

    def solve(p, P, r, A, b, G, limits):
        x0, h = [np.zeros(c.shape) for c in cases], [c.make(p) for c in cases]
        solution = jaxadmm.solve(f, x0, h=h, A=A, b=b, A_ub=G, b_ub=limits, args=(P, r), tol=1e-10)
        x = jnp.concatenate([leaf.ravel() for leaf in solution.x])
        return (x, solution.objective), solution

    @jax.jit
    def run(t, dr, p, P, r, *rest):
        return jax.jvp(
            lambda t: solve(p + 0.1 * t, P, r + t * dr, *rest), (t,), (1.0,), has_aux=True
        )

    successes = 0
    for trial in range(12):
        data = p, P, r, A, b, G, limits = draw(cases, rng)
        dr = np.roll(r, 1)
        (x, _), (dx, dvalue), solution = jax.device_get(run(0.0, dr, *data))
        if not solution.success:
            continue
        successes += 1
        q, step = solution.multipliers_ub, 1 / norm(P, 2)
        force = P @ x + r + solution.multipliers @ A + q @ G
        close(naive_prox(cases, x - step * force, step, p), x, 1e-7)
        close((A @ x - b) / norm(A, axis=1), 0, 1e-9)
        slack = (limits - G @ x) / norm(G, axis=1)
        assert np.all((q >= 0) & (slack > -1e-9) & ((q == 0) | (slack < 1e-9)))
        if trial < 4:
            (up, high), (down, low) = (run(t, dr, *data)[0] for t in (1e-4, -1e-4))
            close(dx, (up - down) / 2e-4, 1e-3)
            close(step * dvalue, step * (high - low) / 2e-4, 1e-3)
    assert successes >= 11
