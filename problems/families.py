"""Random instances as the paper's section 7 describes them, drawn from a JAX key."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxadmm
from jaxadmm import prox
from problems.tables import Row

FAMILIES = ("dqp", "cauchy", "qpbc")


def _dqp_block(x: Array, data: tuple[Array, ...]) -> Array:
    P, r = data
    return x @ (P @ x / 2 + r)


def _cauchy_block(x: Array, data: tuple[Array, ...]) -> Array:
    z, y, width = data
    return width**2 / 2 * jnp.log1p(((y - x @ z) / width) ** 2)


def dqp(x: Array, P: Array, r: Array) -> Array:
    return jnp.sum(jax.vmap(_dqp_block)(x, (P, r)))


def cauchy(x: Array, z: Array, y: Array, width: Array) -> Array:
    return jnp.sum(jax.vmap(_cauchy_block)(x, (z, y, width)))


def qpbc(x: Array, P: Array, r: Array) -> Array:
    return _dqp_block(x[:, 0], (P, r))


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["x0", "h", "A", "b", "args", "weak_convexity"],
    meta_fields=["family"],
)
@dataclasses.dataclass(frozen=True)
class Instance:
    """min f(x, *args) + h(x) subject to A x = b, with x of shape (blocks, block size)."""

    family: str
    x0: Array
    h: prox.Term
    A: Array
    b: Array
    args: tuple[Array, ...]
    weak_convexity: Array  # one a block

    @property
    def f(self) -> Any:
        """The objective as a plain function."""
        return {"dqp": dqp, "cauchy": cauchy, "qpbc": qpbc}[self.family]

    @property
    def radius(self) -> float:
        """omega, for one instance that is not traced."""
        return float(jax.tree.leaves(self.h)[-1])

    def tolerance(self, relative: Any = 1e-5) -> jaxadmm.AbsoluteTolerance:
        """The paper's stopping rule, which is relative to the start."""
        gradient = jax.grad(self.f)(self.x0, *self.args)
        violation = self.A @ self.x0.ravel() - self.b
        return jaxadmm.AbsoluteTolerance(
            relative * (1 + jnp.linalg.norm(gradient)), relative * (1 + jnp.linalg.norm(violation))
        )

    def solve(self, *, structured: bool = False, **options: Any) -> jaxadmm.Solution:
        """Solve it, by default to the paper's tolerance. `structured` reveals f's blocks."""
        f, args = self.f, self.args
        if structured and self.family == "qpbc":
            f, args = jaxadmm.Quadratic(*args), ()
        elif structured:
            block = _dqp_block if self.family == "dqp" else _cauchy_block
            f, args = jaxadmm.Separable(block, args), ()
        if "tol" not in options:
            options["tol"] = self.tolerance()
        return jaxadmm.solve(f, self.x0, h=self.h, A=self.A, b=self.b, args=args, **options)


def _indefinite(key: Array, size: int) -> tuple[Array, Array]:
    """Q^T D Q with a third of D zero, the rest uniform on [-10, 10] and one surely negative."""
    first, second = jax.random.split(key)
    basis = jnp.linalg.qr(jax.random.normal(first, (size, size)))[0]
    values = jax.random.uniform(second, (size,), minval=-10, maxval=10).at[: size // 3].set(0)
    values = values.at[-1].multiply(jnp.where(jnp.any(values < 0), 1.0, -1.0))
    matrix = basis.T * values[None, :] @ basis
    return (matrix + matrix.T) / 2, -jnp.min(values)


def _uniform_points(key: Array, family: str, shape: tuple[int, int, int]) -> Array:
    """Points drawn uniformly from the family's set of radius one."""
    first, second = jax.random.split(key)
    if family == "qpbc":
        return jax.random.uniform(first, shape, minval=-1, maxval=1)
    draws = jax.random.exponential(first, (*shape[:2], shape[2] + (family == "dqp")))
    weights = (draws / jnp.sum(draws, axis=-1, keepdims=True))[..., : shape[2]]
    return (
        weights * jax.random.rademacher(second, shape, weights.dtype)
        if family == "dqp"
        else weights
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _generate(key: Array, radius: Any, family: str, count: int, size: int, rows: int) -> Instance:
    keys = jax.random.split(key, 5)
    A = jax.random.normal(keys[0], (rows, count * size))
    radius = jnp.asarray(radius, A.dtype)
    feasible, x0 = radius * _uniform_points(keys[1], family, (2, count, size))
    linear = jax.random.normal(keys[2], (count, size))
    h: prox.Term
    args: tuple[Array, ...]
    if family == "dqp":
        P, weak = jax.lax.map(lambda k: _indefinite(k, size), jax.random.split(keys[3], count))
        h, args = prox.L1Ball(radius), (P, linear)
    elif family == "cauchy":
        width = jax.random.uniform(keys[3], (count,), minval=50, maxval=100)
        h, args = prox.Simplex(radius), (linear, jax.random.normal(keys[4], (count,)), width)
        weak = jnp.sum(linear**2, axis=1) / 8
    else:
        P = _indefinite(keys[3], count)[0]
        h, args, weak = prox.Box(-radius, radius), (P, linear[:, 0]), jnp.maximum(0, -jnp.diag(P))
    return Instance(family, x0, h, A, A @ feasible.ravel(), args, weak)


def generate(key: Array, row: Row) -> Instance:
    """One random instance of a row. `jax.vmap` over the key gives a batch."""
    if row.family not in FAMILIES:
        raise ValueError(f"row.family must be one of {FAMILIES}, got {row.family!r}.")
    return _generate(key, row.radius, row.family, row.blocks, row.block_size, row.constraints)
