"""A solve among JAX's other tools: meshes, scans, debugging, and LAPACK's ways to hang."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FACE, TARGET, close, distance, on_simplex, output_of, solved, start_python, toy
from jax.experimental import sparse

import jaxadmm
from jaxadmm import Status, prox
from jaxadmm._core import loop
from jaxadmm._front.constraints import Constraints
from jaxadmm._task import Options, read_task
from jaxadmm._transforms import deadline, host

TARGETS = TARGET + 0.1 * np.random.default_rng(0).uniform(-1, 1, (4, 3))
ANSWERS = list(map(on_simplex, TARGETS))


def spread(function):
    mesh = jax.sharding.Mesh(jax.devices(), "i")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("f", {"f": lambda x, t: jax.lax.psum(distance(x, t), "i")}),
        ("f", {"f": lambda x, t: distance(jax.lax.all_gather(x, "i"), t)}),
        ("A", {"A": lambda x: jax.lax.psum(x.sum(), "i")}),
        ("h", {"h": prox.Projection(lambda x: x - jax.lax.pmean(x, "i"))}),
    ],
)
def test_collectives_are_refused(name, change):
    for mapped in (
        spread(lambda t: toy(t[0], **change).x),
        jax.vmap(lambda t: toy(t, **change), axis_name="i"),
    ):
        with pytest.raises(TypeError, match=f"{name} calls .* along a mapped axis"):
            mapped(TARGETS[:2])


@pytest.mark.parametrize("current", [False, True], ids=["placed", "set_mesh"])
def test_vmap_over_an_explicit_mesh(current):
    def total(targets):
        x = jax.vmap(lambda t: toy(t, h=prox.Simplex() if current else prox.Box(0, 1)).x)(targets)
        return x[:, 0].sum(), x

    mesh = jax.make_mesh((2,), ("i",))
    targets = jax.device_put(TARGETS, jax.NamedSharding(mesh, jax.P("i")))
    with jax.set_mesh(mesh if current else None):
        gradients, x = jax.jit(jax.grad(total, has_aux=True))(targets)
    close(x, ANSWERS)
    close(gradients, [FACE[0]] * 4)
    assert x.sharding.spec[0] == "i"


def test_inside_set_mesh():
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        solved(toy())
        close(jaxadmm.batch(toy, TARGETS, progress=False).x, ANSWERS)


@pytest.mark.parametrize("form", [sparse.BCOO, sparse.BCSR])
def test_batch_over_sparse_matrices_and_keys(form):
    gains, keys = np.arange(1.0, 5), jax.random.split(jax.random.key(0), 4)
    matrices = form.fromdense(gains[:, None, None] * np.ones((1, 3)), n_batch=1)

    def run(A, gain, key):
        return toy(
            f=lambda x: distance(x, TARGET + jax.random.normal(key)), args=(), A=A, b=gain
        ), key

    solutions, returned = jaxadmm.batch(run, matrices, gains, keys, progress=False)
    close(solutions.x, [on_simplex(TARGET)] * 4)
    assert (returned == keys).all()


@pytest.mark.parametrize(
    ("outer", "h"),
    [(jax.jacfwd, prox.Box(1e-9, 1)), (jax.jacrev, prox.Simplex())],
    ids=["fwd", "rev"],
)
def test_a_hessian_inside_scan(outer, h):
    def total(step, p):
        return jax.lax.scan(lambda c, gain: (c + step(gain * p), None), 0.0, np.array([1.0, 2]))[0]

    def solve(p):
        s = toy(p, np.ones(3) / 3, lambda x, p: -p @ jnp.log(x), h=h, tol=1e-11)
        return s.x[0] + s.objective

    def exact(p):
        return p[0] / p.sum() - p @ jnp.log(p / p.sum())

    p = np.array([1.0, 2, 0.5])
    close(outer(jax.grad(total, 1), 1)(solve, p), jax.hessian(total, 1)(exact, p))


def test_a_hessian_at_repeated_eigenvalues():
    weights, change = np.random.default_rng(0).standard_normal((2, 3, 3))

    def loss(t):
        target = np.diag([1.0, 1, -1]) + t[0] * change + t[1] * weights
        return jnp.vdot(
            weights, jaxadmm.solve(distance, np.eye(3), h=prox.PSDCone(), args=(target,)).x
        )

    def exact(t):
        target = np.diag([1.0, 1, -1]) + t[0] * change + t[1] * weights
        values, basis = np.linalg.eigh(target + target.T)
        return np.vdot(weights, basis * np.maximum(values / 2, 0) @ basis.T)

    steps = 1e-4 * np.eye(2)
    expected = [
        [exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b) for a in steps] for b in steps
    ]
    close(jax.hessian(loss)(np.zeros(2)), np.array(expected) / 4e-8, 1e-5)


def test_a_large_gradient_in_float32_inside_shard_map():
    weights = np.geomspace(1e-3, 1, 700, dtype=np.float32)

    def total(target):
        return jaxadmm.solve(lambda x: weights @ (x - target) ** 2, 0 * target).x.sum()

    target = np.random.default_rng(0).standard_normal(1400).astype(np.float32)
    close(spread(jax.grad(total))(target), 1, 1e-3)


def test_debug_nans_finds_the_users_own():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        toy(f=lambda x, t: jnp.sqrt(t - 9) @ x)


@pytest.mark.parametrize("term", [prox.NuclearNorm(), prox.NuclearBall(), prox.PSDCone()], ids=str)
def test_a_matrix_term_from_infinity(term):
    start = np.where(np.eye(3), np.inf, 1)
    assert np.isnan(term.prox(start)).all()
    assert jaxadmm.solve(distance, start, h=term, args=(np.eye(3),)).status == Status.NONFINITE


def test_copies_of_a_matrix_term_do_not_deadlock():
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxadmm
jax.config.update("jax_num_cpu_devices", 2)
def project(x):
    values, basis = jnp.linalg.eigh(x)
    return basis * jnp.maximum(values, 0) @ basis.T
h = [jaxadmm.prox.PSDCone(), jaxadmm.prox.NuclearNorm(), jaxadmm.prox.Projection(project, ndim=2)]
points = np.random.default_rng(0).standard_normal((64, 16, 40, 40))
found = jaxadmm.batch(lambda x: [term.prox(x) for term in h], points, chunk_size=4)
print(np.isfinite(found).all())
"""
    assert output_of(start_python("-c", code, PJRT_NPROC="2")).strip() == "True"


