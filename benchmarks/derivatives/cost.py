"""The cost of a gradient through a solve, and a convex QP layer beside qpax and JAXopt."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import qpax

import jaxadmm
from benchmarks.common import compiled, print_header, print_machine, print_row, timed
from benchmarks.peers.race import instance_for
from problems import FAMILIES, Instance, rows

_SMOOTHING = 1e-3  # the default of qpax


def _loss(data: Any, instance: Instance, max_iter: int = 100_000) -> jax.Array:
    x = dataclasses.replace(instance, args=data[0], b=data[1]).solve(max_iter=max_iter).x
    return jnp.sum(x * instance.x0)


def _families() -> None:
    print_header("row", "solve, ms", "with gradient, ms", "added", "working memory, MB")
    tables = [
        sorted(rows(f), key=lambda r: r.blocks * r.block_size * r.constraints) for f in FAMILIES
    ]
    for row in (table[len(table) * fifths // 5] for table in tables for fifths in (2, 3)):
        family = row.family
        inputs = [((i.args, i.b), i) for i in (instance_for(row, seed) for seed in range(1, 6))]
        plain, both = (compiled(f, *inputs[0])[0] for f in (_loss, jax.value_and_grad(_loss)))
        times = np.mean(
            [[timed(f, *i, repeats=5)[1] for f in (plain, both)] for i in inputs], axis=0
        )
        if not all(np.isfinite(both(*i)[1][1]).all() for i in inputs):
            raise RuntimeError(f"A gradient on {family}, {row} is not finite.")
        memory = both.memory_analysis().temp_size_in_bytes / 1e6
        print_row(f"{family}, {row}", *(1e3 * times), f"{times[1] / times[0] - 1:.0%}", memory)


def _layer(size: int, count: int = 32) -> None:
    rng = np.random.default_rng(0)
    root, A, G = (rng.standard_normal((rows, size)) for rows in (size, size // 5, size // 2))
    P, inside = root.T @ root / size + 0.1 * np.eye(size), rng.standard_normal(size)
    data = P, A, A @ inside, G, G @ inside + rng.uniform(size=len(G))
    P, A, b, G, limits = jax.device_put(data)
    costs, weights = jnp.asarray(rng.standard_normal((count, size))), rng.standard_normal(size)

    def ours(r: jax.Array, mu: float | None = None) -> jax.Array:
        rows: Any = {"A": A, "b": b, "A_ub": G, "b_ub": limits}
        return jaxadmm.solve(jaxadmm.Quadratic(P, r), 0 * inside, **rows, smoothing=mu).x

    def by_qpax(r: jax.Array, mu: float = 1e-8) -> jax.Array:
        return qpax.solve_qp_primal(P, r, A, b, G, limits, solver_tol=1e-8, target_kappa=mu)

    def by_jaxopt(r: jax.Array) -> jax.Array:
        data = {"params_obj": (P, r), "params_eq": (A, b), "params_ineq": (G, limits)}
        return jaxopt.OSQP(tol=1e-7).run(**data).params.primal

    def exact(r: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the gradient, from the equations of x's active set."""
        active = np.asarray(limits - G @ x < 1e-6)
        C, side = np.r_[A, G[active]], np.r_[-r, b, limits[active]]
        inverse = np.linalg.inv(np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]]))[:size]
        return inverse @ side, -weights @ inverse[:, :size]

    def central(r: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with the central path's gradient, by damped Newton steps."""
        (H, E, C, d), u = map(np.asarray, (P, A, G, limits)), inside
        for mu in np.r_[np.geomspace(1, _SMOOTHING, 100), np.full(100, _SMOOTHING)]:
            slacks = d - C @ u
            K = np.block([[H + C.T * (mu / slacks**2) @ C, E.T], [E, np.zeros((len(E), len(E)))]])
            inverse, slope = np.linalg.inv(K)[:size, :size], H @ u + r + mu / slacks @ C
            u = u - inverse @ slope / (1 + np.sqrt(abs(slope @ inverse @ slope) / mu))
        return exact(r, x)[0], -weights @ inverse

    layers: dict[str, Any] = {"jaxadmm": ours, "qpax": by_qpax, "JAXopt": by_jaxopt}
    for name in ("jaxadmm", "qpax"):
        layers[f"{name}, smoothed"] = functools.partial(layers[name], mu=_SMOOTHING)
    for name, layer in layers.items():
        forward = compiled(jax.vmap(layer), costs)[0]
        backward, setup = compiled(
            jax.vmap(jax.grad(lambda r, layer=layer: weights @ layer(r))), costs
        )
        found, times = zip(*(timed(f, costs, repeats=3) for f in (forward, backward)), strict=True)
        if name.startswith("jaxadmm"):
            pairs = map(exact if name == "jaxadmm" else central, np.asarray(costs), found[0])
            truth = list(map(np.array, zip(*pairs, strict=True)))
        errors = [
            float(np.median(np.abs(a - b).max(axis=1))) for a, b in zip(found, truth, strict=True)
        ]
        print_row(size, name, *(1e3 * t / count for t in times), *errors, setup)


def main() -> None:
    print_machine()
    _families()
    print_header(
        "n",
        "layer",
        "forward, ms",
        "with backward, ms",
        "error in x",
        "in the gradient",
        "compile, s",
    )
    for size in (20, 100):
        _layer(size)


if __name__ == "__main__":
    main()
