"""Ipopt on a model that is written for any array library, through CasADi's symbols."""

import types
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from benchmarks.peers import Outcome, ipopt_program
from problems.models import Model

SYMBOLS = types.SimpleNamespace(
    sum=casadi.sum1,
    concatenate=casadi.vcat,
    **{name: getattr(casadi, name) for name in ("exp", "log", "log1p", "sqrt", "sin")},
)


def ipopt_for(model: Model, seconds: float) -> Callable[[], Outcome]:
    size, u = model.x0.size, casadi.MX.sym("u", model.x0.size)
    A, A_ub = (sparse.csr_array((0, size) if M is None else M) for M in (model.A, model.A_ub))
    b, b_ub = (np.zeros(0) if side is None else side for side in (model.b, model.b_ub))
    run = ipopt_program(u, model.f(u, SYMBOLS), sparse.vstack([A, A_ub]), None, seconds)
    rows: dict[str, Any] = {"lbg": np.r_[b, b_ub - np.inf], "ubg": np.r_[b, b_ub]}
    return lambda: run(x0=model.x0, lbx=model.lower, ubx=model.upper, **rows)
