"""The linear solve behind derivatives, against NumPy's pseudoinverse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FirstOrder, close

import jaxadmm
from jaxadmm._transforms.derivative import least_squares
from jaxadmm._tuning import Derivative, LeastSquares


def by_inverse(matvec, side, witness):
    def factorise(shift):
        basis = jnp.eye(side.size)
        inverse = jnp.linalg.inv(jax.vmap(matvec)(basis) + jnp.maximum(shift, 1e-9) * basis)
        return lambda side: (inverse @ side, jnp.bool_(True))

    return least_squares.by_factors(matvec, factorise, side, witness, coarse=True)


@functools.partial(jax.jit, static_argnums=0)
def solve(method, matrix, side, pushed):
    witness = least_squares.Witness(pushed, strict=jnp.ones(side.size, bool))
    return method(lambda v: matrix @ v, side, witness)


def planted(size, nullity, smallest):
    """A matrix, a side, its solution of least norm, and a vector in the range."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0][:, nullity:]
    values = rng.choice([-1, 1], size - nullity) * np.geomspace(smallest, 1, size - nullity)
    side = rng.standard_normal(size)
    return basis * values @ basis.T, side, basis @ (side @ basis / values), basis.sum(1)


@pytest.mark.parametrize("size", [30, 610])
@pytest.mark.parametrize("nullity", [0, 7])
@pytest.mark.parametrize("smallest", [0.1, 1e-4, 1e-7])
def test_a_factor_or_else_the_rescue_gives_the_pseudoinverse(size, nullity, smallest):
    matrix, side, expected, pushed = planted(size, nullity, smallest)
    found, solved = solve(by_inverse, matrix, side, pushed)
    if not solved:
        found, solved = solve(least_squares.by_eigenvalues, matrix, side, pushed)
    assert solved and np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "method", [by_inverse, least_squares.by_minres, least_squares.by_eigenvalues]
)
@pytest.mark.parametrize("nullity", [0, 7])
@pytest.mark.parametrize("smallest", [0.1, 1e-3, 1e-7, 1e-14])
def test_each_method_is_right_or_declines(method, nullity, smallest):
    matrix, side, expected, pushed = planted(30, nullity, smallest)
    found, solved = solve(method, matrix, side, pushed)
    assert solved or smallest < (1e-7 if method is least_squares.by_eigenvalues else 0.1)
    assert solved or nullity or smallest < 1e-3
    assert not solved or np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)
    assert not (nullity and solve(method, matrix, side, side)[1])  # the data push x off the range


def test_a_saddle_too_large_for_eigenvalues_has_the_right_derivative_or_none(monkeypatch):
    monkeypatch.setattr(LeastSquares, "MINRES_STEPS", 2000)  # so that it gives up sooner
    size = Derivative.MOST_DECOMPOSED + 100
    signs, (target, change) = np.resize([1, -1], size), np.cos(np.arange(2 * size)).reshape(2, -1)

    @jax.jit
    def slopes(values):
        def point(target):
            def f(x):  # no scale for the variables evens out this Hessian's eigenvalues
                modes = jax.scipy.fft.dct(x - target, norm="ortho")
                return signs * values @ modes**2

            loose = jaxadmm.AbsoluteTolerance(1e-6, 1e-6)
            start = jax.lax.stop_gradient(target)
            found = jaxadmm.solve(f, start, method=jaxadmm.AdaptADMM(blocks="all"), tol=loose)
            return found.x, found.success

        return jax.jvp(point, (target,), (change,), has_aux=True)[1:]

    found, success = slopes(np.geomspace(0.05, 1, size))
    assert success
    close(found, change)
    found, success = slopes(np.geomspace(1e-12, 1, size))
    assert success and np.isnan(found).all()


@pytest.mark.parametrize(("size", "rank"), [(12, 3), (140, 3), (140, 140)])
def test_fits_of_any_rank(size, rank):
    """The larger ones iterate first, which only low rank lets finish."""
    rng = np.random.default_rng(0)
    M = rng.standard_normal((rank, size)) * np.geomspace(1e-2, 1, rank)[:, None]
    A, weights = rng.standard_normal((2, size)), rng.standard_normal(rank)

    def fitted(data):
        def f(x):
            return jnp.sum((M @ x - data) ** 2)

        return weights @ M @ jaxadmm.solve(f, np.zeros(size), A=A, b=0).x

    face = M - M @ np.linalg.pinv(A) @ A
    found = jax.jit(jax.grad(fitted))(rng.standard_normal(rank))
    close(found, weights @ face @ np.linalg.pinv(face, rcond=1e-10))


def test_a_saddle_has_a_derivative_too():
    def point(t):
        def f(x):
            return (x[0] - t) ** 2 - (x[1] - 2 * t) ** 2

        return jaxadmm.solve(f, np.array([0.0, 2]), method=jaxadmm.AdaptADMM()).x

    close(jax.jacfwd(point)(1.0), [1, 2])


def test_a_batch_pays_for_the_rescue_only_when_it_is_needed():
    def first(target):
        return jaxadmm.solve(
            lambda x: jnp.sum((x - target) ** 2), np.zeros(3), method=FirstOrder()
        ).x[0]

    text = jax.jit(jax.vmap(jax.grad(first))).lower(np.ones((4, 3))).compile().as_text()
    assert "syevd" in text
    assert "syevd" not in text[text.index("ENTRY") :]  # the part that always runs


@pytest.mark.parametrize(("dtype", "softest"), [(np.float32, 3e-6), (np.float64, 1e-13)])
def test_a_soft_direction_is_not_taken_for_a_flat_one(dtype, softest):
    """The data push it only as hard as it resists, so x follows them there too."""

    @jax.jit
    def slopes(P, target, weights):
        def loss(target):
            def f(x):
                return (x - target) @ P @ (x - target)

            return weights @ jaxadmm.solve(f, jax.lax.stop_gradient(target), method=FirstOrder()).x

        return jax.grad(loss)(target)

    rng, finite = np.random.default_rng(0), 0
    for soft in np.geomspace(softest, 1e-2, 20):
        basis = np.linalg.qr(rng.standard_normal((6, 6)))[0]
        P, (target, weights) = basis * [1, 1, 0.5, 0.3, 1, soft] @ basis.T, rng.normal(size=(2, 6))
        found = slopes(*(v.astype(dtype) for v in (P, target, weights)))
        if np.isfinite(found).all():
            finite += 1
            close(found, weights, 2e-2)
    assert finite >= 13
