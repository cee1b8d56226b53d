"""Sparse batches under `vmap`, beside Ipopt on one instance after another.

They are a pendulum's swing-ups from random starts or, given a MATPOWER file, that grid's loads.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxadmm
from benchmarks.common import as_good, compiled, print_header, print_machine, print_row, timed
from benchmarks.peers.symbolic import ipopt_by_parameter
from problems import pendulum
from problems.matpower import read_case
from problems.model import Model
from problems.power_flow import power_flow

_SECONDS = 30  # Ipopt's limit for one instance
_LOADING = 0.85, 1.05  # of each bus


def _runs(model: Callable[[Any], Model], batching: str) -> dict[str, Callable[..., Any]]:
    def solve(data: Any) -> jaxadmm.Solution:
        return model(data).solve(method=jaxadmm.Auto(batching=batching))

    def loss(data: Any) -> tuple[jax.Array, jaxadmm.Solution]:
        solution = solve(data)
        return jnp.where(solution.success, solution.x @ solution.x, 0), solution

    return {"solve": lambda data: (data, solve(data)), "gradient": jax.grad(loss, has_aux=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=Path)
    parser.add_argument("--count", type=int, help="128 loads, or 256 starts")
    parser.add_argument("--steps", type=int, default=50, help="of the pendulum")
    parser.add_argument("--runs", nargs="+", default=["solve"], choices=["solve", "gradient"])
    parser.add_argument("--batching", default="auto", choices=["auto", "sequential", "lockstep"])
    parser.add_argument("--float32", action="store_true")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    model: Callable[[Any], Model] = functools.partial(pendulum.model, steps=options.steps)
    data = rng.uniform(-1, 1, (options.count or 256, 2))
    if options.grid:
        model = functools.partial(power_flow, case := read_case(options.grid))
        data = rng.uniform(*_LOADING, (options.count or 128, len(case.bus)))
    print_machine()
    outcomes = list(map(ipopt_by_parameter(model, data.shape[1], _SECONDS), data))
    theirs = sum(outcome.seconds for outcome in outcomes)
    value = jax.vmap(lambda x, data: model(data).f(x, jnp))
    objectives = np.asarray(value(np.stack([outcome.x for outcome in outcomes]), data))
    print_header(
        "run", "certified", "at Ipopt's objective or below", "finite", "Newton steps", "seconds",
        "Ipopt", "speed-up", "working memory, MB", "compile, s",
    )  # fmt: skip
    for name in options.runs:
        with jax.enable_x64(not options.float32):
            run, setup = compiled(jax.vmap(_runs(model, options.batching)[name]), data)
            (slopes, found), seconds = jax.device_get(timed(run, data, repeats=5))
        excess = found.objective - objectives
        good = found.success & (excess <= as_good(options.float32) * np.abs(objectives))
        print_row(
            name, f"{found.success.sum()} of {len(data)}", good.sum(),
            np.isfinite(slopes).all(1).sum(), found.stats.newton_steps.mean(), seconds, theirs,
            theirs / seconds, run.memory_analysis().temp_size_in_bytes / 1e6, setup,
        )  # fmt: skip


if __name__ == "__main__":
    main()
