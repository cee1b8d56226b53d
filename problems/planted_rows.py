"""Random problems with nonlinear rows, whose solution is planted and whose derivative is known.

All have one form, so that one compilation serves every structure:

    min (x - t) P (x - t) / 2 + r x   with rows   x Q x / 2 + a x + w tanh(x) - side,

on a box. The data that are differentiated are t and the rows' sides.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxadmm

SIZE, EQUALITIES, INEQUALITIES = 8, 4, 6
_ROWS = EQUALITIES + INEQUALITIES
_LEAST_SINGULAR_VALUE = 0.1  # of the rows and of the reduced Hessian, in a regular problem


class Planted(NamedTuple):
    P: np.ndarray
    r: np.ndarray
    Q: np.ndarray
    a: np.ndarray
    w: np.ndarray
    sides: np.ndarray
    ties: np.ndarray  # how the sides follow their parameters, of which repeated rows share one
    lower: np.ndarray
    units: np.ndarray  # the solver sees units * x
    gains: np.ndarray  # and each row, and then f, times these
    start: np.ndarray
    x: np.ndarray
    slopes: np.ndarray  # of x, by t and then by the sides' parameters


class _Draft:
    """A structure edits this. It begins with a convex f, and rows that are all zero."""

    def __init__(self, rng: np.random.Generator) -> None:
        root, self.rng = rng.standard_normal((SIZE, SIZE)), rng
        self.P, self.x = root @ root.T / SIZE + np.eye(SIZE), rng.uniform(0.5, 2, SIZE)
        self.Q, (self.a, self.w) = np.zeros((_ROWS, SIZE, SIZE)), np.zeros((2, _ROWS, SIZE))
        self.prices, self.slacks, self.ties = np.zeros(_ROWS), np.zeros(_ROWS), np.eye(_ROWS)
        self.pinned = np.zeros(SIZE, bool)

    def curved(self, row: int, on: Any = slice(None), price: float | None = None) -> None:
        """A row on some variables, which is convex if it is an inequality."""
        mask, root = np.zeros(SIZE), self.rng.standard_normal((SIZE, SIZE))
        mask[on], inequality = 1, row >= EQUALITIES
        bend = root @ root.T / SIZE if inequality else (root + root.T) / 4
        self.Q[row] = 0.3 * bend * np.outer(mask, mask)
        self.a[row], self.w[row] = mask * self.rng.standard_normal((2, SIZE)) * [[1], [0.3]]
        usual = self.rng.uniform(0.2, 1) if inequality else self.rng.uniform(-1, 1)
        self.prices[row] = usual if price is None else price

    def forget(self, variables: Any) -> None:
        self.P[variables], self.P[:, variables] = 0, 0

    def repeat(self, row: int, of: int, factor: float) -> None:
        for table in (self.Q, self.a, self.w, self.ties):
            table[row] = factor * table[of]

    def jacobian(self) -> np.ndarray:
        return self.Q @ self.x + self.a + self.w / np.cosh(self.x) ** 2

    def unload(self, variable: int, row: int) -> None:
        """Give that row the multiplier that leaves f with no slope along the variable."""
        column = self.jacobian()[:, variable]
        self.prices[row] -= self.prices @ column / column[row]


def _equalities(d: _Draft) -> None:
    for row in range(3):
        d.curved(row)


def _inequalities(d: _Draft) -> None:
    for row in range(EQUALITIES, _ROWS):
        d.curved(row, price=None if row % 2 else 0)
        d.slacks[row] = 0 if row % 2 else d.rng.uniform(0.2, 1)


def _bounds(d: _Draft) -> None:
    d.curved(0)
    d.curved(EQUALITIES)
    d.pinned[-3:] = True


def _shared_square(d: _Draft) -> None:
    """Several squares equal that of a variable which f does not hold."""
    d.forget(-1)
    for row in range(EQUALITIES):
        d.Q[row, row, row], d.Q[row, -1, -1], d.prices[row] = 2, -2, d.rng.uniform(-0.3, 0.3)
    d.unload(-1, 0)


def _shared_freely(d: _Draft) -> None:
    d.forget(-1)
    for row in range(3):
        d.curved(row)
    d.unload(-1, 0)


def _auxiliary(d: _Draft) -> None:
    """Rows that only define variables, and so have no multipliers."""
    d.forget(slice(-3, None))
    for row in range(3):
        d.curved(row, price=0)


def _faintly_held(d: _Draft) -> None:
    _shared_square(d)
    d.P[-1, -1] = 10 ** d.rng.uniform(-12, -4)


def _epigraph(d: _Draft) -> None:
    """f is the last variable, which bounds several convex functions."""
    d.P *= d.rng.choice([0, 1e-6])
    for row in range(EQUALITIES, _ROWS):
        d.curved(row, slice(-1))
        d.Q[row, :-1, :-1] += np.eye(SIZE - 1)
        d.a[row, -1] = -1


def _linear_objective(d: _Draft) -> None:
    d.P *= 0
    d.curved(0, price=0.1)
    d.curved(EQUALITIES)
    d.Q[EQUALITIES] += np.eye(SIZE)


def _repeated(d: _Draft) -> None:
    for row in (0, EQUALITIES):
        d.curved(row)
        d.repeat(row + 1, row, d.rng.choice([1, 2.5]))


def _paired(d: _Draft) -> None:
    """Opposite inequalities, which may have no multiplier at all."""
    for row in (EQUALITIES, EQUALITIES + 2):
        d.curved(row, price=d.rng.choice([0, 0.5]))
        d.repeat(row + 1, row, -1)


def _fixed_by_pairs(d: _Draft) -> None:
    d.curved(0, slice(2, None))
    for variable, row in enumerate((EQUALITIES, EQUALITIES + 2)):
        d.a[row, variable] = 1
        d.repeat(row + 1, row, -1)


def _chain(d: _Draft) -> None:
    """States that f does not hold lie between the first and the last."""
    d.forget(slice(1, EQUALITIES))
    for row in range(EQUALITIES):
        d.curved(row, slice(row, row + 2))
    for row in range(1, EQUALITIES):
        d.unload(row, row)


STRUCTURES: dict[str, Callable[[_Draft], None]] = {
    structure.__name__[1:]: structure
    for structure in (
        _equalities, _inequalities, _bounds, _shared_square, _shared_freely, _auxiliary,
        _faintly_held, _epigraph, _linear_objective, _repeated, _paired, _fixed_by_pairs, _chain,
    )
}  # fmt: skip


def _slopes(d: _Draft) -> np.ndarray | None:
    """From the optimality conditions, by the null-space method. None unless they are regular."""
    free, tight = ~d.pinned, d.slacks == 0
    J, bend = d.jacobian()[tight][:, free], -2 * np.tanh(d.x) / np.cosh(d.x) ** 2
    H = (d.P + np.tensordot(d.prices, d.Q, 1) + np.diag(d.prices @ d.w * bend))[free][:, free]
    values, face = scipy.linalg.svdvals(J), scipy.linalg.null_space(J, 1e-10)
    reduced = face.T @ H @ face
    least = min(values[values > 1e-10].min(), np.linalg.eigvalsh(reduced).min())
    if least < _LEAST_SINGULAR_VALUE or np.abs(d.prices).max() > 1 / _LEAST_SINGULAR_VALUE:
        return None
    across = np.linalg.pinv(J, 1e-10) @ np.c_[np.zeros((tight.sum(), SIZE)), d.ties[tight]]
    pushes, slopes = np.c_[d.P[free], np.zeros((free.sum(), _ROWS))], np.zeros((SIZE, SIZE + _ROWS))
    slopes[free] = across + face @ np.linalg.solve(reduced, face.T @ (pushes - H @ across))
    return slopes


def draw(structure: str, rng: np.random.Generator, decades: float = 0) -> Planted:
    """The units of the variables, the rows and f span that many powers of ten."""
    slopes = None
    while slopes is None:
        STRUCTURES[structure](d := _Draft(rng))
        slopes = _slopes(d)
    push = np.where(d.pinned, rng.uniform(0.3, 1, SIZE), 0)
    r = push - d.prices @ d.jacobian()
    units, gains = np.split(10 ** (decades * rng.uniform(-0.5, 0.5, SIZE + _ROWS + 1)), [SIZE])
    return Planted(
        P=d.P,
        r=np.where(np.abs(r) < 1e-14, 0, r),
        Q=d.Q,
        a=d.a,
        w=d.w,
        sides=(d.Q @ d.x / 2 + d.a) @ d.x + d.w @ np.tanh(d.x) + d.slacks,
        ties=d.ties,
        lower=np.where(d.pinned, d.x, -np.inf),
        units=units,
        gains=gains,
        start=d.x * rng.uniform(0.97, 1.03, SIZE),
        x=d.x,
        slopes=slopes,
    )


def solve(p: Planted, change: Any, **options: Any) -> jaxadmm.Solution:
    """With t and the sides' parameters changed by that much."""
    target, sides = p.x + change[:SIZE], p.sides + p.ties @ change[SIZE:]

    def f(z: Any) -> Any:
        x = z / p.units
        return p.gains[-1] * ((x - target) @ p.P @ (x - target) / 2 + p.r @ x)

    def rows(z: Any, part: slice) -> Any:
        x = z / p.units
        return (p.gains[:-1] * ((p.Q @ x / 2 + p.a) @ x + p.w @ jnp.tanh(x) - sides))[part]

    return jaxadmm.solve(
        f,
        p.units * p.start,
        h=jaxadmm.prox.Box(p.units * p.lower, np.inf),
        g=lambda z: rows(z, slice(EQUALITIES)),
        g_ub=lambda z: rows(z, slice(EQUALITIES, None)),
        **options,
    )


