"""The sparse solver: an LDL^T factorisation on the host, unless the factor would be too large."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.buffer_callback import buffer_callback

from jaxadmm._linear import krylov
from jaxadmm._linear.schur import MatrixFreeSolver
from jaxadmm._linear.system import Factor, Hessian, Solver, Step, step_cost
from jaxadmm._model.operators import Operator
from jaxadmm._sparse import fill, ldl
from jaxadmm._util.control import typed_as, when
from jaxadmm._util.targets import Target, on_target


class SparseSolver(Solver):
    def __init__(
        self, hessian: Hessian, jacobian: Operator, like: Array, fallback: bool = True
    ) -> None:
        J, H = jacobian.entries(like), hessian.entries
        super().__init__(hessian, jacobian, like)
        size, self.order = like.size, sum(J.shape)
        diagonal = lax.iota(jnp.int32, self.order)
        parts = [
            (J.values, J.cols, J.rows + size),
            *([] if H is None else [(H.values, H.rows, H.cols)]),
        ]
        self.values = [part[0] for part in parts]
        self.places = [jnp.concatenate([diagonal, *(part[i] for part in parts)]) for i in (1, 2)]
        large = fallback and self.order > fill.SURELY_SMALL
        self.fallback = MatrixFreeSolver(hessian, jacobian, like) if large else None

    def factor(self, primal: Array, dual: Array) -> Factor:
        rest = self.hessian.remainder
        values = jnp.concatenate([primal if rest is None else primal + rest, -dual, *self.values])
        shapes = jax.ShapeDtypeStruct((2,), np.int32), jax.ShapeDtypeStruct((), primal.dtype)
        (ticket, positive), cost = _on_host(_factorise, shapes, *self.places, values)
        refused, definite = ticket < 0, positive == primal.size
        other = None
        if self.fallback is not None:
            made = functools.partial(self.fallback.factor, primal, dual)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(made).data)
            other = when(refused, lambda _: made().data, blank)
        data, proved = (ticket, values, other), definite & (rest is None)
        return Factor(
            primal, dual, data=data, definite=definite | refused, proved=proved, cost=cost
        )

    def solve(self, factor: Factor, top: Array, bottom: Array) -> Step:
        ticket, values, other = factor.data

        def rough(top: Array, bottom: Array) -> Step:
            shapes = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (top, bottom))
            x, y = _on_host(_solve, shapes, ticket, *self.places, values, top, bottom)
            cost = self.number(step_cost(self.jacobian))
            return Step(x=x, y=y, definite=ticket >= 0, cost=cost)

        exact = self.hessian.remainder is None
        step = rough(top, bottom) if exact else krylov.refined(self, factor, rough, top, bottom)
        if self.fallback is None:
            return step
        iterate = functools.partial(self.fallback.solve, factor._replace(data=other), top, bottom)
        return when(ticket < 0, lambda _: iterate(), step)


def _on_host(function: Callable[..., None], shapes: Any, *inputs: Array) -> Any:
    """Where the host cannot be called, all results are -1: the factor is declined."""

    def call(target: Target, *inputs: Array) -> Any:
        if target is not Target.HOST:
            return jax.tree.map(lambda kind: jnp.full_like(kind, -1), shapes)
        # Unlike `jax.pure_callback`, this copies nothing, and costs microseconds.
        return buffer_callback(function, shapes)(*inputs)

    return typed_as(sequential_vmap(functools.partial(on_target, call))(*inputs), inputs)


def _factorise(_: Any, results: Any, *matrix: Any) -> None:
    ticket, positive, cost = ldl.factorise(*map(np.asarray, matrix))
    np.asarray(results[0])[:], np.asarray(results[1])[...] = (ticket, positive), cost


def _solve(_: Any, results: Any, *inputs: Any) -> None:
    ticket, rows, cols, values, top, bottom = map(np.asarray, inputs)
    found = ldl.solve(int(ticket), rows, cols, values, np.concatenate([top, bottom]))
    np.asarray(results[0])[:], np.asarray(results[1])[:] = found[: top.size], found[top.size :]