def clock_with_ticks_of(seconds):
    return types.SimpleNamespace(time=itertools.count(step=seconds).__next__)


def test_a_round_is_as_long_as_its_own_problem_allows(monkeypatch):
    """Ctrl-C works between rounds, so their length must not be learnt from another problem."""
    budgets, advance = [], loop.advance

    def watched(task, rows, pace, state):
        budgets.append(int(pace.steps))
        return advance(task, rows, pace, state)

    toy(tol=1e-20)
    monkeypatch.setattr(loop, "advance", watched)
    monkeypatch.setattr(deadline, "time", clock_with_ticks_of(5))
    toy(tol=1e-20)  # on a clock by which each round takes five seconds
    assert len(budgets) > 5
    assert max(budgets) <= 20


def test_optimised_code_takes_over_at_the_same_step_on_any_clock(monkeypatch):
    def handover(seconds):
        starts, advance = [], loop.advance

        def watched(task, rows, pace, state):
            if pace.until is None:
                starts.append(int(state.stats.gradient_evaluations))
            return advance(task, rows, pace, state)

        with monkeypatch.context() as patch:
            patch.setattr(deadline, "time", clock_with_ticks_of(seconds))
            patch.setattr(host, "_brief_steps", lambda problem: 150)
            patch.setattr(loop, "advance", watched)
            toy(tol=1e-20)
        return starts[0]

    assert 150 <= handover(5) == handover(1e-6) < 200


def test_only_cheap_steps_start_unoptimised():
    def steps(f, size):
        task = read_task(f, np.ones(size), None, Constraints(), (), Options())[0]
        return host._brief_steps(task.problem)

    def looped(x):
        return jax.lax.fori_loop(0, 1000, lambda _, v: jnp.sin(v), x).sum()

    assert steps(lambda x: x @ x, 3) > 1000
    assert steps(lambda x: x @ x, 10_000) == steps(looped, 3) == 0
