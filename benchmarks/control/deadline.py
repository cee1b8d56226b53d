"""How far bare calls on large problems overrun `max_seconds`, beside the time of a Newton step."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxadmm
from benchmarks.common import print_header, print_machine, print_row, timed
from problems import cartpole
from problems.made_up_grid import made_up_grid
from problems.power_flow import power_flow

_SECONDS = 1.0


def _dense(size: int, rng: np.random.Generator) -> Callable[..., jaxadmm.Solution]:
    P, A, r = (rng.standard_normal(shape) for shape in ((size, size), (size // 5, size), size))
    f, box = jaxadmm.Quadratic(jnp.asarray(P + P.T), r), jaxadmm.prox.Box(-1, 1)
    return functools.partial(jaxadmm.solve, f, 0 * r, h=box, A=jnp.asarray(A), b=0)


def main() -> None:
    rng = np.random.default_rng(0)
    problems = {
        "a swing-up with 100,000 variables": cartpole.swing_up(20_000).solve,
        "a grid of 5,000 buses": power_flow(made_up_grid(5000, rng)[0]).solve,
        "a dense QP with 2,000 variables": _dense(2000, rng),
    }
    print_machine()
    print_header("problem", "status", "Newton steps", "gradients", f"seconds, for {_SECONDS:g}")
    for name, solve in problems.items():
        run = functools.partial(solve, max_seconds=_SECONDS)
        run(), run()  # these compile
        solution, seconds = timed(run)
        status, stats = jaxadmm.Status(int(solution.status)).name, solution.stats
        print_row(name, status, stats.newton_steps, stats.gradient_evaluations, seconds)


if __name__ == "__main__":
    main()
