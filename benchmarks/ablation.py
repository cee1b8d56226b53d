"""What each of `Auto`'s changes is worth: switch it off, and count the steps."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxadmm
from benchmarks.common import geomean, print_header, print_machine, print_row
from jaxadmm._auto.recipe import Recipe
from problems import FAMILIES, generate, rows

_VARIANTS = {
    "nothing": Recipe(),
    "orthonormal rows": Recipe(orthonormal=False),
    "measured scale": Recipe(measured=False),
    "growing stepsize": Recipe(easy=0),
    "restarts": Recipe(restarts=False),
    "capped momentum": Recipe(convexity=0),
    "Newton steps": Recipe(newton=False),
    "eager rules": Recipe(eager_sweeps=0),
}


def _solve_all(method: Any, instances: Any) -> Any:
    return jax.lax.map(lambda i: i.solve(method=method, tol=i.tolerance(1e-8)), instances)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=8)
    keys = jax.random.split(jax.random.key(1), parser.parse_args().instances)
    print_machine()
    chosen = [rows(family)[4] for family in FAMILIES]
    print("At 1e-8: geometric-mean gradients, mean Newton steps, and instances solved.")
    print_header("switched off", *(f"{row.family}, {row}" for row in chosen))
    batches = [jax.vmap(functools.partial(generate, row=row))(keys) for row in chosen]
    methods = {
        name: type("Variant", (jaxadmm.Auto,), {"_recipe": r})() for name, r in _VARIANTS.items()
    }
    for name, method in methods.items():
        cells = []
        for instances in batches:
            solutions = jax.jit(functools.partial(_solve_all, method))(instances)
            stats, solved = solutions.stats, np.sum(solutions.success)
            steps, newton = geomean(stats.gradient_evaluations), np.mean(stats.newton_steps)
            cells.append(f"{steps:,.0f}, {newton:.0f}, {solved}/{len(keys)}")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
