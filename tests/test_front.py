"""What the user writes, as the flat and real problem that the solver sees."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, solved
from jax.experimental import sparse

import jaxadmm
from jaxadmm import prox
from jaxadmm._front.constraints import Constraints
from jaxadmm._front.inputs import read_problem

RNG = np.random.default_rng(0)
M, C = RNG.standard_normal((4, 4)), RNG.standard_normal((2, 4)) + 1j * RNG.standard_normal((2, 4))


def rollout(x):
    return jax.lax.scan(lambda state, u: (M @ state + u,) * 2, np.ones(4), x)[1]


AFFINE = {
    "differences": lambda x: jnp.diff(x, append=1.0) / 2 - jnp.roll(x, 1),
    "convolution": lambda x: jnp.convolve(x, M[0]) + 1,
    "transform": lambda x: jnp.fft.rfft(x).imag,
    "masks": lambda x: jnp.where(M > 0, jnp.diag(x), 1).at[0, 1].add(x[2]),
    "solve": lambda x: jnp.linalg.solve(M, x + 1),
    "loop": rollout,
    "data with a rule": lambda x: x * jax.nn.relu(M[0]),
}
CURVED = {
    "product": lambda x: x * x[0],
    "steps": lambda x: x + jnp.floor(x),
    "choice": lambda x: jnp.where(x > 0, x, 2 * x),
    "index": lambda x: x[jnp.argmax(x)],
    "solve": lambda x: jnp.linalg.solve(M + x, np.ones(4)),
    "loop": lambda x: jax.lax.scan(lambda state, u: (state * u, state), 1.0, x)[1],
}


def rows_of(k, x0):
    problem = read_problem(None, x0, None, Constraints(terms=prox.L1().of(k)), ())[0]
    return problem.A.on_x, problem.b


@pytest.mark.parametrize("k", AFFINE.values(), ids=AFFINE)
def test_an_affine_function_becomes_linear_rows(k):
    (A, b), x = rows_of(k, np.zeros(4)), RNG.standard_normal(4)
    assert A.linear
    close(A.apply(x) - b, np.ravel(k(x)), 1e-12)


@pytest.mark.parametrize("k", CURVED.values(), ids=CURVED)
def test_no_other_function_does(k):
    assert not rows_of(k, np.zeros(4))[0].linear


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, sparse.BCOO.fromdense])
@pytest.mark.parametrize(("matrix", "imaginary"), [(C, 0), (C, 1j), (C.real, 1j)])
def test_complex_matrices_and_variables(form, matrix, imaginary):
    x = M[0] + imaginary * M[1]
    flat = np.c_[x.real, x.imag].ravel() if imaginary else x
    rows = rows_of(form(matrix), x)[0].apply(flat)
    close(rows[::2] + 1j * rows[1::2], matrix @ x, 1e-12)


def test_complex_equalities_beside_a_real_leaf():
    b = np.array([1 + 2j, -1j])

    def f(x):
        return jnp.vdot(x["u"], x["u"]).real / 2 + (x["t"] - 3) ** 2

    x0, rows = {"t": 0.0, "u": np.zeros(4, complex)}, {"A": {"t": None, "u": C}, "b": b}
    solution = jaxadmm.solve(f, x0, **rows)
    solved(solution, {"t": 3.0, "u": np.linalg.pinv(C) @ b})
    close(solution.x["u"] + C.T.conj() @ solution.multipliers, solution.residual["u"], 1e-12)
    assert solution.x["t"].dtype == float
    assert jaxadmm.certify(f, solution.x, solution.multipliers, **rows).success
    again = jaxadmm.solve(f, x0, **rows, warm_start=solution)
    assert again.success and again.stats.iterations <= 2


def test_an_equinox_module_keeps_its_other_leaves():
    X, y = RNG.standard_normal((20, 3)), RNG.standard_normal(20)
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(3, 1, key=jax.random.key(0)), eqx.nn.Lambda(lambda v: 2 * v[0])]
    )
    x0 = {"model": model, "name": "ridge", "key": jax.random.key(1), "flag": True}

    def loss(x):
        assert x["name"] == "ridge" and x["flag"] is True
        return jnp.sum((jax.vmap(x["model"])(X) - y) ** 2)

    terms = prox.Box(0, 0).of(lambda x: x["model"].layers[0].bias)
    best, every = jaxadmm.multistart(loss, x0, terms=terms, starts=2)
    assert best.success and best.x["model"].layers[1].fn is model.layers[1].fn
    assert best.x["key"] is x0["key"] and best.residual["name"] is None
    close(best.x["model"].layers[0].weight[0], np.linalg.lstsq(2 * X, y)[0])
    assert every.x["model"].layers[0].weight.shape == (2, 1, 3)


def test_a_term_of_a_function_passes_through_jit():
    term = jax.jit(lambda term: term)(prox.L1(2.0).of(jnp.cumsum))
    assert term.term.weight == 2 and term.k(np.ones(3))[-1] == 3


PAIR, COMPLEX = {"a": np.zeros(2), "b": np.zeros(2)}, np.zeros(4, complex)
BAD = [
    ({"h": prox.L1().of(M)}, TypeError, "h acts on.*terms="),
    ({"h": [prox.L1(), prox.Box(0, 1)]}, ValueError, "one term in h.*terms="),
    ({"terms": {"tv": prox.L1().of(M[:, :3])}}, ValueError, r"terms\['tv'\].*one column"),
    ({"terms": [prox.L1(np.ones(3)).of(M)]}, ValueError, r"terms\[0\].*weight.*broadcasts"),
    ({"terms": prox.PSDCone().of(M)}, ValueError, "terms: PSDCone needs at least 2 axes"),
    ({"terms": prox.SumLargest(5).of(M)}, ValueError, "terms: k must be at most 4"),
    ({"terms": prox.L1().of(lambda x: (x, x))}, TypeError, "terms: k must return one array"),
    ({"terms": prox.L1().of(lambda x: None)}, TypeError, "terms: k must return one array"),
    ({"terms": prox.L1().of(lambda x: x > 0)}, TypeError, "terms: k returned bool"),
    ({"terms": prox.L1().of(lambda x: np.diff(x))}, TypeError, "terms: k passes.*jax.numpy"),
    ({"terms": prox.L1().of(lambda x: x), "args": (1.0,)}, TypeError, r"k\(x, \*args\)"),
    ({"terms": {"a": prox.L1}}, TypeError, r"terms\['a'\] must be an instance"),
    ({"terms": prox.L1(), "x0": PAIR}, ValueError, "not one array.*[.]of"),
    ({"terms": prox.L1(), "method": jaxadmm.AdaptADMM()}, ValueError, "no terms.*Auto"),
    ({"terms": prox.Hinge().of(C)}, TypeError, "terms: Hinge needs an order"),
    ({"h": prox.Box(0, 1), "x0": COMPLEX}, TypeError, "h: Box needs an order"),
    ({"A_ub": M, "b_ub": 1, "x0": COMPLEX}, TypeError, "inequality needs an order"),
    ({"g_ub": lambda x: x, "x0": COMPLEX}, TypeError, "inequality needs an order"),
    ({"A": M, "b": 1j}, TypeError, "b is complex"),
]


@pytest.mark.parametrize(("change", "kind", "message"), BAD, ids=[case[-1] for case in BAD])
def test_bad_input_names_its_place_and_its_cure(change, kind, message):
    with pytest.raises(kind, match=message):
        jaxadmm.solve(**{"f": None, "x0": np.zeros(4)} | change)
