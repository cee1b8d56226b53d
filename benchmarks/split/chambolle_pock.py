"""The baseline: Chambolle and Pock's iteration, with f by its gradient (Condat, 2013; Vu, 2013).

    x+ = prox of tau h at x - tau (grad f(x) + K^T y),
    y+ = prox of sigma phi* at y + sigma (K (2 x+ - x) - b),    tau (L / 2 + sigma |K|^2) = 1.

It is given what a user would have to find by trial: the best sigma, and the number of steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.common import timed
from problems.split import Family, Split, on_device

_POWER_STEPS, _MARGIN = 100, 1.02  # for L and |K|^2, which power steps approach from below
_RATIOS = 10.0 ** np.arange(-2.5, 3.1, 0.5)  # of sigma |K|
_LOOK = 10  # steps between two looks at the gap, while tuning
_MOST_STEPS = 20_000


class Tuned(NamedTuple):
    sigma: float
    tau: float
    steps: int


def gradient(split: Split, x: Array) -> Array:
    return jnp.zeros_like(x) if split.f is None else jax.grad(split.f)(x).conj()


def _adjoint(split: Split, y: Array) -> Array:
    return jax.linear_transpose(split.K, split.x0)(y.conj())[0].conj()


def _norm(product: Callable[[Array], Array], like: Array) -> float:
    def power(_: int, v: Array) -> Array:
        return product(v / jnp.maximum(jnp.linalg.norm(v), jnp.finfo(v.dtype).tiny))

    start = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    return _MARGIN * float(jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power, start)))


def norms(split: Split) -> tuple[float, float]:
    """L and |K|^2."""
    hessian = jax.linearize(functools.partial(gradient, split), split.x0)[1]
    return _norm(hessian, split.x0), _norm(lambda v: _adjoint(split, split.K(v)), split.x0)


@functools.partial(jax.jit, static_argnums=0)
def run(build: Any, data: Any, tuned: Tuned, start: Any = None) -> tuple[Array, Array]:
    split, (sigma, tau, steps) = build(data), tuned

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = pair
        following = x - tau * (gradient(split, x) + _adjoint(split, y))
        following = following if split.h is None else split.h.prox(following, tau)
        v = y + sigma * split.k(2 * following - x)
        return following, v - sigma * split.phi.prox(v / sigma, 1 / sigma)

    return lax.fori_loop(0, steps, step, start or (split.x0, jnp.zeros_like(split.K(split.x0))))


def _values(family: Family, sigma: float, look: int) -> Any:
    """The objective after each so many steps."""
    data, pair = on_device(family), None
    L, square = _norms_of(family.split, data)
    tuned = Tuned(sigma=sigma, tau=1 / (L / 2 + sigma * square), steps=0)
    while True:
        pair = run(family.split, data, tuned._replace(steps=look), pair)
        tuned = tuned._replace(steps=tuned.steps + look)
        yield tuned, float(objective(family.split, data, pair[0]))


_known: dict[Any, tuple[float, float]] = {}


def _norms_of(build: Any, data: Any) -> tuple[float, float]:
    if build not in _known:
        _known[build] = norms(build(data))
    return _known[build]


@functools.partial(jax.jit, static_argnums=0)
def objective(build: Any, data: Any, x: Array) -> Array:
    return build(data).objective(x)


def tune(family: Family, target: float) -> Tuned:
    """All ratios advance together, and the first whose objective reaches the target wins."""
    root = _norms_of(family.split, on_device(family))[1] ** 0.5
    runs = [_values(family, float(ratio / root), _LOOK) for ratio in _RATIOS]
    for _ in range(_MOST_STEPS // _LOOK):
        tuned, value = min(map(next, runs), key=lambda pair: pair[1])
        if value <= target:
            return tuned
    raise RuntimeError(f"No ratio reaches {target} in {_MOST_STEPS} steps.")


def seconds(family: Family, tuned: Tuned) -> float:
    return timed(run, family.split, on_device(family), tuned, repeats=4)[1]
