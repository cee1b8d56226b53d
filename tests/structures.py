"""Problems with `terms`, each written for jaxadmm and for CVXPY, with a parameter p near one."""

import dataclasses
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxadmm import prox


class Structure(NamedTuple):
    ours: Any  # from p to the arguments of `solve`
    theirs: Any  # from x and p to the objective and the constraints
    shape: tuple
    kind: dict = {}  # noqa: RUF012 (of CVXPY's variable)


def structures(seed=0, size=1):
    """`size` multiplies the dimensions."""
    rng, found = np.random.default_rng(seed), {}
    n, m, side, order = 8 * size, 30 * size, 6 * size, 4 * size
    X, w = rng.standard_normal((m, n)), rng.standard_normal(n)
    y = X @ w + rng.standard_t(3, m)
    signal = np.repeat(rng.standard_normal(5), m // 5) + 0.3 * rng.standard_normal(m)
    D = scipy.sparse.csr_array(np.diff(np.eye(m), axis=0))
    image = np.kron(rng.uniform(size=(2, 2)), np.ones((side // 2,) * 2))
    image += 0.1 * rng.standard_normal(image.shape)
    returns = 0.1 * rng.standard_normal((m, n)) + 0.05 * rng.uniform(size=n)
    held, cov = rng.dirichlet(np.ones(n)), np.cov(returns.T)
    F = rng.standard_normal((n + 1, order + 2, order + 2))
    F = F + F.mT
    F -= np.trace(F, axis1=1, axis2=2)[:, None, None] * np.eye(order + 2) / (order + 2)
    M = np.outer(*rng.standard_normal((2, side))) + 5 * (rng.uniform(size=(side, side)) < 0.1)
    S = np.cov(rng.standard_normal((order, 3 * order)))
    C = X[: n + 4] + 1j * rng.standard_normal((n + 4, n))
    heard = C @ (w * (np.arange(n) < 3) * 1j) + 0.1 * (y[: n + 4] + 1j * y[-n - 4 :])

    def add(name, ours, theirs, shape=(n,), **kind):
        found[name] = Structure(ours, theirs, shape, kind)

    def near(target):
        return lambda x: jnp.vdot(x - target, x - target).real / 2

    def far(x, target):
        return cp.sum_squares(x - target) / 2

    def fit(x):
        return jnp.sum((X @ x - y) ** 2) / 2

    def slopes(u):
        return jnp.stack(
            [jnp.diff(u, axis=a, append=u.take(jnp.array([-1]), a)) for a in (0, 1)], -1
        )

    def variation(u):
        down = cp.vstack([cp.diff(u, axis=0), np.zeros((1, side))])
        across = cp.hstack([cp.diff(u, axis=1), np.zeros((side, 1))])
        return cp.sum(cp.norm(cp.vstack([cp.vec(v, "C") for v in (down, across)]), 2, axis=0))

    def pencil(x):
        return F[0] + jnp.tensordot(x, F[1:], 1)

    def their_pencil(x):
        return F[0] + sum(x[i] * F[i + 1] for i in range(n))

    add(
        "fused lasso",
        lambda p: {"f": near(signal), "h": prox.L1(0.1), "terms": prox.L1(0.5 * p).of(D)},
        lambda x, p: (far(x, signal) + 0.1 * cp.norm1(x) + 0.5 * p * cp.norm1(D @ x), []),
        (m,),
    )
    add(
        "trend filter",
        lambda p: {"f": near(p * signal), "terms": prox.L1().of(lambda x: jnp.diff(x, 2))},
        lambda x, p: (far(x, p * signal) + cp.norm1(cp.diff(x, 2)), []),
        (m,),
    )
    add(
        "total variation",
        lambda p: {
            "f": near(image),
            "h": prox.Box(0, 1),
            "terms": prox.GroupL2(0.1 * p).of(slopes),
        },
        lambda x, p: (far(x, image) + 0.1 * p * variation(x), [x >= 0, x <= 1]),
        image.shape,
    )
    groups = np.arange(0, n - 2, 2)[:, None] + np.arange(4)
    add(
        "overlapping groups",
        lambda p: {"f": fit, "terms": prox.GroupL2(15 * p).of(lambda x: x[groups])},
        lambda x, p: (far(X @ x, y) + 15 * p * sum(cp.norm(x[group]) for group in groups), []),
    )
    add(
        "support vectors",
        lambda p: {
            "f": near(0),
            "terms": prox.Hinge().of(lambda x: p - np.sign(y) * (X @ x)),
        },
        lambda x, p: (far(x, 0) + cp.sum(cp.pos(p - cp.multiply(np.sign(y), X @ x))), []),
    )
    add(
        "quantiles",
        lambda p: {"f": None, "terms": prox.Pinball(0.8 * p).of(lambda x: y - X @ x)},
        lambda x, p: (cp.sum(cp.maximum(0.8 * p * (y - X @ x), (0.8 * p - 1) * (y - X @ x))), []),
    )
    add(
        "minimax",
        lambda p: {"f": None, "terms": prox.LInf().of(lambda x: X @ x - y**2 * p - y)},
        lambda x, p: (cp.norm_inf(X @ x - y**2 * p - y), []),
    )
    add(
        "value at risk",
        lambda p: {
            "f": lambda x: -returns.mean(0) @ x,
            "h": prox.Simplex(),
            "terms": prox.SumLargest(4.5 * p, 0.2).of(-returns),
        },
        lambda x, p: (
            cp.sum_largest(-returns @ x, 4) * 0.2 * (5 - 4.5 * p)
            + cp.sum_largest(-returns @ x, 5) * 0.2 * (4.5 * p - 4)
            - returns.mean(0) @ x,
            [x >= 0, cp.sum(x) == 1],
        ),
    )
    add(
        "two-sided rows",
        lambda p: {"f": near(w), "terms": prox.Box(-0.7, 0.5 * p).of(X), "A": np.ones(n), "b": 0.2},
        lambda x, p: (far(x, w), [X @ x >= -0.7, X @ x <= 0.5 * p, cp.sum(x) == 0.2]),
    )
    add(
        "turnover",
        lambda p: {
            "f": lambda x: 10 * x @ cov @ x - returns.mean(0) @ x,
            "h": prox.Simplex(),
            "terms": {"turnover": prox.L1Ball(0.2 * p).of(lambda x: x - held)},
        },
        lambda x, p: (
            10 * cp.quad_form(x, cov) - returns.mean(0) @ x,
            [x >= 0, cp.sum(x) == 1, cp.norm1(x - held) <= 0.2 * p],
        ),
    )
    cones = X[: 6 * size * 4].reshape(-1, 4, n)
    add(
        "cones",
        lambda p: {
            "f": lambda x: w @ x,
            "terms": prox.SecondOrderCone().of(lambda x: cones @ x + jnp.array([2, p, 0, 0.5])),
        },
        lambda x, p: (w @ x, [cp.norm(c[1:] @ x + [p, 0, 0.5]) <= c[0] @ x + 2 for c in cones]),
    )
    add(
        "matrix inequality",
        lambda p: {
            "f": lambda x: w @ x,
            "terms": prox.PSDCone().of(lambda x: pencil(x) + 6 * size * p * np.eye(len(F[0]))),
        },
        lambda x, p: (w @ x, [their_pencil(x) + 6 * size * p * np.eye(len(F[0])) >> 0]),
    )
    add(
        "largest singular value",
        lambda p: {"f": near(0), "terms": prox.SpectralNorm(p).of(pencil)},
        lambda x, p: (far(x, 0) + p * cp.sigma_max(their_pencil(x)), []),
    )
    add(
        "contraction",
        lambda p: {"f": near(M), "h": prox.NonNegative(), "terms": prox.SpectralBall(p)},
        lambda x, p: (far(x, M), [x >= 0, cp.sigma_max(x) <= p]),
        M.shape,
    )
    add(
        "robust PCA",
        lambda p: {
            "f": None,
            "h": prox.NuclearNorm(),
            "terms": prox.L1(p * side**-0.5).of(lambda x: M - x),
        },
        lambda x, p: (cp.normNuc(x) + p * side**-0.5 * cp.sum(cp.abs(M - x)), []),
        M.shape,
    )
    add(
        "graphical lasso",
        lambda p: {"f": lambda x: jnp.vdot(S, x), "h": prox.NegLogDet(), "terms": prox.L1(0.1 * p)},
        lambda x, p: (cp.trace(S @ x) - cp.log_det(x) + 0.1 * p * cp.sum(cp.abs(x)), []),
        S.shape,
        symmetric=True,
    )
    add(
        "several terms",
        lambda p: {
            "f": None,
            "terms": [prox.L1(), prox.L2Ball(p * np.linalg.norm(y) * 0.9).of(lambda x: X @ x - y)],
            "A_ub": X[:2],
            "b_ub": 0.1,
        },
        lambda x, p: (
            cp.norm1(x),
            [cp.norm(X @ x - y) <= p * np.linalg.norm(y) * 0.9, X[:2] @ x <= 0.1],
        ),
    )
    add(
        "complex lasso",
        lambda p: {"f": lambda x: near(heard)(C @ x), "h": prox.L1(p), "terms": prox.LInf().of(C)},
        lambda x, p: (far(C @ x, heard) + p * cp.norm1(x) + cp.norm_inf(C @ x), []),
        complex=True,
    )
    probes = C[:, :3] / 2
    odds = np.abs(probes[:, 0]) ** 2 + 0.05 * y[: n + 4]
    add(
        "tomography",
        lambda p: {
            "f": lambda x: near(odds * p)(jnp.einsum("ia,ab,ib->i", probes.conj(), x, probes)),
            "h": prox.Spectraplex(),
            "A": lambda x: x[0, 1],
            "b": 0.1j,
        },
        lambda x, p: (
            far(cp.real(cp.diag(probes.conj() @ x @ probes.T)), odds * p),
            [x >> 0, cp.real(cp.trace(x)) == 1, x[0, 1] == 0.1j],
        ),
        (3, 3),
        hermitian=True,
    )
    add(
        "nonlinear",
        lambda p: {
            "f": lambda x: jnp.sum(jnp.cosh(x - w)),
            "terms": prox.Max(p).of(lambda x: jnp.exp(X[:6] @ x / 3) + (X[6:12] @ x) ** 2),
        },
        lambda x, p: (
            cp.sum(cp.exp(x - w) + cp.exp(w - x)) / 2
            + p * cp.max(cp.exp(X[:6] @ x / 3) + (X[6:12] @ x) ** 2),
            [],
        ),
    )
    return found


def start_of(structure):
    complex_ = structure.kind.keys() & {"complex", "hermitian"}
    return np.zeros(structure.shape, complex if complex_ else float)


def by_clarabel(structure, p):
    """The optimal value and x."""
    x = cp.Variable(structure.shape, **structure.kind)
    objective, constraints = structure.theirs(x, p)
    problem = cp.Problem(
        cp.Minimize(cp.real(objective) if objective.is_complex() else objective), constraints
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, x.value


def parts_of(terms):
    """Each term, and its k as a function."""
    found = jax.tree.leaves(terms, lambda node: isinstance(node, prox.Term) or hasattr(node, "k"))
    return [(v.term, as_function(v.k)) if hasattr(v, "k") else (v, lambda x: x) for v in found]


def as_function(k):
    if callable(k):
        return k
    return lambda x: jnp.atleast_2d(k.toarray() if scipy.sparse.issparse(k) else k) @ x


def disguised(arguments, units, worth):
    """The same problem in x times `units`, with its objective times `worth`. h joins the terms."""

    def in_units(k):
        return lambda x: as_function(k)(x / units)

    def rescaled(term):
        weighted = hasattr(term, "weight")
        return dataclasses.replace(term, weight=worth * term.weight) if weighted else term

    parts = parts_of([arguments.get("h"), arguments.get("terms")])
    changed = {name: in_units(arguments[name]) for name in ("A", "A_ub") if name in arguments}
    changed["f"] = arguments["f"] and (lambda x: worth * arguments["f"](x / units))
    return (
        arguments | changed | {"h": None, "terms": [rescaled(t).of(in_units(k)) for t, k in parts]}
    )
