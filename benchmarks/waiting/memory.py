"""The memory of a process that makes many bare solves: with new data, and with new functions."""

import functools
import gc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxadmm
from benchmarks.common import print_header, print_machine, print_row

_SOLVES, _FUNCTIONS, _READINGS = 1000, 200, 4
_SIZE = 200  # enough variables for each function to have a pattern


def _megabytes() -> float:
    """Resident, by Linux's count."""
    gc.collect()
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


def _objective(shift: int, x: jax.Array, target: jax.Array) -> jax.Array:
    """Each shift gives another program."""
    return jnp.sum(jnp.cosh(x - target)) + jnp.sum((x - jnp.roll(x, shift)) ** 2)


def main() -> None:
    rng = np.random.default_rng(0)

    def solve(shift: int) -> None:
        f, args = functools.partial(_objective, shift), (rng.standard_normal(_SIZE),)
        found = jaxadmm.solve(f, np.zeros(_SIZE), h=jaxadmm.prox.Box(-1, 1), args=args)
        if not found.success:
            raise RuntimeError(found.message)

    print_machine()
    print_header(
        "solves with", "MB at first", *(f"after {i + 1}/{_READINGS}" for i in range(_READINGS))
    )
    solve(1)
    for name, shifts in (("new data", [1] * _SOLVES), ("new functions", range(_FUNCTIONS))):
        readings = [_megabytes()]
        for part in np.array_split(shifts, _READINGS):
            for shift in part:
                solve(int(shift))
            readings.append(_megabytes())
        print_row(name, *readings)


if __name__ == "__main__":
    main()
