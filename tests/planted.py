"""Problems with a planted solution and a known derivative, posed in arbitrary units.

Each is min y P y / 2 + r y + h(y) with rows, in tidy variables y. The solver sees x = units * y,
with each row and the objective in units of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

import jaxadmm
from jaxadmm import prox

KINDS = ("box", "linear", "free", "l1", "simplex", "layer", "inequalities", "apart")


class Planted(NamedTuple):
    P: np.ndarray
    r: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray  # of the l1 penalty
    units: np.ndarray
    gain: np.ndarray  # the objective's unit
    y0: np.ndarray
    loss: np.ndarray  # the derivative is that of loss @ y
    y: np.ndarray
    gradient: np.ndarray  # with respect to r


def draw(rng, kind, decades, cost_decades, size=12):
    """Units span `decades` powers of ten, and one pinned variable costs `cost_decades` more."""

    def spread(count):
        powers = rng.uniform(-0.5, 0.5, count)
        powers[:2] = (-0.5, 0.5)[:count]
        return 10.0 ** (decades * rng.permutation(powers))

    on_simplex, count = kind in ("simplex", "layer"), size // 4
    root = rng.standard_normal((size, size))
    P = root.T @ root / size + 0.3 * np.eye(size)
    y, units = rng.uniform(0.2, 0.8, size), spread(size)
    pinned = np.arange(size) < {"free": 0, "linear": size - count}.get(kind, size // 3)
    push = np.where(pinned, rng.uniform(0.3, 1, size), 0)  # with which h holds a variable
    push[0] *= 10.0**cost_decades
    lower, upper, weights = np.zeros(size), np.ones(size), np.zeros(size)
    A, G = rng.standard_normal((2, count, size))
    if kind == "apart":  # rows that share no variable, so nothing relates their units
        A = A * (np.arange(size) % count == np.arange(count)[:, None])
    binding = np.arange(count) < (count - 1 if kind == "inequalities" else 0)
    if kind in ("box", "linear", "inequalities", "apart"):
        high = pinned & (rng.uniform(size=size) < 0.4)
        y, subgradient = np.where(pinned, high, y), np.where(high, push, -push)
        P = P * (kind != "linear")
        if kind == "apart":
            lower, upper = np.where(pinned & ~high, 0, -np.inf), np.where(high, 1, np.inf)
            A[0, -count] -= rng.integers(2) * (A[0] @ y) / y[-count]  # no right-hand side
    elif on_simplex:  # its entries share a unit, so their curvatures differ instead
        y = np.where(pinned, 0, y) / y[~pinned].sum()
        subgradient = rng.standard_normal() - push
        stiffness = np.sqrt(spread(size) ** 0.5) if kind == "simplex" else np.full(size, 0.3)
        P = stiffness * (P if kind == "simplex" else np.eye(size)) * stiffness[:, None]
        subgradient = subgradient - pinned * np.abs(P) @ y
        units, A = np.full(size, units[0]), A * (kind == "simplex")
    else:
        lower, upper = lower - np.inf, upper + np.inf
        y = np.where(pinned, 0, y * rng.choice([-1, 1], size))
        weights = (rng.uniform(0.2, 1, size) + 2 * push) * (kind == "l1")
        subgradient = np.where(pinned, weights * rng.uniform(-0.5, 0.5, size), weights * np.sign(y))
        A = A * rng.integers(2)
    prices = np.where(binding, rng.uniform(0.3, 1, count), 0)
    r = -P @ y - subgradient - rng.standard_normal(count) @ A - prices @ G
    limits = G @ y + np.where(binding, 0, 0.5 if kind == "inequalities" else np.inf)

    rows = np.r_[A[A.any(axis=1)], G[binding], np.ones((int(on_simplex), size))][:, ~pinned]
    system = np.block([[P[~pinned][:, ~pinned], rows.T], [rows, np.zeros((len(rows),) * 2)]])
    loss, gradient = rng.standard_normal(size), np.zeros(size)
    gradient[~pinned] = -np.linalg.solve(system, np.r_[loss[~pinned], 0 * rows[:, 0]])[
        : -len(rows) or None
    ]
    first, second = spread(count)[:, None], spread(count)[:, None]
    return Planted(
        P=P,
        r=r,
        A=first * A,
        b=first[:, 0] * np.round(A @ y, 15),
        G=second * G,
        limits=second[:, 0] * limits,
        lower=lower,
        upper=upper,
        weights=weights,
        units=units,
        gain=10.0 ** (decades * rng.uniform(-0.5, 0.5)),
        y0=rng.uniform(size=size) * rng.integers(2),
        loss=loss,
        y=y,
        gradient=gradient,
    )


FORMS = {
    "dense": lambda M: M,
    "sparse": lambda M: sparse.BCOO.fromdense(M, nse=M.size),
    "function": lambda M: lambda x: M @ x,
}


def arguments(p, kind, form="dense"):
    """f, and the keyword arguments that pose the problem."""
    if kind in ("simplex", "layer"):
        h = prox.Simplex(p.units[0])
    else:
        h = prox.L1Box(p.gain * p.weights / p.units, p.lower * p.units, p.upper * p.units)
        h = h if kind == "l1" else prox.Box(h.lower, h.upper)

    def f(x):
        y = x / p.units
        return p.gain * y @ (p.P @ y / 2 + p.r)

    A, A_ub = (FORMS[form](M / p.units) for M in (p.A, p.G))
    return f, {"h": h, "A": A, "b": p.b, "A_ub": A_ub, "b_ub": p.limits}


def solve(p, kind, form="dense", **options):
    """The solution, y, and the gradient."""

    def loss(r):
        f, posed = arguments(p._replace(r=r), kind, form)
        solution = jaxadmm.solve(f, p.y0 * p.units, **posed, **options)
        return p.loss @ (solution.x / p.units), solution

    gradient, solution = jax.grad(loss, has_aux=True)(p.r)
    return solution, solution.x / p.units, gradient


def in_dtype(p, dtype):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), p)
