"""One model, solved by jaxadmm with default options and by Ipopt."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxadmm
from benchmarks.common import afresh, as_good, compiled, geomean, print_header, print_row, timed
from benchmarks.peers.symbolic import ipopt_for
from problems.model import Model

_SECONDS = 30  # Ipopt's limit, and what a failure of ours counts as
COLUMNS = (
    "variables", "status", "objective", "Ipopt", "violation", "Ipopt", "Newton steps", "gradients",
    "seconds", "Ipopt", "compile, s",
)  # fmt: skip


class Duel(NamedTuple):
    solution: jaxadmm.Solution
    objective: float
    violation: float
    seconds: float
    setup: float
    peer_objective: float
    peer_violation: float
    peer_seconds: float

    @property
    def success(self) -> bool:
        return bool(self.solution.success)

    @property
    def ratio(self) -> float:
        return (self.seconds if self.success else _SECONDS) / self.peer_seconds

    def cells(self) -> list[Any]:
        stats, status = self.solution.stats, jaxadmm.Status(int(self.solution.status))
        return [
            self.solution.x.size, status.name, f"{self.objective:.9g}",
            f"{self.peer_objective:.9g}", self.violation, self.peer_violation, stats.newton_steps,
            stats.gradient_evaluations, self.seconds, self.peer_seconds, self.setup,
        ]  # fmt: skip


def _through_export(solve: Any, x0: np.ndarray) -> tuple[Any, float]:
    """As `compiled`. An export cannot call the host."""

    def build() -> Any:
        exported = jax.export.export(jax.jit(solve))(x0)
        return compiled(exported.call, x0)[0]

    return timed(build)


def duel(model: Model, single: bool = False, exported: bool = False) -> Duel:
    """Ours is in float32 if `single`. Short solves are timed as the best of three."""
    with jax.enable_x64(not single):
        run, setup = (_through_export if exported else compiled)(model.solve, model.x0)
        solution, seconds = timed(afresh(run), model.x0)
        if seconds < _SECONDS / 10:
            seconds = min(seconds, timed(afresh(run), model.x0, repeats=2)[1])
    ipopt = ipopt_for(model, _SECONDS)
    theirs = ipopt()
    if theirs.seconds < _SECONDS / 10:
        theirs = min(theirs, ipopt(), ipopt(), key=lambda outcome: outcome.seconds)
    ours, peer = map(model.measure, (solution.x, np.clip(theirs.x, model.lower, model.upper)))
    jax.clear_caches()
    return Duel(solution, *ours, seconds, setup, *peer, theirs.seconds)


def print_duels(models: dict[str, Model], single: bool = False, exported: bool = False) -> None:
    print_header("model", *COLUMNS)
    ratios, good = [], 0
    for name, model in models.items():
        result = duel(model, single, exported)
        print_row(name, *result.cells())
        excess = result.objective - result.peer_objective
        good += result.success and excess <= as_good(single) * abs(result.peer_objective)
        ratios.append(result.ratio)
    print(f"\nCertified, at Ipopt's objective or below: {good} of {len(ratios)}.")
    print(f"Time over Ipopt's, in the geometric mean: {geomean(ratios):.2f}.")
