"""Large split problems in float32, beside a Chambolle-Pock loop that is tuned for each."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxadmm
from benchmarks.common import compiled, geomean, print_header, print_machine, print_row, timed
from benchmarks.split import chambolle_pock, scico_pdhg
from problems.split import LARGE, Family, on_device

_GAP = 1e-4
_TOLERANCES = 10 ** np.arange(0, -5.1, -0.25)


def _solve(family: Family, by_hand: bool, data: Any, tol: float) -> jaxadmm.Solution:
    return family.split(data).solve(by_hand, tol=tol)


def _value(family: Family, solution: jaxadmm.Solution) -> float:
    """At x alone, in float64."""
    x = np.asarray(jax.tree.leaves(solution.x)[0])
    with jax.enable_x64(True):
        wide = x.astype(np.result_type(x, np.float64))
        return float(chambolle_pock.objective(family.split, on_device(family), wide))


def _bare(family: Family, by_hand: bool) -> tuple[jaxadmm.Solution, float]:
    """With no options, after a call that compiles."""
    solve = functools.partial(family.split(on_device(family)).solve, by_hand)
    solve()
    return timed(solve)


def _loosest(family: Family, by_hand: bool, target: float) -> tuple[float, int, float, float]:
    """The tolerance that reaches the target, its gradients and seconds, and those to compile."""
    data = on_device(family)
    run, setup = compiled(functools.partial(_solve, family, by_hand), data, 1.0)
    for tol in map(float, _TOLERANCES):
        if (solution := run(data, tol)).success and _value(family, solution) <= target:
            seconds = timed(run, data, tol, repeats=4)[1]
            return tol, int(solution.stats.gradient_evaluations), seconds, setup
    return float("nan"), 0, float("inf"), setup


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=LARGE, default=list(LARGE))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    print_machine()
    print_header(
        "problem", "form", "tol", "gradients", "loop's", "ms", "loop's", "ratio", "SCICO, ms",
        "compile, s", "no options", "seconds",
    )  # fmt: skip
    ratios: dict[str, list[float]] = {"terms": [], "by hand": []}
    for name in options.problems:
        family = LARGE[name](seed=options.seed)
        bare = [_bare(family, by_hand) for by_hand in (False, True)]
        target = (1 + _GAP) * min(_value(family, solution) for solution, _ in bare)
        tuned = chambolle_pock.tune(family, target)
        peer, scico = chambolle_pock.seconds(family, tuned), scico_pdhg.run(family, tuned)[1]
        for by_hand, (form, own) in enumerate(ratios.items()):
            tol, gradients, seconds, setup = _loosest(family, bool(by_hand), target)
            own.append(seconds / peer)
            print_row(
                name, form, tol, gradients, tuned.steps, 1e3 * seconds, 1e3 * peer, own[-1],
                1e3 * scico, setup, jaxadmm.Status(int(bare[by_hand][0].status)).name,
                bare[by_hand][1],
            )  # fmt: skip
        jax.clear_caches()
    for form, own in ratios.items():
        print(f"\nTime over the loop's, {form}: {geomean(own):.2f}, and at most {max(own):.2f}.")


if __name__ == "__main__":
    main()
