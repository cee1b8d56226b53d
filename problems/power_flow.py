"""AC optimal power flow in polar voltages, as PGLib-OPF poses it, in per-unit quantities."""

from typing import Any

import numpy as np
from scipy import sparse

from problems import matpower as m
from problems.model import Model

_UNLIMITED_ANGLE = 360  # degrees; MATPOWER ignores such a limit, and a pair of zeros


def power_flow(case: m.Case, loading: Any = 1) -> Model:
    """x holds the buses' angles and magnitudes, then the generators' real and reactive powers.

    The first rows of `g` balance real power, so their multipliers are the buses' prices.
    `loading` multiplies the loads: one number, or one for each bus that is not isolated.
    """
    bus, base = case.bus[case.bus[:, m.BUS_TYPE] != m.ISOLATED], case.base
    running = (case.gen[:, m.GEN_STATUS] > 0) & np.isin(case.gen[:, m.GEN_BUS], bus[:, m.BUS])
    joined = np.isin(case.branch[:, [m.FROM, m.TO]], bus[:, m.BUS]).all(1)
    gen, branch = case.gen[running], case.branch[joined & (case.branch[:, m.STATUS] > 0)]
    buses, order = len(bus), np.argsort(bus[:, m.BUS])
    sources, starts, ends = (
        order[np.searchsorted(bus[:, m.BUS], names, sorter=order)]
        for names in (gen[:, m.GEN_BUS], branch[:, m.FROM], branch[:, m.TO])
    )
    near, far, (own, mutual) = np.r_[starts, ends], np.r_[ends, starts], _admittances(branch)
    rates = np.tile(branch[:, m.RATE], 2) / base
    rated = np.flatnonzero((rates > 0) & (rates < np.inf))
    costs = _coefficients(case.gencost[np.resize(running, len(case.gencost))])

    def flows(x: Any, xp: Any) -> tuple[Any, Any]:
        """The real and reactive power that enters each end of each branch."""
        here, there, turn = x[buses + near], x[buses + far], x[near] - x[far]
        cosine, sine = here * there * xp.cos(turn), here * there * xp.sin(turn)
        return (
            own.real * here**2 + mutual.real * cosine + mutual.imag * sine,
            -own.imag * here**2 - mutual.imag * cosine + mutual.real * sine,
        )

    def f(x: Any, xp: Any) -> Any:
        power, total = base * x[2 * buses : 2 * buses + len(costs)], costs[:, 0]
        for coefficient in costs.T[1:]:
            total = total * power + coefficient
        return xp.sum(total)

    def g(x: Any, xp: Any) -> list[Any]:
        made = x[2 * buses : 2 * buses + len(gen)], x[2 * buses + len(gen) :]
        loads, shunts = bus[:, [m.PD, m.QD]].T / base, bus[:, [m.GS, m.BS]].T * [[1], [-1]] / base
        return [
            xp.bincount(near, flow, length=buses)
            - xp.bincount(sources, power, length=buses)
            + (loading * load + shunt * x[buses : 2 * buses] ** 2)
            for flow, power, load, shunt in zip(flows(x, xp), made, loads, shunts, strict=True)
        ]

    def g_ub(x: Any, xp: Any) -> list[Any]:
        return [sum(flow[rated] ** 2 for flow in flows(x, xp)) - rates[rated] ** 2]

    swing = np.where(bus[:, m.BUS_TYPE] == m.REFERENCE, 0, np.inf)
    lower = np.r_[-swing, bus[:, m.VMIN], gen[:, m.PMIN] / base, gen[:, m.QMIN] / base]
    upper = np.r_[swing, bus[:, m.VMAX], gen[:, m.PMAX] / base, gen[:, m.QMAX] / base]
    x0 = np.clip(np.r_[np.zeros(buses), np.ones(buses), np.zeros(2 * len(gen))], lower, upper)
    A_ub, b_ub = _angle_limits(branch, starts, ends, len(x0))
    return Model(f, x0, lower, upper, A_ub=A_ub, b_ub=b_ub, g=g, g_ub=g_ub if len(rated) else None)


def _admittances(branch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The current into each end for a unit of voltage there, and for one at the other end."""
    series = 1 / (branch[:, m.R] + 1j * branch[:, m.X])
    ratio = np.where(branch[:, m.TAP] == 0, 1, branch[:, m.TAP])
    tap = ratio * np.exp(1j * np.radians(branch[:, m.SHIFT]))
    charged = series + 0.5j * branch[:, m.CHARGING]
    return np.r_[charged / ratio**2, charged], -np.r_[series / tap.conj(), series / tap]


def _coefficients(gencost: np.ndarray) -> np.ndarray:
    """Of each cost, from one highest power down."""
    counts = gencost[:, m.TERMS].astype(int)
    width = counts.max(initial=2)
    pairs = zip(gencost[:, m.COST :], counts, strict=True)
    return np.reshape([np.pad(row[:n], (width - n, 0)) for row, n in pairs], (-1, width))


def _angle_limits(branch: np.ndarray, starts: Any, ends: Any, size: int) -> tuple[Any, Any]:
    if branch.shape[1] <= m.ANGMAX:
        return None, None
    pick, limits = sparse.eye_array(size, format="csr"), branch[:, [m.ANGMAX, m.ANGMIN]]
    rows, sides = sparse.vstack([pick[starts] - pick[ends], pick[ends] - pick[starts]]), limits.T
    sides = (sides * [[1], [-1]]).ravel()
    kept = (sides < _UNLIMITED_ANGLE) & np.tile(limits.any(1), 2)
    return (rows.tocsr()[kept], np.radians(sides[kept])) if kept.any() else (None, None)
