"""Split problems at the default tolerance in float64, beside Clarabel."""

import functools
from typing import Any

import jax

import jaxadmm
from benchmarks.common import afresh, compiled, print_header, print_machine, print_row, timed
from benchmarks.split import conic
from problems import split

_CASES: dict[str, tuple[Any, Any]] = {
    "denoising, 96²": (functools.partial(split.denoising, 96), conic.denoising),
    "trend filter, 20,000": (split.trend_filter, conic.trend_filter),
    "100 cones of 10": (split.cone_program, conic.cone_program),
    "400 cones of 3": (functools.partial(split.cone_program, 400, 3), conic.cone_program),
    "8 cones of 50": (functools.partial(split.cone_program, 8, 50), conic.cone_program),
}


def _solve(family: split.Family, by_hand: bool, data: Any) -> jaxadmm.Solution:
    return family.split(data).solve(by_hand, max_steps=400)


def main() -> None:
    print_machine()
    print_header(
        "problem", "form", "status", "over Clarabel's objective", "Newton steps", "seconds",
        "Clarabel", "ratio", "compile, s",
    )  # fmt: skip
    for name, (generate, model) in _CASES.items():
        family = generate()
        peer, data = conic.by_clarabel(model(family.data)), split.on_device(family)
        for by_hand in (False, True):
            run, setup = compiled(functools.partial(_solve, family, by_hand), data)
            solution, seconds = timed(afresh(run), data, repeats=2)
            print_row(
                name, "by hand" if by_hand else "terms", jaxadmm.Status(int(solution.status)).name,
                (float(solution.objective) - peer.objective) / abs(peer.objective),
                solution.stats.newton_steps, seconds, peer.seconds, seconds / peer.seconds, setup,
            )  # fmt: skip
            jax.clear_caches()


if __name__ == "__main__":
    main()
