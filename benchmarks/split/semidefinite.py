"""SDPLIB's problems in both forms, beside the faster of SCS and Clarabel."""

import argparse
import csv
import functools
from pathlib import Path

import jax
import numpy as np

import jaxadmm
from benchmarks.common import compiled, geomean, print_header, print_machine, print_row, timed
from benchmarks.split import conic
from problems import sdpa

_TOL, _STEPS = 1e-5, 200
_REACHED = 1e-4  # of the listed value, some of which have only five digits
_LARGEST_FOR_CLARABEL = 15_000  # entries of dense blocks; it stores the square of that


def _peer(program: sdpa.Semidefinite, solver: str, listed: float, limit: float) -> float:
    """Its time at the first setting that reaches the value, or the limit if that ends it first."""
    if solver == "clarabel" and program.F[[0]].nnz > _LARGEST_FOR_CLARABEL:
        return limit
    for tol, chordal in ((_TOL, True), (_TOL / 1000, True), (_TOL, False), (_TOL / 1000, False)):
        solve = functools.partial(conic.semidefinite, program, solver, tol, limit, chordal)
        value, seconds = solve()
        if abs(value / listed - 1) <= _REACHED:
            return min(seconds, solve().seconds) if seconds < 1 else seconds
        if seconds >= limit:
            return limit
    return float("nan")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with sdplib/ and reference.csv")
    parser.add_argument("--limit", type=float, default=10, help="seconds for a peer")
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of names")
    options = parser.parse_args()
    with open(options.data / "reference.csv") as table:
        listed = {row["file"]: float(row["objective"]) for row in csv.DictReader(table)}
    print_machine()
    print_header(
        "problem", "form", "status", "error", "Newton steps", "seconds", "SCS", "Clarabel",
        "ratio", "compile, s",
    )  # fmt: skip
    ratios: dict[str, list[float]] = {"matrix": [], "weights": []}
    for path in sorted((options.data / "sdplib").glob("*.dat-s")):
        if not path.name.startswith(tuple(options.only)):
            continue
        program, value = sdpa.read(path), listed.get(f"sdplib/{path.name}", float("nan"))
        peers = [float("nan")] * 2
        if value == value:
            peers = [_peer(program, name, value, options.limit) for name in ("scs", "clarabel")]
        for form, sign in (("matrix", -1), ("weights", 1)):
            solve = getattr(program, f"solve_for_{form}")
            run, setup = compiled(functools.partial(solve, tol=_TOL, max_steps=_STEPS), program.c)
            solution, seconds = timed(run, program.c, repeats=2)
            error = abs(sign * float(solution.objective) / value - 1)
            ratio = seconds / np.fmin(peers[0], peers[1])
            ratios[form] += [ratio] * bool(solution.success and error <= _REACHED)
            print_row(
                path.name.removesuffix(".dat-s"), form, jaxadmm.Status(int(solution.status)).name,
                error, solution.stats.newton_steps, seconds, *peers, ratio, setup,
            )  # fmt: skip
            jax.clear_caches()
    for form, own in ratios.items():
        print(f"\nFor the {form}: {len(own)} certified at the listed value, ", end="")
        print(f"in {geomean(own):.2f} times the faster peer's time.")


if __name__ == "__main__":
    main()
