"""`g` and `g_ub`. Most tests pose quadrics of one shape, so that they share a compilation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxadmm
from jaxadmm import Status, prox

EYE, ZERO, TARGET = np.eye(3), np.zeros(3), np.array([2.0, -1.0, 2.0])
NOTHING = 0 * EYE, ZERO, 0.0
Q = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 5]])


def ball(centre, radius=1.0):
    """|x - centre|^2 - radius^2."""
    return EYE, -2 * np.asarray(centre, float), np.dot(centre, centre) - radius**2


def quadric(x, coefficients):
    P, r, constant = coefficients
    return x @ P @ x + r @ x + constant


FUNCTIONS = {
    "f": lambda x, data: quadric(x, data["f"]),
    "g": lambda x, data: {"first": quadric(x, data["g"][0]), "second": quadric(x, data["g"][1])},
    "g_ub": lambda x, data: jnp.stack([quadric(x, row) for row in data["g_ub"]]),
}


def arguments(f, g=(), g_ub=(), bound=np.inf, dtype=float):
    data = {"f": f, "g": [*g, NOTHING, NOTHING][:2], "g_ub": [*g_ub, NOTHING, NOTHING][:2]}
    data, bound = jax.tree.map(lambda v: jnp.asarray(v, dtype), (data, bound + ZERO))
    return FUNCTIONS | {"args": (data,), "h": prox.Box(-bound, bound)}


def solve(*data, x0=ZERO, dtype=float, options=None, **rows):
    given = arguments(*data, dtype=dtype, **rows)
    return jaxadmm.solve(x0=np.asarray(x0, dtype), history=8, **given, **(options or {}))


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), (np.float32, 1e-3)])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_sphere_from_its_centre_where_the_rows_gradient_vanishes(copies, dtype, error):
    nearest = solve(ball(TARGET), [ball(ZERO)] * copies, dtype=dtype)
    assert nearest.success and nearest.x.dtype == dtype
    close(nearest.x, TARGET / 3, error)
    close(
        sum(nearest.multipliers_g.values()) if copies == 2 else nearest.multipliers_g["first"],
        2,
        10 * error,
    )
    assert nearest.history.iteration.max() == nearest.stats.iterations
    lowest = solve((Q, ZERO, 0.0), [ball(ZERO)] * copies, dtype=dtype)
    assert lowest.success
    close(lowest.objective, np.linalg.eigvalsh(Q)[0], error)


def test_it_leaves_an_eigenvector_that_is_not_the_lowest():
    values, vectors = np.linalg.eigh(Q)
    for start in vectors.T[1:]:
        close(solve((Q, ZERO, 0.0), [ball(ZERO)], x0=start).objective, values[0])


@pytest.mark.parametrize(
    ("dtype", "error", "decades"), [(np.float64, 1e-6, 4), (np.float32, 1e-2, 2)]
)
def test_planted_solutions_in_any_units(dtype, error, decades):
    """A convex problem in y, of which the solver sees x = units y, and scaled functions."""
    rng = np.random.default_rng(0)
    for _ in range(25):
        y, centres = rng.standard_normal(3), rng.standard_normal((2, 3))
        radii, prices = (
            np.linalg.norm(y - centres, axis=1) + np.array([0, 1]),
            (rng.uniform(0.5, 2), 0),
        )
        normal, price = rng.standard_normal(3), rng.standard_normal()
        target = y + prices[0] * (y - centres[0]) + price * normal / 2
        units, gains = 10 ** rng.uniform(-decades, decades, (2, 4))
        units = units[:3]
        tidy = ball(target), (0 * EYE, normal, -normal @ y), *map(ball, centres, radii)
        f, g, *g_ub = (
            (gain * P / np.outer(units, units), gain * r / units, gain * constant)
            for gain, (P, r, constant) in zip(gains, tidy, strict=True)
        )
        solution = solve(f, [g], g_ub, x0=units * rng.standard_normal(3), dtype=dtype)
        assert solution.success
        close(solution.x / units, y, error)
        close(solution.multipliers_g_ub * gains[2:] / gains[0], prices, 10 * error)


def test_a_success_on_nonconvex_quadrics_has_the_residuals_that_it_reports():
    rng, successes = np.random.default_rng(1), 0
    for _ in range(30):
        inside = rng.uniform(-1, 1, 3)
        f, *rows = ((P + P.T, rng.standard_normal(3), 0) for P in rng.standard_normal((4, 3, 3)))
        g, *g_ub = ((P, r, -quadric(inside, (P, r, 0))) for P, r, _ in rows)
        solution = solve(f, [g], g_ub, x0=rng.uniform(-1, 1, 3), bound=2.0)
        if not solution.success:
            continue
        x, prices = (
            np.asarray(solution.x),
            np.r_[1, solution.multipliers_g["first"], solution.multipliers_g_ub],
        )
        force = prices @ [2 * P @ x + r for P, r, _ in (f, g, *g_ub)]
        values = np.array([quadric(x, row) for row in g_ub])
        close(
            [*(np.clip(x - force, -2, 2) - x), quadric(x, g), *np.maximum(values, -prices[2:])], 0
        )
        successes += 1
    assert successes >= 24


@pytest.mark.parametrize(
    ("rows", "least"),
    [
        ({"g": [ball(ZERO), ball(ZERO, 2.0)]}, 1.5 * 2**0.5),
        ({"g": [(EYE, ZERO, 1.0)]}, 1),
        ({"g_ub": [ball(ZERO), ball([3, 0, 0])]}, 1.25 * 2**0.5),
        ({"g": [ball(ZERO, 4.0)], "bound": 1.0}, 13),
    ],
    ids=["two spheres", "no real point", "disjoint balls", "outside the box"],
)
def test_contradictions_are_locally_infeasible(rows, least):
    solution = solve(ball(TARGET), **rows)
    assert solution.status == Status.INFEASIBLE
    assert ("g(x)['first']" if "g" in rows else "g_ub(x)[0] and g_ub(x)[1]") in solution.message
    assert solution.feasibility == pytest.approx(least, rel=1e-3)
    assert (
        "only local" in solution.message
        and "only local" in pickle.loads(pickle.dumps(solution)).message
    )


def test_nan_and_unboundedness():
    failed = solve(ball(TARGET), [(EYE, ZERO, np.nan)])
    assert failed.status == Status.NONFINITE and "g_ub" in failed.message
    outside = solve((0 * EYE, TARGET, 0.0), g_ub=[(-EYE, ZERO, 1.0)], x0=-TARGET)
    assert outside.status == Status.UNBOUNDED


def test_warm_starts_and_certify():
    rows = [ball(ZERO)], [(0 * EYE, EYE[0], -0.5)]
    first = solve(ball(TARGET), *rows)
    cold, warm = (
        solve(ball(1.01 * TARGET), *rows, options={"warm_start": v}) for v in (None, first)
    )
    assert warm.success and warm.stats.newton_steps < cold.stats.newton_steps
    close(warm.x, cold.x)

    def certified(x, scale=1):
        duals = {
            "multipliers_g": first.multipliers_g,
            "multipliers_g_ub": scale * first.multipliers_g_ub,
        }
        return jaxadmm.certify(x=x, tol=1e-6, **duals, **arguments(ball(TARGET), *rows)).success

    assert certified(first.x) and not certified(1.001 * first.x) and not certified(first.x, 2)


def test_derivatives_in_both_modes():
    def answer(data):
        P, r, (radius, cap) = data[:9].reshape(3, 3), data[9:12], data[12:]
        given = arguments((P, r, 0.0), g_ub=[(0 * EYE, EYE[0], -cap)])
        found = jaxadmm.solve(x0=np.ones(3), **given | {"g": lambda x, _: x @ x - radius**2})
        return jnp.hstack(
            [found.x, found.multipliers_g, found.multipliers_g_ub[0], found.objective]
        )

    @jax.jit
    def both(data):
        found, forward = jax.linearize(answer, data)
        reverse = jax.linear_transpose(forward, data)
        return found, jax.vmap(forward)(np.eye(14)).T, jax.vmap(reverse)(np.eye(6))[0]

    def derivatives(P, r, radius, cap):
        found, forward, reverse = both(np.r_[P.ravel(), r, radius, cap])
        close(forward, reverse)
        return found, *np.split(forward, [9, 12], axis=1)

    # The nearest point of a sphere is radius target / |target|.
    _, _, by_slope, by_limits = derivatives(EYE, -2 * TARGET, 1.5, 9)
    close(-2 * by_slope[:3], 1.5 / 3 * (EYE - np.outer(TARGET, TARGET) / 9))
    close(by_limits[:, 0], [*TARGET / 3, -3 / 1.5**2, 0, -3])
    # An eigenvector turns by the pseudoinverse of (value - Q), and its value by x x^T.
    found, by_matrix, _, _ = derivatives(Q, ZERO, 1, 9)
    x, change = found[:3], np.diag([1.0, -2, 0.5])
    close(by_matrix[:3] @ change.ravel(), np.linalg.pinv(found[-1] * EYE - Q, 1e-6) @ change @ x)
    close(by_matrix[-1], np.outer(x, x).ravel())
    # With the inequality active, against finite differences.
    found, _, _, by_limits = derivatives(EYE, -2 * TARGET, 1.5, 0.5)
    ends = [derivatives(EYE, -2 * TARGET, 1.5 + h, 0.5 + 2 * h)[0] for h in (1e-4, -1e-4)]
    assert found[4] > 0
    close(by_limits @ np.array([1, 2]), (ends[0] - ends[1]) / 2e-4, 1e-4)


def test_multistart_beside_linear_rows_and_terms():
    """With |u| <= 1, v on a simplex, v0 = u0 and v1 = u1^2, where u1 may have either sign."""
    best, every = jaxadmm.multistart(
        lambda x: jnp.sum(x["u"] * np.array([-1, 0.1])) + 3 * x["v"][2],
        {"u": np.array([0.5, 0.7]), "v": ZERO},
        h={"u": prox.L2Ball(), "v": prox.Simplex()},
        A=lambda x: x["v"][0] - x["u"][0] / 2,
        b=0,
        g=lambda x: x["v"][1] - x["u"][1] ** 2,
        starts=12,
    )
    assert every.success.all() and np.ptp(every.objective) > 0.1
    close(best.x["u"], [0.5, -(0.75**0.5)])


def test_a_function_with_only_a_reverse_rule_and_a_root_at_a_bound():
    @jax.custom_vjp
    def roots(x):
        return jax.pure_callback(np.sqrt, x, x, vmap_method="sequential")

    roots.defvjp(lambda x: (roots(x),) * 2, lambda root, change: (change / (2 * root),))
    costs = np.array([1.0, 2.0, 4.0])
    solution = jaxadmm.solve(
        lambda x: costs @ x, ZERO, h=prox.NonNegative(), g_ub=lambda x: 1.75 - jnp.sum(roots(x))
    )
    assert solution.success
    close(solution.x, costs**-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"g": EYE}, "g must be one function"),
        ({"g": lambda x: x @ x == 1}, "not their comparison"),
        ({"g_ub": lambda x: None}, "g_ub must return"),
        ({"g_ub": lambda x: "x"}, "g_ub must return"),
        ({"g_ub": lambda x: x * 1j}, "complex"),
        ({"g": lambda x: np.exp(x)}, "g passes a JAX value to NumPy"),
        ({"A_ub": lambda x: x @ x, "b_ub": 1}, "as g_ub"),
        ({"g": jnp.sin, "method": jaxadmm.AdaptADMM()}, r"method=jaxadmm.Auto\(\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxadmm.solve(jnp.sum, ZERO, **options)


def test_a_long_chain_of_rows_takes_few_factorisations():
    """A hanging chain of length 4 between heights 1 and 3 is a catenary."""
    steps = 400
    places = np.linspace(0, 1, steps + 1)

    def integral(values):
        return jnp.sum(values[1:] + values[:-1]) / (2 * steps)

    def rows(x):
        height, slope = x
        rises = jnp.diff(height) - (slope[1:] + slope[:-1]) / (2 * steps)
        return rises, height[0] - 1, height[-1] - 3, integral(jnp.hypot(1, slope)) - 4

    x0 = 8 * places * (places / 2 - 0.25) + 1, 8 * (places - 0.25)
    solution = jaxadmm.solve(lambda x: integral(x[0] * jnp.hypot(1, x[1])), x0, g=rows)
    assert solution.success and solution.stats.newton_steps < 60
    turns = np.diff(np.arcsinh(solution.x[1][1:-1:2]))
    close(turns / turns.mean(), 1, 1e-2)
