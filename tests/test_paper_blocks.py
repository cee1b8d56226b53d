"""Blocks of any shape, structured objectives, and a user's own block solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ANSWER, TARGET, close, solved, toy

import jaxadmm
from jaxadmm import Status, prox
from problems import Row, generate


@pytest.mark.parametrize(("blocks", "count"), [("copy", 4), ("leaf", 3), ("all", 1)])
def test_blocks_of_different_shapes(blocks, count):
    rng = np.random.default_rng(0)
    root, r, A = rng.standard_normal((12, 9)), rng.standard_normal(9), rng.standard_normal((2, 9))
    P = root.T @ root
    expected = np.linalg.solve(np.block([[P, A.T], [A, np.zeros((2, 2))]]), np.r_[-r, 1, 1])
    x0 = {"a": np.zeros((2, 3)), "b": np.zeros(2), "c": 0.0}

    def f(x):
        flat = jnp.r_[x["a"].ravel(), x["b"], x["c"]]
        return flat @ (P @ flat / 2 + r)

    h = {"a": prox.L1Ball(100.0), "b": None, "c": prox.Box(-50, 50)}
    solution = jaxadmm.solve(f, x0, h=h, A=A, b=1, method=jaxadmm.AdaptADMM(blocks=blocks))
    solved(solution, {"a": expected[:6].reshape(2, 3), "b": expected[6:8], "c": expected[8]})
    close(solution.multipliers, expected[9:])
    assert solution.stats.stepsizes.shape == (count,)


@pytest.mark.parametrize("row", [Row("cauchy", 5.0, 3, 4, 2), Row("qpbc", 1.0, 6, 1, 2)], ids=str)
def test_structure_changes_no_iterate(row):
    instance = generate(jax.random.key(0), row)
    method = jaxadmm.AdaptADMM(block_solver=jaxadmm.AdapFista())
    plain, structured = (
        instance.solve(structured=s, method=method, max_iter=4) for s in (False, True)
    )
    close(structured.x, plain.x)


def test_the_program_does_not_grow_with_the_blocks():
    def lines(count):
        instance = generate(jax.random.key(0), Row("cauchy", 1.0, count, 3, 2))
        return str(jax.make_jaxpr(lambda i: i.solve(method=jaxadmm.AdaptADMM()))(instance)).count(
            "="
        )

    assert lines(1000) <= 1.05 * lines(10)


def test_a_closed_form_block_solver():
    def exact(block):
        bend = jax.hessian(block.smooth)(block.center)[0, 0]
        z = block.prox(block.center - block.grad(block.center) / bend, 1 / bend)
        return z, jnp.zeros_like(z), 0.0

    method = jaxadmm.AdaptADMM(block_solver=exact)
    solved(toy(TARGET[:, None], np.zeros((3, 1)), method=method), ANSWER[:, None])


def test_a_block_solver_that_lies_earns_no_success():
    method = jaxadmm.AdaptADMM(
        block_solver=lambda block: (block.center, block.grad(block.center), 0.0)
    )
    assert not toy(x0=[0.0, 0.0, 1.0], method=method, max_iter=50).success


def test_a_fixed_penalty_succeeds_only_if_it_is_large_enough():
    def run(penalty):
        tol = jaxadmm.AbsoluteTolerance(1e-4, 1e-4)
        return toy(method=jaxadmm.FPADMM(0.0, penalty), tol=tol)

    solved(run(1e4), tolerance=1e-3)
    assert run(1e-6).status == Status.STALLED
