"""Small programs with a planted answer, and disguises that must not change it.

Each is min y P y / 2 + r y with A y = b, G y <= limits and bounds. The data are small integers, so
many sides, costs and entries of the answer are zero. The solver sees x = units * y.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxadmm
from jaxadmm import prox

SIZE, EQUALITIES, INEQUALITIES = 6, 2, 6
DISGUISES = ("none", "bounds", "rows", "start", "units", "all")
FARTHEST = {np.float32: (12, 6, 6), np.float64: (20, 12, 12)}  # decades: bounds, starts, units


class Program(NamedTuple):
    P: np.ndarray
    r: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    limits: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radius: np.ndarray  # of a ball that holds the answer
    units: np.ndarray
    gains: np.ndarray  # the units of the rows, and then of f
    y0: np.ndarray
    y: np.ndarray
    prices: np.ndarray  # the multipliers of A and of G


def plain(rng, bounded=True):
    """Its active rows are independent, and its answer is unique."""
    while True:
        size, linear = rng.integers(2, SIZE + 1), rng.uniform() < 0.5
        real = np.arange(SIZE) < size  # the others only fill the shapes
        y = real * rng.integers(-3, 4, SIZE) * (rng.uniform(size=SIZE) < 0.75)
        rows = real * rng.integers(-3, 4, (EQUALITIES + INEQUALITIES, SIZE))
        rows = rows * (rng.uniform(size=rows.shape) < rng.choice([0.3, 0.6, 1]))
        equal = np.arange(len(rows)) < EQUALITIES
        binding = rng.uniform(size=len(rows)) < size / len(rows) * (0.8 if linear else 0.4)
        rows[equal & ~binding] = 0
        push = real * bounded * rng.integers(-3, 4, SIZE) * (rng.uniform(size=SIZE) < 0.3)
        root = real * rng.integers(-2, 3, (SIZE, SIZE)) * (rng.uniform(size=(SIZE, SIZE)) < 0.5)
        P = (not linear) * root.T @ root + np.diag(~real)
        active = np.r_[rows[binding], np.eye(SIZE)[push != 0]]
        face = scipy.linalg.null_space(active) if len(active) else np.eye(SIZE)
        values = np.r_[scipy.linalg.svdvals(active), np.linalg.eigvalsh(face.T @ P @ face)]
        if len(active) <= size and values.min() > 0.3:
            break
    prices = binding * np.where(
        equal, rng.integers(-3, 4, len(rows)), rng.integers(1, 4, len(rows))
    )
    sides = rows @ y + ~binding * ~equal * rng.integers(1, 5, len(rows))
    widths = np.where(rng.uniform(size=SIZE) < 0.5, rng.integers(1, 5, (2, SIZE)), np.inf)
    return Program(
        P=P,
        r=-P @ y - prices @ rows - push,
        A=rows[equal],
        b=sides[equal],
        G=rows[~equal],
        limits=sides[~equal],
        lower=np.where(push < 0, y, y - widths[0]),
        upper=np.where(push > 0, y, y + widths[1]),
        radius=np.array(100.0),
        units=np.ones(SIZE),
        gains=np.ones(len(rows) + 1),
        y0=np.zeros(SIZE),
        y=y,
        prices=prices,
    )


def disguised(p, disguise, rng, dtype):
    bounds, starts, units = FARTHEST[dtype]

    def far(decades):
        return 10.0 ** rng.uniform(decades / 3, decades)

    if disguise in ("bounds", "all"):
        width = far(bounds)
        p = p._replace(
            lower=np.where(p.lower == p.y, p.y, -width),
            upper=np.where(p.upper == p.y, p.y, width),
            radius=np.array(width),
        )
    if disguise in ("rows", "all"):
        slack = p.prices[EQUALITIES:] == 0
        p = p._replace(limits=np.where(slack, far(bounds), p.limits))
    if disguise in ("start", "all"):
        p = p._replace(y0=far(starts) * rng.standard_normal(SIZE))
    if disguise in ("units", "all"):
        spread = 10.0 ** (units * rng.uniform(-0.5, 0.5, SIZE + len(p.gains)))
        p = p._replace(units=spread[:SIZE], gains=spread[SIZE:])
    return Program(*(np.asarray(field, dtype) for field in p))


def arguments(p, form):
    """f and the keyword arguments. Only the form "box" can have active bounds."""
    gains = jnp.split(p.gains[:-1], [EQUALITIES])
    A, G = (gain[:, None] * M / p.units for gain, M in zip(gains, (p.A, p.G), strict=True))
    posed = {"A": A, "b": gains[0] * p.b, "A_ub": G, "b_ub": gains[1] * p.limits}

    def f(x):
        y = x / p.units
        return p.gains[-1] * (y @ (p.P @ y / 2 + p.r))

    if form in ("l1", "l2"):
        ball = prox.L1Ball if form == "l1" else prox.L2Ball
        return f, posed | {"h": ball(p.radius * p.units.max())}
    posed["h"] = prox.Box(p.lower * p.units, p.upper * p.units)
    if form == "curved":
        posed["g_ub"] = lambda x: jnp.sum((x / p.units) ** 2) / p.radius - p.radius
    return f, posed


def solve(p, form, **options):
    f, posed = arguments(p, form)
    return jaxadmm.solve(f, p.y0 * p.units, **posed, **options)


def certify(p, form, y, prices):
    f, posed = arguments(p, form)
    duals = jnp.split(prices * p.gains[-1] / p.gains[:-1], [EQUALITIES])
    curved = {"multipliers_g_ub": 0.0} if form == "curved" else {}
    return jaxadmm.certify(f, y * p.units, *duals, **posed, **curved).success