@jax.jit
def differentiate(p: Planted) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The success, x, and its slopes by reverse mode."""

    def point(change: jax.Array) -> tuple[jax.Array, Any]:
        solution = solve(p, change)
        return solution.x / p.units, (solution.success, solution.x / p.units)

    slopes, (success, x) = jax.jacrev(point, has_aux=True)(jnp.zeros_like(p.slopes[0]))
    return success, x, slopes


def verdicts(
    structure: str, count: int, dtype: Any, decades: float, seed: int = 0
) -> dict[str, int]:
    """How many instances have slopes that are right, wrong and finite, NaN, or unsolved."""
    rng, tally = (
        np.random.default_rng(seed),
        dict.fromkeys(("right", "wrong", "NaN", "unsolved"), 0),
    )
    accuracy = 1e-2 if dtype == np.float32 else 1e-5
    for number in range(count):
        p = draw(structure, rng, decades * (number % 2))
        success, x, slopes = jax.device_get(differentiate(jax.tree.map(dtype, p)))
        errors = np.abs(slopes - p.slopes)[np.isfinite(slopes)]
        if not success or np.abs(x - p.x).max() > _LEAST_SINGULAR_VALUE:  # at another minimum
            tally["unsolved"] += 1
        elif errors.max(initial=0) > accuracy * np.abs(p.slopes).max():
            tally["wrong"] += 1
        else:
            tally["right" if errors.size == slopes.size else "NaN"] += 1
    return tally
