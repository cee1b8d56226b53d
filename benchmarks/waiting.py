"""How long a new process waits for an answer, with no disk cache, beside another checkout."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.common import print_header, print_machine, print_row

# It uses only the public interface, so that any release can run it.
_SCRIPT = """
import sys, time
import jax, jax.numpy as jnp, numpy as np
import jaxadmm
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(1)
basis = np.linalg.qr(rng.standard_normal((50, 50)))[0]
P = basis * (rng.uniform(-10, 10, 50) * (np.arange(50) % 3 > 0)) @ basis.T
r, A = rng.standard_normal(50), rng.standard_normal((20, 50))
x0, inside = rng.uniform(-1, 1, (2, 50))

def solve(r, f=lambda x, r: x @ P @ x / 2 + r @ x):
    return jaxadmm.solve(f, x0, h=jaxadmm.prox.Box(-1, 1), A=A, b=A @ inside, args=(r,))

def loss(r):
    solution = solve(r)
    return solution.x @ x0, solution

def edited(r):
    return solve(r, lambda x, r: x @ P @ x / 2 + r @ x + 0.01 * jnp.sum(x**4))

gradient = jax.jit(jax.grad(loss, has_aux=True))
calls = {"bare": [solve, edited], "jit": [jax.jit(solve)], "grad": [lambda r: gradient(r)[1]]}
jax.devices()
for call in calls[sys.argv[1]]:
    began = time.perf_counter()
    assert call(r).success
    print(time.perf_counter() - began)
"""
_CASES = ("the first bare call", "the next, with an edited `f`", "`jit`", "`jit` of `grad`")


def _waits(checkout: Path) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    outputs = (
        subprocess.check_output(
            [sys.executable, "-c", _SCRIPT, kind], cwd=checkout, env=environment
        )
        for kind in ("bare", "jit", "grad")
    )
    return [float(word) for output in outputs for word in output.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of another commit")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print_machine()
    checkouts = Path(__file__).parent.parent, options.baseline.resolve()
    runs = [list(map(_waits, checkouts)) for _ in range(options.repeats)]
    print_header("QP-BC with 50 variables", "seconds", "baseline", "ratio")
    for index, case in enumerate(_CASES):
        ours, theirs = (min(run[side][index] for run in runs) for side in (0, 1))
        print_row(case, ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
