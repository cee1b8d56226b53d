"""Warm-started solves in a disturbed closed loop, beside Ipopt and Fatrop."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxadmm
from benchmarks.common import compiled, print_header, print_machine, print_row, timed
from benchmarks.control.peers import Loop, closed_loop
from problems.control import PLANTS, Plant

_REPEATS = 5  # each solver's time for a period is the least of so many


def _ours(plant: Plant, disturbances: np.ndarray, **options: Any) -> tuple[Loop, float, float]:
    """Its periods, each timed as a call of its own; then the whole scan, and its compilation."""
    first = plant.start, plant.plan(plant.start)
    control = functools.partial(plant.control, **options)

    whole, setup = compiled(functools.partial(jax.lax.scan, control), first, disturbances)
    (_, (states, statuses, steps)), total = timed(whole, first, disturbances, repeats=_REPEATS)
    one, carry, seconds = compiled(control, first, disturbances[0])[0], first, []
    for disturbance in disturbances:
        (carry, _), own = timed(one, carry, disturbance, repeats=_REPEATS)
        seconds.append(own)
    solved = statuses == jaxadmm.Status.CONVERGED
    return Loop(*map(np.asarray, (states, solved, steps, seconds))), total, setup


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(PLANTS), choices=list(PLANTS))
    parser.add_argument("--periods", type=int, default=200)
    parser.add_argument("--max-steps", type=int)
    options = parser.parse_args()
    print_machine()
    print_header(
        "plant", "solver", "solved", "Newton steps", "most", "mean, ms", "over ours", "worst, ms",
        "distance from our path", "compile, s",
    )  # fmt: skip
    for name in options.only:
        plant = PLANTS[name]
        disturbances = plant.disturbances(options.periods)
        ours, total, setup = _ours(plant, disturbances, max_steps=options.max_steps)
        rows = [("jaxadmm", ours, total, setup)]
        for peer in ("ipopt", "fatrop"):
            runs = [closed_loop(plant, peer, disturbances) for _ in range(_REPEATS)]
            best = runs[0]._replace(seconds=np.min([run.seconds for run in runs], axis=0))
            rows.append((peer.title(), best, min(run.seconds.sum() for run in runs), np.nan))
        for solver, loop, seconds, wait in rows:
            print_row(
                name, solver, loop.solved.sum(), loop.steps.mean(), loop.steps.max(),
                1e3 * seconds / options.periods, seconds / total, 1e3 * loop.seconds.max(),
                np.abs(loop.states - ours.states).max(), wait,
            )  # fmt: skip


if __name__ == "__main__":
    main()
