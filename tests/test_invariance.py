"""Far bounds, rows and starts, and other units, change no verdict. All of `Auto` runs here."""

import functools

import disguised
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxadmm

ACCURACY = {np.float32: 1e-2, np.float64: 1e-6}
COUNT = 100  # programs for each disguise


def programs(form, disguise, dtype, count=COUNT):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        yield disguised.disguised(disguised.plain(rng, form == "box"), disguise, rng, dtype)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [
        ("box", np.float64), ("box", np.float32), ("curved", np.float64), ("curved", np.float32),
        ("l1", np.float32), ("l2", np.float64),
    ],
)  # fmt: skip
def test_no_success_is_false_and_nearly_all_are_solved(form, dtype):
    solve, solved = jax.jit(functools.partial(disguised.solve, form=form, max_iter=400)), []
    with jax.enable_x64(dtype is np.float64):
        for disguise in disguised.DISGUISES:
            for p in programs(form, disguise, dtype):
                solution = solve(p)
                solved.append(bool(solution.success))
                assert solution.status not in (jaxadmm.Status.INFEASIBLE, jaxadmm.Status.UNBOUNDED)
                if solution.success:
                    close(solution.x / p.units, p.y, ACCURACY[dtype])
    assert np.mean(solved) >= 0.97


@pytest.mark.parametrize(("form", "dtype"), [("box", np.float32), ("curved", np.float64)])
def test_certify_gives_one_verdict_in_every_disguise(form, dtype):
    certify = jax.jit(functools.partial(disguised.certify, form=form))
    with jax.enable_x64(dtype is np.float64):
        for disguise in disguised.DISGUISES:
            for seed, p in enumerate(programs(form, disguise, dtype, COUNT // 2)):
                assert certify(p, y=p.y, prices=p.prices), (disguise, seed)
                off = np.eye(disguised.SIZE, dtype=dtype)[seed % disguised.SIZE]
                for move in (off / 8, -off, 1e4 * off):
                    assert not certify(p, y=p.y + move, prices=p.prices), (disguise, seed)


def test_a_derivative_is_right_in_every_disguise():
    @jax.jit
    def slopes(p):
        def answer(shift):
            moved = p._replace(r=p.r + shift, b=p.b + p.A @ shift, limits=p.limits + p.G @ shift)
            return disguised.solve(moved, "box", max_iter=400).x / p.units

        return jax.jacfwd(answer)(jnp.zeros_like(p.y))

    found = []
    for disguise in disguised.DISGUISES:
        for p in programs("box", disguise, np.float64, COUNT // 2):
            kept = (p.prices != 0) | (np.arange(len(p.prices)) < disguised.EQUALITIES)
            rows = np.r_[p.A, p.G][kept & np.r_[p.A, p.G].any(axis=1)]
            held = np.eye(disguised.SIZE)[(p.lower == p.y) | (p.upper == p.y)]
            active = np.r_[rows, held]
            matrix = np.block([[p.P, active.T], [active, np.zeros((len(active),) * 2)]])
            right = np.linalg.solve(matrix, np.r_[-np.eye(disguised.SIZE), rows, 0 * held])
            found.append(np.isfinite(given := slopes(p)).all())
            if found[-1]:
                close(given, right[: disguised.SIZE], 1e-4)
    assert np.mean(found) >= 0.97
