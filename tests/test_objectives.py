"""Any objective that `jax.grad` accepts, and data in the forms that users have."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
from helpers import ANSWER, FACE, TARGET, close, distance, solved, toy
from jax.experimental import sparse
from jax.experimental.ode import odeint

import jaxadmm
from jaxadmm import prox

TIMES, TRUTH = np.linspace(0, 2, 5), np.array([2.0, 0.7])


@jax.custom_vjp
def reverse_only(x, target):
    return distance(x, target)


reverse_only.defvjp(
    lambda x, t: (reverse_only(x, t), (x, t)),
    lambda kept, g: (2 * g * (kept[0] - kept[1]), 2 * g * (kept[1] - kept[0])),
)


@jax.custom_vjp
def on_the_host(x, target):
    return jax.pure_callback(lambda x, t: np.sum(np.subtract(x, t) ** 2), x[0], x, target)


def _host_gradient(kept, g):
    slope = jax.pure_callback(lambda x, t: 2 * np.subtract(x, t), kept[0], *kept)
    return g * slope, -g * slope


on_the_host.defvjp(lambda x, t: (on_the_host(x, t), (x, t)), _host_gradient)


@pytest.mark.parametrize("method", [jaxadmm.Auto(), jaxadmm.AdaptADMM()], ids=["auto", "adapt"])
@pytest.mark.parametrize("f", [reverse_only, on_the_host])
def test_only_a_reverse_rule(f, method):
    solved(toy(f=f, method=method))


def test_differentiating_through_a_reverse_rule():
    def outputs(target):
        solution = toy(target, f=reverse_only)
        return solution.x, solution.objective

    dx, dvalue = jax.jacrev(outputs)(TARGET)
    close(dx, FACE)
    close(dvalue, 2 * (TARGET - ANSWER))


def test_differentiating_through_a_callback_says_why_not():
    with pytest.raises(TypeError, match="derivative of f's gradient"):
        jax.grad(lambda target: toy(target, f=on_the_host).x[0])(TARGET)


def by_odeint(p):
    return odeint(lambda y, t, rate: -rate * y, p[0], TIMES, p[1], rtol=1e-11, atol=1e-11)


def by_diffrax(p):
    term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    options = {"args": p[1], "saveat": saved, "max_steps": 64}
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 0.125, p[0], **options).ys


def fit(simulate, observed):
    def misfit(p):
        return distance(simulate(p), observed)

    return jaxadmm.solve(misfit, [1.0, 1.0], h=prox.Box(0.1, 5), tol=1e-6)


def test_fitting_a_simulator():
    solved(fit(by_diffrax, TRUTH[0] * (1 - 0.125 * TRUTH[1]) ** (TIMES / 0.125)), TRUTH, 1e-5)


def test_differentiating_a_fit_by_odeint():
    decay = np.exp(-TRUTH[1] * TIMES)
    rate, found = jax.value_and_grad(lambda seen: fit(by_odeint, seen).x[1])(TRUTH[0] * decay)
    close(rate, TRUTH[1], 1e-5)
    close(found, np.linalg.pinv(np.c_[decay, -TRUTH[0] * TIMES * decay])[1], 1e-4)


def test_keys_in_rows_and_terms():
    def run(key):
        def ones(x):
            return jnp.sign(jax.random.uniform(key, x.shape) + 1)

        h = prox.Projection(lambda x: jnp.clip(x, 0, ones(x)))
        return toy(A=lambda x: ones(x) @ x, h=h)

    solved(run(jax.random.key(0)))
    close(jax.vmap(run)(jax.random.split(jax.random.key(0), 2)).x, [ANSWER] * 2)


@pytest.mark.parametrize("form", [sparse.BCSR, sparse.BCOO])
def test_a_sparse_quadratic(form):
    solved(toy(f=jaxadmm.Quadratic(form.fromdense(2 * np.eye(3)), -2 * TARGET), args=()))


@pytest.mark.parametrize("padding", [(0, 3), (1, 2), (1, 3), (0, 99), (0, -4)])
def test_padding_that_is_out_of_range_in_one_index(padding):
    A = sparse.BCOO(
        (np.array([1.0, 1, 1, 50]), np.array([[0, 0], [0, 1], [0, -1], padding])), shape=(1, 3)
    )
    close(A.todense(), np.ones((1, 3)))
    solved(toy(A=A))
    entries = np.array([[0, 0], [1, 1], [2, 2], np.add(padding, (2, 0))])
    P = sparse.BCOO((np.array([2.0, 2, 2, 50]), entries), shape=(3, 3))
    solved(toy(f=jaxadmm.Quadratic(P, -2 * TARGET), args=()))


@pytest.mark.parametrize(
    ("f", "table"),
    [
        (distance, pandas.Series(TARGET)),
        (lambda x, frame: distance(x[:, None], frame), pandas.DataFrame({"t": TARGET})),
        (lambda x, frame: distance(x, frame["t"].to_numpy()), pandas.DataFrame({"t": TARGET})),
    ],
    ids=["series", "frame", "columns"],
)
def test_pandas(f, table):
    solved(toy(table, f=f))


def test_pandas_that_cannot_be_used_is_named():
    with pytest.raises(TypeError, match=r"args holds a DataFrame.*to_numpy"):
        toy(pandas.DataFrame({"t": TARGET}), f=lambda x, frame: distance(x, frame["t"]))


def test_none_is_no_bound():
    target = np.array([2.0, 2, -2])
    solved(
        toy(target, h=prox.Box([0, 0, None], [1, None, 1]), A=None, b=None),
        [1.0, 2, -2] * np.ones(3),
    )
    close(prox.L1Box(0.0, None, 1).prox(target), [1, 1, -2])


def test_scipy_without_a_limit():
    options = {"method": jaxadmm.scipy_method, "options": {"maxiter": None}}
    close(scipy.optimize.minimize(distance, np.zeros(3), (TARGET,), **options).x, TARGET)
