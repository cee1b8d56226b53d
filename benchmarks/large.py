"""Large problems: dense QP-BC beside Ipopt, and a sparse one with a million variables."""

import argparse
import resource
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxadmm
from benchmarks.common import compiled, print_header, print_machine, print_row, timed
from benchmarks.race import run_jaxadmm, run_peer
from problems import Row


def _objective(x: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log1p((x - target) ** 2))


def _sparse(size: int) -> None:
    """A Cauchy loss on a box, with a row of ten random entries for every ten variables."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(size // 10), 10), rng.integers(size, size=size)
    A = scipy.sparse.csr_array((rng.standard_normal(size), places), shape=(size // 10, size))
    b, target = A @ rng.uniform(size=size), rng.uniform(-0.5, 1.5, size)
    data = jax.device_put((np.zeros(size), b, target))

    def solve(x0: jax.Array, b: jax.Array, target: jax.Array) -> Any:
        box = jaxadmm.prox.Box(0, 1)
        return jaxadmm.solve(_objective, x0, h=box, A=A, b=b, args=(target,), tol=1e-8)

    solution, seconds = timed(compiled(solve, *data)[0], *data)
    steps = int(solution.stats.gradient_evaluations)
    print_row(
        f"{size:,}", jaxadmm.Status(int(solution.status)).name, steps, seconds,
        1e3 * seconds / steps, np.abs(A @ np.asarray(solution.x) - b).max(),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sparse", type=int, nargs="*", default=[10**5, 10**6], metavar="N")
    parser.add_argument("--dense", type=int, nargs="*", default=[500, 2000], metavar="N")
    options = parser.parse_args()
    print_machine()
    print_header("variables", "status", "steps", "seconds", "ms a step", "violation", "peak GB")
    for size in options.sparse:
        _sparse(size)
    print_header(
        "QP-BC", "seconds at 1e-5", "Ipopt", "speed-up", "seconds at 1e-8", "Ipopt", "speed-up"
    )
    for size in options.dense:
        row = Row("qpbc", 1.0, size, 1, size // 5)
        pairs = zip(run_jaxadmm(row, 1), run_peer("ipopt", row, 1, 300), strict=True)
        print_row(
            row, *(v for a, b in pairs for v in (a.seconds, b.seconds, b.seconds / a.seconds))
        )


if __name__ == "__main__":
    main()
