"""The nonlinearly constrained Hock-Schittkowski problems of sif2jax, beside Ipopt and SLSQP."""

import argparse
import importlib
import importlib.util
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxadmm
from benchmarks.common import (
    as_good,
    compiled,
    geomean,
    print_header,
    print_machine,
    print_row,
    timed,
)
from benchmarks.peers import black_box
from benchmarks.peers.black_box import Answer, Program

_FEASIBLE = 1e-6  # the most by which a row may be violated, in the problem's own units


def _classes() -> dict[str, Any]:
    """Importing all of sif2jax takes minutes, so this steps past its packages' own code."""
    spec: Any = importlib.util.find_spec("sif2jax")
    root, found = Path(spec.origin).parent, {}
    for path in sorted(root.glob("cutest/*/hs*.py")):
        parts = path.relative_to(root.parent).with_suffix("").parts
        for depth in range(1, len(parts)):
            package = sys.modules.setdefault(
                name := ".".join(parts[:depth]), types.ModuleType(name)
            )
            package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
        if f"\nfrom .{path.stem} import" in "\n" + (path.parent / "__init__.py").read_text():
            module = importlib.import_module(".".join(parts))
            found[path.stem.upper()] = getattr(module, path.stem.upper(), None)
    return {name: kind for name, kind in found.items() if hasattr(kind, "constraint")}


def _program(name: str, given: Any) -> Program:
    def parts(x: Any) -> list[Any]:
        rows = (jax.tree.leaves(part) for part in given.constraint(x))
        return [jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)]) for leaves in rows]

    x0 = np.asarray(given.y0, float)
    lower, upper = (np.zeros_like(x0) + side for side in given.bounds or (-np.inf, np.inf))
    return Program(
        name=name,
        f=lambda x: given.objective(jnp.asarray(x), given.args),
        c=lambda x: jnp.concatenate([(both := parts(jnp.asarray(x)))[0], -both[1]]),
        equalities=jax.eval_shape(parts, x0)[0].size,
        x0=x0,
        lower=np.asarray(lower),
        upper=np.asarray(upper),
    )


def programs() -> Iterator[Program]:
    for name, kind in _classes().items():
        program = _program(name, kind())
        slopes = jax.jit(jax.jacfwd(program.c))
        if not np.allclose(slopes(program.x0), slopes(1.1 * program.x0 + 0.1), 1e-12, 0):
            yield program


def solve(program: Program, x0: Any, **options: Any) -> jaxadmm.Solution:
    count, rows = program.equalities, jax.eval_shape(program.c, x0).size
    g = (lambda x: program.c(x)[:count]) if count else None
    g_ub = (lambda x: program.c(x)[count:]) if count < rows else None
    box = jaxadmm.prox.Box(program.lower, program.upper)
    return jaxadmm.solve(program.f, x0, h=box, g=g, g_ub=g_ub, **options)


def _ours(program: Program) -> tuple[Answer, float, str]:
    run, setup = compiled(lambda x0: solve(program, x0), program.x0)
    solution, seconds = timed(run, program.x0)
    if seconds < 1:
        seconds = min(seconds, timed(run, program.x0)[1])
    answer = Answer(np.asarray(solution.x), bool(solution.success), seconds)
    return answer, setup, jaxadmm.Status(int(solution.status)).name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    options = parser.parse_args()
    print_machine()
    print_header(
        "problem", "status", "objective", "Ipopt", "SLSQP", "violation", "ms", "Ipopt", "SLSQP",
        "compile, s",
    )  # fmt: skip
    good, seconds, setups, violated = [], [], [], []
    for program in programs():
        if options.only and program.name not in options.only:
            continue
        ours, setup, status = _ours(program)
        answers = ours, black_box.ipopt(program), black_box.slsqp(program)
        solved = [a.success and program.violation(a.x) <= _FEASIBLE for a in answers]
        values = np.where(solved, [float(program.f(a.x)) for a in answers], np.nan)
        times = [a.seconds for a in answers]
        print_row(
            program.name,
            status,
            *(f"{v:.8g}" for v in values),
            program.violation(ours.x),
            *(1e3 * t for t in times),
            setup,
        )
        violated += [program.name] * (ours.success and not solved[0])
        if answers[1].success:
            reference = float(program.f(answers[1].x))
            good.append(
                np.r_[values[0], reference, values[2]]
                <= reference + as_good() * max(1, abs(reference))
            )
            seconds.append(times)
        setups.append(setup)
        jax.clear_caches()
    reached, spent = np.transpose(good), np.transpose(seconds)
    print_header("solver", "as good as Ipopt", "time over Ipopt's")
    for name, own, time in zip(("jaxadmm", "Ipopt", "SLSQP"), reached, spent, strict=True):
        print_row(name, f"{own.sum()} of {len(own)}", geomean((time / spent[1])[own]))
    print(f"\n{len(setups)} problems. Median compile time: {np.median(setups):.1f} s.")
    print(f"Successes with a violated row: {', '.join(violated) or 'none'}.")


if __name__ == "__main__":
    main()
