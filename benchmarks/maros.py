"""The convex, badly scaled QPs of Maros and Meszaros, with default options, beside Ipopt."""

import argparse
from pathlib import Path

import jax

import jaxadmm
from benchmarks.common import compiled, geomean, print_header, print_machine, print_row, timed
from benchmarks.public import read_set


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public problems")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--dense", action="store_true", help="pass dense matrices")
    options = parser.parse_args()
    print_machine()
    print_header(
        "problem", "n", "rows", "status", "gap", "feasible", "sweeps", "Newton steps", "seconds",
        "Ipopt gap", "Ipopt feasible", "Ipopt seconds",
    )  # fmt: skip
    ours: list[bool] = []
    theirs: list[bool] = []
    certified, false, ratios = 0, 0, []
    for qp in read_set(options.data, "maros"):
        if options.only and qp.name not in options.only:
            continue
        f, arguments = qp.arguments(options.dense)

        def run(
            f: jaxadmm.Quadratic, x0: jax.Array, arguments: dict = arguments
        ) -> jaxadmm.Solution:
            return jaxadmm.solve(f, x0, tol=1e-8, **arguments)

        solution, seconds = timed(compiled(run, f, qp.x0)[0], f, qp.x0)
        x, (other, other_seconds) = jax.device_get(solution.x), qp.ipopt(60)(qp.x0)
        for scores, point in ((ours, x), (theirs, other)):
            scores.append(qp.feasible(point) and abs(qp.gap(point)) <= 1e-4)
        certified += bool(solution.success)
        false += bool(solution.success) and abs(qp.gap(x)) > 1e-2
        ratios += [other_seconds / seconds] * (ours[-1] and theirs[-1])
        print_row(
            qp.name, *qp.C.shape[::-1], jaxadmm.Status(int(solution.status)).name, qp.gap(x),
            qp.feasible(x), solution.stats.iterations, solution.stats.newton_steps, seconds,
            qp.gap(other), qp.feasible(other), other_seconds,
        )  # fmt: skip
    print(
        f"\nWithin 1e-4 and feasible: jaxadmm {sum(ours)} of {len(ours)}, Ipopt {sum(theirs)}. "
        f"Certified: {certified}, of them further than 1e-2: {false}. "
        f"Geometric-mean speed-up where both succeed: {geomean(ratios):.2g}."
    )


if __name__ == "__main__":
    main()
