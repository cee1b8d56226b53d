"""A plant's closed loop under Ipopt or Fatrop, through CasADi, each warm-started."""

from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks.peers.symbolic import SYMBOLS
from problems.control import Plant

_NEAR = 1e-6  # the first barrier, and the push from the bounds, that a warm start takes
_PUSHES = "warm_start_bound_push", "warm_start_mult_bound_push"
_OPTIONS: dict[str, Any] = {
    "ipopt": {"sb": "yes", "warm_start_init_point": "yes"} | dict.fromkeys(_PUSHES, _NEAR),
    "fatrop": {"bound_push": _NEAR, "tol": 1e-8},
}


class Loop(NamedTuple):
    """With an entry for each period."""

    states: np.ndarray
    solved: np.ndarray
    steps: np.ndarray
    seconds: np.ndarray


def _solver(plant: Plant, name: str) -> Any:
    """Variables and rows go stage by stage, as Fatrop needs them."""
    count, given = plant.horizon, casadi.SX.sym("given", len(plant.start))
    states = casadi.SX.sym("states", len(plant.start), count + 1)
    inputs = casadi.SX.sym("inputs", len(plant.limits), count)
    rows = []
    for k in range(count):
        ahead = plant.advance(
            casadi.vertsplit(states[:, k]), casadi.vertsplit(inputs[:, k]), SYMBOLS
        )
        rows += [states[:, k + 1] - casadi.vcat(ahead)] + [states[:, 0] - given] * (k == 0)
    x = casadi.vertcat(casadi.vec(casadi.vertcat(states[:, :-1], inputs)), states[:, -1])
    cost = plant.cost(casadi.horzsplit(states[:, 1:].T), casadi.horzsplit(inputs.T), SYMBOLS)
    problem = {"x": x, "p": given, "f": cost, "g": casadi.vcat(rows)}
    options: dict[str, Any] = {"print_time": False, "record_time": True}
    options[name] = _OPTIONS[name] | {"print_level": 0, "mu_init": _NEAR}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * problem["g"].numel()}
    return casadi.nlpsol(name, name, problem, options)


def closed_loop(plant: Plant, name: str, disturbances: np.ndarray) -> Loop:
    """Ipopt's times leave out its evaluations of the model."""
    solver, state, size = _solver(plant, name), plant.start, len(plant.start)
    stage = np.r_[np.full(size, np.inf), plant.limits]
    upper = np.r_[np.tile(stage, plant.horizon), stage[:size]]
    data: dict[str, Any] = {"lbx": -upper, "ubx": upper, "lbg": 0, "ubg": 0}
    found, records = (
        solver(x0=np.resize(np.r_[state, 0 * plant.limits], len(upper)), p=state, **data),
        [],
    )
    for disturbance in disturbances:
        state = plant.advance(state, found["x"].full()[size : len(stage), 0], np) + disturbance
        warm = {f"{key}0": found[key] for key in ("x", "lam_x", "lam_g")}
        found, stats = solver(p=state, **warm, **data), solver.stats()
        seconds = stats["t_wall_total"]
        if name == "ipopt":
            seconds -= sum(v for key, v in stats.items() if key.startswith("t_wall_nlp"))
        records.append((state, stats["success"], stats["iter_count"], seconds))
    return Loop(*map(np.array, zip(*records, strict=True)))
