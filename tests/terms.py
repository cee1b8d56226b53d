"""Each term beside a naive NumPy prox and value for one copy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from numpy.linalg import norm

from jaxadmm import prox


class Case(NamedTuple):
    make: Any  # from a positive parameter p to the term
    prox: Any  # (x, step, p)
    value: Any = lambda x, p: 0.0
    shape: tuple = (6,)


def fill(x, total, cap=np.inf):
    """clip(x - t, 0, cap) with the given sum, by bisection on t."""
    low, high = x.min() - total, x.max()
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(x - middle, 0, cap).sum() > total else (low, middle)
    return np.clip(x - high, 0, cap)


def soft(x, amount):
    return np.sign(x) * np.maximum(np.abs(x) - amount, 0)


def l1_ball(x, _, p):
    return x if np.abs(x).sum() <= p else np.sign(x) * fill(np.abs(x), p)


def l2_ball(x, _, p):
    return x * p / max(norm(x), p)


def cone(x, *_):
    length = norm(x[1:])
    rays = [np.r_[1, sign * x[1:] / (length or 1)] for sign in (1, -1)]
    return sum(
        max(x[0] + sign * length, 0) * ray / 2 for sign, ray in zip((1, -1), rays, strict=True)
    )


def on_eigenvalues(function):
    def apply(x, step, p):
        values, basis = np.linalg.eigh((x + x.T.conj()) / 2)
        return basis * function(values, p) @ basis.T.conj()

    return apply


def on_singular_values(function):
    def apply(x, step, p):
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return left * function(values, step, p) @ right

    return apply


def without_top(x, step, p):
    """The prox of p max |x|."""
    return x - l1_ball(x, step, step * p)


WEIGHTS = np.array([0, 0.5, 1, 1, 2, 0.1])
CASES = {
    "Box": Case(lambda p: prox.Box(-p, p / 2), lambda x, _, p: np.clip(x, -p, p / 2)),
    "NonNegative": Case(lambda p: prox.NonNegative(), lambda x, *_: np.maximum(x, 0)),
    "L1Ball": Case(prox.L1Ball, l1_ball),
    "L2Ball": Case(prox.L2Ball, l2_ball),
    "Simplex": Case(prox.Simplex, lambda x, _, p: fill(x, p)),
    "CappedSimplex": Case(
        lambda p: prox.CappedSimplex(2.5 * p, p), lambda x, _, p: fill(x, 2.5 * p, p)
    ),
    "SecondOrderCone": Case(lambda p: prox.SecondOrderCone(), cone),
    "L1": Case(
        lambda p: prox.L1(p * WEIGHTS),
        lambda x, t, p: soft(x, t * p * WEIGHTS),
        lambda x, p: p * WEIGHTS @ np.abs(x),
    ),
    "L1Box": Case(
        lambda p: prox.L1Box(p, -p, 1),
        lambda x, t, p: np.clip(soft(x, t * p), -p, 1),
        lambda x, p: p * norm(x, 1),
    ),
    "ElasticNet": Case(
        lambda p: prox.ElasticNet(p, 2 * p),
        lambda x, t, p: soft(x, t * p) / (1 + 2 * t * p),
        lambda x, p: p * (norm(x, 1) + norm(x) ** 2),
    ),
    "GroupL2": Case(
        prox.GroupL2, lambda x, t, p: x - l2_ball(x, t, t * p), lambda x, p: p * norm(x)
    ),
    "PSDCone": Case(
        lambda p: prox.PSDCone(), on_eigenvalues(lambda v, _: np.maximum(v, 0)), shape=(4, 4)
    ),
    "Spectraplex": Case(prox.Spectraplex, on_eigenvalues(fill), shape=(4, 4)),
    "Fantope": Case(
        lambda p: prox.Fantope(1 + p), on_eigenvalues(lambda v, p: fill(v, 1 + p, 1)), shape=(4, 4)
    ),
    "NuclearBall": Case(prox.NuclearBall, on_singular_values(l1_ball), shape=(3, 4)),
    "NuclearNorm": Case(
        prox.NuclearNorm,
        on_singular_values(lambda v, t, p: soft(v, t * p)),
        lambda x, p: p * norm(x, "nuc"),
        (4, 3),
    ),
    "Hinge": Case(
        lambda p: prox.Hinge(p * WEIGHTS),
        lambda x, t, p: x - np.clip(x, 0, t * p * WEIGHTS),
        lambda x, p: p * WEIGHTS @ np.maximum(x, 0),
    ),
    "Pinball": Case(
        lambda p: prox.Pinball(p / 2, p),
        lambda x, t, p: x - np.clip(x, t * p * (p / 2 - 1), t * p * p / 2),
        lambda x, p: p * np.maximum(p / 2 * x, (p / 2 - 1) * x).sum(),
    ),
    "LInf": Case(prox.LInf, without_top, lambda x, p: p * norm(x, np.inf)),
    "Max": Case(prox.Max, lambda x, t, p: x - fill(x, t * p), lambda x, p: p * x.max()),
    "SumLargest": Case(
        lambda p: prox.SumLargest(3 * p, p),
        lambda x, t, p: x - fill(x, 3 * p * t * p, t * p),
        lambda x, p: p * np.sort(x)[::-1] @ np.clip(3 * p - np.arange(6), 0, 1),
    ),
    "SpectralNorm": Case(
        prox.SpectralNorm, on_singular_values(without_top), lambda x, p: p * norm(x, 2), (4, 3)
    ),
    "SpectralBall": Case(
        prox.SpectralBall, on_singular_values(lambda v, _, p: np.minimum(v, p)), shape=(3, 4)
    ),
    "NegLogDet": Case(
        prox.NegLogDet,
        lambda x, t, p: on_eigenvalues(lambda v, p: (v + np.sqrt(v * v + 4 * t * p)) / 2)(x, t, p),
        lambda x, p: -p * np.linalg.slogdet(x)[1],
        (4, 4),
    ),
    "Projection": Case(
        lambda p: prox.Projection(optax.projections.projection_simplex, (p,)),
        lambda x, _, p: fill(x, p),
    ),
    "Custom": Case(
        lambda p: prox.Custom(lambda x, t: jnp.maximum(x - t * p, 0), lambda x: p * x.sum()),
        lambda x, t, p: np.maximum(x - t * p, 0),
        lambda x, p: p * x.sum(),
    ),
}

# NumPy's sign of a complex number is its phase, so these serve for complex arrays as they are.
UNORDERED = ["L1", "ElasticNet", "GroupL2", "L1Ball", "L2Ball", "LInf"]
UNORDERED += [name for name, case in CASES.items() if len(case.shape) == 2]
