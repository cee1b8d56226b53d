"""Ipopt on a model that is written for any array library, through CasADi's symbols."""

import functools
import types
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from benchmarks.peers.families import Outcome, ipopt_outcome, ipopt_program
from problems.model import Model


def _bincount(places: np.ndarray, weights: Any, length: int) -> Any:
    entries = np.ones(len(places)), (places, np.arange(len(places)))
    return casadi.DM(sparse.csc_matrix(entries, (length, len(places)))) @ weights


SYMBOLS = types.SimpleNamespace(
    sum=casadi.sum1,
    concatenate=casadi.vcat,
    bincount=_bincount,
    **{name: getattr(casadi, name) for name in ("exp", "log", "log1p", "sqrt", "sin", "cos")},
)


def ipopt_for(model: Model, seconds: float) -> Callable[[], Outcome]:
    return functools.partial(ipopt_by_parameter(lambda _: model, 0, seconds), np.zeros(0))


def ipopt_by_parameter(
    model_of: Callable[[Any], Model], count: int, seconds: float
) -> Callable[[np.ndarray], Outcome]:
    """For a model whose nonlinear rows, and `f` with them, depend on so many numbers."""
    model = model_of(parameter := casadi.SX.sym("p", count))
    size, nonlinear = model.x0.size, model.g or model.g_ub
    u = (casadi.SX if nonlinear else casadi.MX).sym("u", size)
    A, A_ub = (sparse.csr_array((0, size) if M is None else M) for M in (model.A, model.A_ub))
    b, b_ub = (np.zeros(0) if side is None else side for side in (model.b, model.b_ub))
    g, g_ub = (casadi.vcat(rows(u, SYMBOLS) if rows else []) for rows in (model.g, model.g_ub))
    C, zeros = sparse.vstack([A, A_ub]), [np.zeros(rows.numel()) for rows in (g, g_ub)]
    data: dict[str, Any] = {
        "x0": model.x0,
        "lbx": model.lower,
        "ubx": model.upper,
        "lbg": np.r_[b, b_ub - np.inf, zeros[0], zeros[1] - np.inf],
        "ubg": np.r_[b, b_ub, *zeros],
    }
    if not nonlinear:
        run = ipopt_program(u, model.f(u, SYMBOLS), C, None, seconds)
        return lambda _: run(**data)
    rows = casadi.vertcat(casadi.DM(sparse.csc_matrix(C)) @ u, g, g_ub)
    # By default it relaxes bounds by 1e-8, and so ends below the true optimum.
    own = {"print_level": 0, "sb": "yes", "max_wall_time": seconds, "bound_relax_factor": 0}
    options: Any = {"print_time": False, "record_time": True, "show_eval_warnings": False}
    problem = {"x": u, "p": parameter, "f": model.f(u, SYMBOLS), "g": casadi.densify(rows)}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, options | {"ipopt": own})
    return lambda values: ipopt_outcome(solver, p=values, **data)
