"""Large split problems, with `terms` and by hand, against Clarabel and planted answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxadmm
from benchmarks.split import conic
from jaxadmm import prox
from problems import split

SIDE = 20  # with its slopes, just large enough for splitting steps


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def x_of(solution):
    return jax.tree.leaves(solution.x)[0]


@pytest.mark.parametrize("by_hand", [False, True])
def test_denoising_in_any_units_and_on_a_black_ground(by_hand):
    @jax.jit
    def run(noisy, unit, tol):
        problem = split.Split(
            f=lambda x: jnp.sum((x - unit * noisy) ** 2) / 2,
            h=prox.Box(0, unit),
            phi=prox.GroupL2(0.1 * unit),
            K=split.slopes,
            x0=0 * noisy,
        )
        solution = problem.solve(by_hand, tol=tol)
        return solution, problem.objective(x_of(solution)) / unit**2

    for seed, (unit, shade) in enumerate([(1.0, 0), (255.0, 0), (1e-3, 0), (1.0, 0.25)]):
        noisy = split.denoising(SIDE, seed).data - shade
        expected = conic.by_clarabel(conic.denoising(noisy)).objective
        solution, value = run(noisy, unit, 1e-4)
        assert solution.success
        close(value, expected, 2e-5)
        solution, value = run(noisy, unit, 1e-2)
        assert solution.success and solution.stats.gradient_evaluations < 600
        assert solution.stats.newton_steps == 0
        close(value, expected, 1e-3)


@pytest.mark.parametrize("by_hand", [False, True])
def test_robust_pca_recovers_the_planted_matrix(by_hand):
    build = split.robust_pca(40).split
    run = jax.jit(lambda matrix: build(matrix).solve(by_hand))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        clean = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 40))
        solution = run(clean + 8 * (rng.uniform(size=clean.shape) < 0.03))
        assert solution.success and solution.stats.gradient_evaluations < 2000
        assert np.abs(x_of(solution) - clean).max() < 1e-2


def test_a_flat_image_is_filled_in_without_any_f():
    """Its multipliers vanish where it is flat, and its rows' terms where it is black."""
    image = np.zeros((SIDE, SIDE))
    image[:, SIDE // 2 :] = 0.7
    known = np.random.default_rng(0).uniform(size=image.shape) < 0.3
    known[:, SIDE // 2 - 1 : SIDE // 2 + 1] = True
    bounds = np.where(known, image, -1), np.where(known, image, 1)
    solution = split.inpainting(SIDE).split(bounds).solve()
    assert solution.success and np.abs(solution.x - image).max() < 1e-3


def test_a_steep_or_nonconvex_f_is_certified_under_vmap_and_keeps_its_budget():
    counts = np.random.default_rng(0).poisson(30 * split.denoising(SIDE).data.clip(0.1))
    given = {"h": prox.Box(1e-3, None), "terms": prox.GroupL2(0.1).of(split.slopes)}

    def f(x, share):
        return jnp.sum(
            share * (x - counts * jnp.log(x)) + (1 - share) * jnp.log1p((x - counts) ** 2)
        )

    def solve(share, steps):
        method = jaxadmm.Auto(batching="lockstep")
        x0 = jnp.ones(counts.shape)
        return jaxadmm.solve(lambda x: f(x, share), x0, max_steps=steps, method=method, **given)

    shares = np.array([1.0, 0.0, 0.5])
    batch = jax.jit(jax.vmap(solve))(shares, np.array([50_000, 50_000, 13]))
    assert batch.success.tolist() == [True, True, False]
    assert batch.stats.gradient_evaluations[2] < 13 + 80  # beside two measurements
    for x, y, z, share in zip(batch.x[:2], batch.multipliers_terms, batch.z, shares, strict=False):
        force = jax.grad(f)(x, share) + jax.vjp(split.slopes, x)[1](y)[0]
        assert np.abs(np.where(x > 1e-3, force, np.minimum(force, 0))).max() < 2e-3
        assert np.abs(split.slopes(x) - z).max() < 1e-2
        assert np.abs(given["terms"].term.prox(z + y) - z).max() < 1e-4


def test_a_large_image_never_calls_the_host():
    family = split.denoising(256)
    traced = jax.jit(lambda noisy: family.split(noisy).solve()).trace(family.data)
    assert "callback" not in traced.lower().as_text()


def test_a_black_row_is_excused_only_a_hundredth_of_tol():
    """The first row's terms all vanish at the solution, and here it is violated by `error`."""
    noisy = np.array([-0.1, -0.1, 1])

    def passes(error):
        return jaxadmm.certify(
            lambda pair: jnp.sum((pair[0] - noisy) ** 2) / 2,
            (np.array([0, 0, 0.9]), np.array([error, 0.9])),
            np.array([0.1, 0.1]),
            h=(prox.NonNegative(), prox.L1(0.1)),
            A=lambda pair: jnp.diff(pair[0]) - pair[1],
            b=0,
        ).success

    assert passes(0) and passes(1e-7) and not passes(1e-5)
