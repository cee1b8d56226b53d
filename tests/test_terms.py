"""Terms of functions of x, against CVXPY with Clarabel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from structures import as_function, by_clarabel, disguised, parts_of, start_of, structures

import jaxadmm
from jaxadmm import prox

STRUCTURES, STEP = structures(), 2e-3
DISGUISED = ["trend filter", "several terms", "contraction"]
ELSEWHERE = [*DISGUISED, "total variation"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # CVXPY's, at so tight a tolerance


def errors_of(arguments, solution):
    """In the optimality conditions, worked out again from what the solution holds."""
    x, f, h = solution.x, arguments["f"], arguments.get("h")
    parts, z = parts_of(arguments.get("terms")), jax.tree.leaves(solution.z)
    y = jax.tree.leaves(solution.multipliers_terms)
    rows = [(k, prices) for (_, k), prices in zip(parts, y, strict=True)]
    for name, prices in (("A", solution.multipliers), ("A_ub", solution.multipliers_ub)):
        rows += [(as_function(arguments[name]), prices)] if name in arguments else []

    def lagrangian(x):
        return sum((jnp.vdot(v, k(x)).real for k, v in rows), f(x) if f else 0.0)

    subgradient = solution.residual - jax.grad(lagrangian)(x).conj()
    errors = [solution.residual, h.prox(x + subgradient) - x if h else subgradient]
    value = (f(x) if f else 0) + (h.value(x) if h else 0)
    for (term, k), point, prices in zip(parts, z, y, strict=True):
        errors += [k(x) - point, term.prox(point + prices) - point]
        value += term.value(point)
    return [jnp.abs(error).max() for error in (*errors, value - solution.objective)]


@pytest.mark.parametrize("name", [name for name in STRUCTURES if name not in ELSEWHERE])
def test_value_and_slope(name):
    structure = STRUCTURES[name]
    direction = np.random.default_rng(0).standard_normal(structure.shape)

    def measured(value, x):
        return jnp.stack([value, jnp.sum(direction * (x.real + x.imag))])

    def run(p):
        arguments = structure.ours(p)
        solution = jaxadmm.solve(x0=start_of(structure), **arguments)
        found = measured(solution.objective, solution.x)
        held = jax.lax.stop_gradient((p, solution))
        return found, (found, solution.success, errors_of(structure.ours(held[0]), held[1]))

    mode = (jax.jacrev, jax.jacfwd)[list(STRUCTURES).index(name) % 2]
    slopes, (found, success, errors) = jax.jit(mode(run, has_aux=True))(1.0)
    low, middle, high = (measured(*by_clarabel(structure, 1 + t)) for t in (-STEP, 0, STEP))
    assert success and max(errors) < 1e-6
    close(found[0], middle[0], 1e-7)
    close(found[1], middle[1], 1e-4)
    close(slopes[0], (high - low)[0] / (2 * STEP), 1e-4)
    close(slopes[1], (high - low)[1] / (2 * STEP), 1e-2)
    assert abs(slopes[0]) > 1e-3


@pytest.mark.parametrize("name", DISGUISED)
def test_any_units_in_float32(name):
    structure, rng = STRUCTURES[name], np.random.default_rng(0)
    expected = by_clarabel(structure, 1.0)[0]

    @jax.jit
    def run(units, worth):
        arguments = disguised(structure.ours(1.0), units, worth)
        return jaxadmm.solve(x0=start_of(structure), **arguments)

    with jax.enable_x64(False):
        for _ in range(20):
            worth = 10 ** rng.uniform(-4, 4)
            solution = run(10 ** (rng.uniform(-2, 2) + rng.uniform(-2, 2, structure.shape)), worth)
            assert solution.success and solution.x.dtype == np.float32
            close(solution.objective / worth, expected, 1e-3)


def test_an_image_takes_the_sparse_solver_and_has_a_slope_where_it_is_flat():
    structure = structures(size=3)["total variation"]

    def run(p):
        solution = jaxadmm.solve(x0=start_of(structure), **structure.ours(p))
        return jnp.sum(solution.x**2), solution

    run = jax.jit(jax.value_and_grad(run, has_aux=True))
    for p in (0.5, 2.0, 4.0):
        (_, solution), slope = run(p)
        close(solution.objective, by_clarabel(structure, p)[0], 1e-7)
        close(slope, (run(p + 1e-5)[0][0] - run(p - 1e-5)[0][0]) / 2e-5, 1e-3)
        assert solution.stats.newton_steps < 150
    assert np.mean(np.all(solution.z == 0, axis=-1)) > 0.5


def test_multipliers_that_cancel_excuse_nothing():
    """The cone's normals include every skew matrix, and a symmetric k does not feel those."""

    def matrix(x):
        return jnp.array([[x[0], 1], [1, x[1]]])

    def passes(x, skew):
        prices = -np.outer([1, -x[0]], [1, -x[0]]) + skew * np.array([[0, 1], [-1, 0]])
        terms = prox.PSDCone().of(matrix)
        return jaxadmm.certify(jnp.sum, x, terms=terms, multipliers_terms=prices).success

    assert passes(np.ones(2), 0) and passes(np.ones(2), 1)
    for skew in (0, 1e6, 1e9, 1e12):
        assert not passes(np.array([1.01, 1 / 1.01]), skew)


def test_a_small_entry_is_excused_only_the_rounding_of_its_matrix():
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((2, 20)) * np.logspace(-2, 0, 20)
    M, prices = np.outer(u, v), -np.outer(u, v) / np.linalg.norm(u) / np.linalg.norm(v)

    def passes(b):
        return jaxadmm.certify(None, M, prices, h=prox.NuclearNorm(), A=lambda x: x, b=b).success

    with jax.enable_x64(False):
        assert passes(M + 1e-7 * (np.abs(M) < 1e-4))
        assert not passes(M + 1e-5 * (np.abs(M) < 1e-4))
