"""How the time and memory of total variation denoising grow with the image, in float32."""

import argparse

import jax

import jaxadmm
from benchmarks.common import compiled, print_header, print_machine, print_row, timed
from problems import split

_TOL = 0.1  # which leaves a gap of about 1e-4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="+", type=int, default=[256, 810])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    print_machine()
    print_header("side", "status", "gradients", "seconds", "memory, MB", "compile, s")
    for side in options.sides:
        family = split.denoising(side)
        data = split.on_device(family)
        run, setup = compiled(lambda data, build=family.split: build(data).solve(tol=_TOL), data)
        (solution, seconds), memory = timed(run, data, repeats=2), run.memory_analysis()
        total = memory.temp_size_in_bytes + memory.output_size_in_bytes + data.nbytes
        print_row(
            side, jaxadmm.Status(int(solution.status)).name, solution.stats.gradient_evaluations,
            seconds, total / 1e6, setup,
        )  # fmt: skip


if __name__ == "__main__":
    main()
