"""All else that a solve offers, with `terms`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, solved
from scipy import optimize

import jaxadmm
from jaxadmm import Status, prox

TARGET, D = np.array([0.0, 1.0, 1.2]), np.diff(np.eye(3), axis=0)


def near(x, target):
    return jnp.sum((x - target) ** 2) / 2


def fused(weight=0.3, target=TARGET, **options):
    """For weights from 0.2 to 0.7, the last two entries join."""
    terms = {"tv": prox.L1(weight).of(D)}
    return jaxadmm.solve(near, np.zeros(3), terms=terms, args=(target,), **options)


def answer(weight):
    return np.array([weight, 1.1 - weight / 2, 1.1 - weight / 2])


def test_a_solution_holds_z_and_its_multipliers():
    solution = fused()
    solved(solution, answer(0.3))
    assert solution.z["tv"][1] == 0 and solution.multipliers.shape == (0,)
    close(solution.multipliers_terms["tv"], [0.3, 0.25])
    close(solution.objective, near(answer(0.3), TARGET) + 0.3 * 0.65)


def test_a_large_weight_leaves_exact_zeros():
    for weight in (1e2, 1e6):
        terms = {"tv": prox.L1(weight).of(np.array([[1.0, 2, 0], [0, 1, 0]]))}
        solution = jaxadmm.solve(near, np.zeros(3), terms=terms, args=(TARGET * [1, 1, 0],))
        solved(solution, np.zeros(3), 1e-12)


def test_warm_starts_from_a_pickle_a_dict_and_a_spent_budget():
    first = fused(0.35)
    for start in (pickle.loads(pickle.dumps(first)), {"x": first.x, "z": first.z}):
        solved(fused(0.35, warm_start=start), answer(0.35))
    assert fused(0.35, warm_start=first).stats.newton_steps < first.stats.newton_steps
    last = fused(max_steps=2)
    assert last.status == Status.MAX_ITER
    for _ in range(30):
        last = last if last.success else fused(max_steps=2, warm_start=last)
    solved(last, answer(0.3))
    with pytest.raises(ValueError, match="rows of A, g, terms"):
        jaxadmm.solve(near, np.zeros(3), args=(TARGET,), warm_start=first)


def test_lock_step_within_a_scan_of_warm_starts():
    def run(weight, last=None):
        method = jaxadmm.Auto(batching="lockstep")
        return fused(weight, warm_start=last, history=3, method=method)

    def step(last, weights):
        solutions = jax.vmap(run)(weights, last)
        return solutions, solutions

    weights = np.array([[0.3, 0.6], [0.35, 0.5], [0.4, 0.45]])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(run), weights[0]))
    solutions = jax.lax.scan(step, blank, weights)[1]
    assert solutions.success.all()
    close(solutions.x, [[answer(w) for w in row] for row in weights])
    close(np.nanmin(np.abs(solutions.history.objective - solutions.objective[..., None]), -1), 0)


def test_certify_takes_the_terms_multipliers():
    def passes(x, prices):
        terms = prox.L1(0.3).of(D)
        return jaxadmm.certify(
            near, x, terms=terms, multipliers_terms=prices, args=(TARGET,)
        ).success

    assert passes(answer(0.3), [0.3, 0.25])
    assert not passes(answer(0.3), [0.3, 0.2])
    assert not passes(TARGET, [0.0, 0.0])  # balanced, but no subgradient
    assert not passes(answer(0.31), [0.31, 0.255])


def test_a_concave_penalty_of_differences():
    terms = prox.MCP(0.3, 2.5).of(D)
    solution = jaxadmm.solve(near, np.zeros(3), terms=terms, args=(TARGET,))
    solved(solution, np.array([0, 1.1, 1.1]))  # the large jump is free
    close(solution.multipliers_terms, [0, 0.1])
    close(solution.objective, 0.01 + 0.3**2 * 2.5 / 2)


def test_the_terms_in_conflict_are_named():
    terms = {
        "loose": prox.L1Ball(100.0),
        "near": prox.L2Ball(1.0).of(lambda x: x - 3),
        "tv": prox.L1().of(D),
    }
    solution = jaxadmm.solve(None, np.zeros(3), terms=terms, A_ub=np.eye(3)[:1], b_ub=1)
    assert solution.status == Status.INFEASIBLE
    assert "constraints terms['near'] and A_ub[0] cannot all hold" in solution.message


def test_a_minimax_fit_from_many_starts():
    t = np.linspace(0, 1, 200)

    def residuals(c, xp=jnp):
        return c[0] * xp.exp(c[1] * t) - 1 / (1 + t)

    def room(u):
        return np.r_[u[2] - residuals(u, np), u[2] + residuals(u, np)]

    peer = optimize.minimize(
        lambda u: u[2], [1, -1, 1], constraints={"type": "ineq", "fun": room}, tol=1e-12
    )
    best, every = jaxadmm.multistart(None, np.ones(2), terms=prox.LInf().of(residuals), starts=4)
    solved(best, peer.x[:2])
    assert every.z.shape == (4, 200)


def test_robust_phase_retrieval_and_its_slope_by_the_data():
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((30, 3)), np.array([1.0, -2.0, 0.5])

    def retrieved(scale):
        b = (A @ (scale * truth)) ** 2 + 9.0 * (np.arange(30) < 3)
        return jaxadmm.solve(None, truth + 0.4, terms=prox.L1().of(lambda x: (A @ x) ** 2 - b)).x

    x, slope = jax.jit(lambda scale: jax.jvp(retrieved, (scale,), (1.0,)))(1.0)
    close(x, truth)
    close(slope, truth)


def test_smoothing_covers_a_set_of_rows():
    """x minimises c x - mu log(1 - (2 x)^2), so it is the small root of a quadratic."""

    def chosen(c):
        terms = prox.Box(-1, 1).of(lambda x: 2 * x)
        return jaxadmm.solve(lambda x: c * x, 0.0, terms=terms, smoothing=0.1).x

    def centre(c):
        return (0.2 - jnp.sqrt(0.04 + c * c)) / (2 * c)

    close(jax.jit(jax.grad(chosen))(0.5), jax.grad(centre)(0.5), 1e-4)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_kink_in_f_is_shown_its_term(smooth):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((200, 40)), rng.standard_normal(200)

    def pinball(w, power):
        r = y - X @ w
        return jnp.sum(jnp.maximum(0.8 * r, -0.2 * r) ** power)

    power, steps = (2.0, 40) if smooth else (1.0, 400)
    solution = jaxadmm.solve(pinball, np.zeros(40), args=(power,), max_steps=steps)
    assert not solution.success and "float64" not in solution.message
    assert ("terms=prox.Pinball(q).of(k)" in solution.message) != smooth
    assert ("raise max_steps" in solution.message) == smooth
    assert "FPADMM" not in solution.message and "L1" not in solution.message


def test_so_is_a_norm_that_starts_at_its_kink():
    def f(x):
        return near(x, TARGET) + jnp.linalg.norm(D @ x)

    solution = jaxadmm.solve(f, np.zeros(3))
    assert solution.status == Status.NONFINITE and "terms=prox.GroupL2()" in solution.message
