import dataclasses
import pickle

import jax
import numpy as np
import pytest
from helpers import ANSWER, ROOT, TARGET, FirstOrder, close, distance, solved, toy

import jaxadmm
from jaxadmm import prox
from problems import generate, rows

ON_THE_SPHERE = {"g": lambda x, _: x @ x - 1, "g_ub": lambda x, _: {"cap": x[0] - 0.6}}


def work(solution):
    return int(solution.stats.gradient_evaluations + solution.stats.newton_steps)


@pytest.mark.parametrize("family", ["qpbc", "dqp"])
def test_a_slight_change_takes_a_fifth_of_the_steps(family):
    cold_steps = warm_steps = 0
    for seed in range(4):
        instance = generate(jax.random.key(seed), rows(family)[0])
        P, r = instance.args
        changed = dataclasses.replace(instance, args=(P, 1.001 * r), b=1.001 * instance.b)
        cold, warm = (
            changed.solve(tol=1e-8),
            changed.solve(tol=1e-8, warm_start=instance.solve(tol=1e-8)),
        )
        assert cold.success & warm.success
        cold_steps, warm_steps = cold_steps + work(cold), warm_steps + work(warm)
    assert warm_steps <= cold_steps / 5


@pytest.mark.parametrize("method", [jaxadmm.Auto(), jaxadmm.AdaptADMM()], ids=["auto", "adapt"])
def test_resuming(method):
    solution = toy(method=method, max_iter=3)
    assert solution.status == jaxadmm.Status.MAX_ITER
    for _ in range(100):
        stored = pickle.loads(pickle.dumps(solution))
        solution = toy(method=method, max_iter=3, warm_start=stored)
        if solution.success:
            break
    solved(solution)
    close(solution.multipliers, 0.4)
    solved(toy(method=method, warm_start=toy(b=np.nan, method=method)))
    solved(toy(method=method, warm_start=toy(b=5.0, method=method)))
    with pytest.raises(ValueError, match="warm_start"):
        toy(A=np.ones((2, 3)), warm_start=solution)


@pytest.mark.parametrize("name", ["auto", "cut short", "adapt"])
def test_a_solution_pickled_in_format_1(name):
    stored = pickle.loads((ROOT / "tests" / "data" / "solutions_v1.pickle").read_bytes())[name]
    assert stored.multipliers_g is stored.multipliers_g_ub is stored.z is None
    assert stored.success == (name != "cut short")
    assert jaxadmm.Status(int(stored.status)).name in repr(stored)
    assert stored.history.iteration.max() == stored.stats.iterations
    close(stored.objective, distance(stored.x, TARGET))
    method = jaxadmm.AdaptADMM() if name == "adapt" else jaxadmm.Auto()
    resumed = toy(method=method, warm_start=stored)
    solved(resumed)
    if stored.success:
        assert resumed.stats.iterations <= 2


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["solved", "cut short"])
def test_a_solution_pickled_with_nonlinear_rows(name, version):
    path = ROOT / "tests" / "data" / f"solutions_v{version}.pickle"
    stored = pickle.loads(path.read_bytes())[name]
    assert stored.success == (name == "solved")
    if version == 3 and not stored.success:
        assert "max_steps" in stored.message
    else:
        assert stored.message == jaxadmm.Status(int(stored.status)).message
    assert jax.tree.map(np.shape, (stored.multipliers_g, stored.multipliers_g_ub)) == (
        (),
        {"cap": ()},
    )
    resumed = toy(A=None, b=None, warm_start=stored, **ON_THE_SPHERE)
    solved(resumed, np.array([0.6, 0.8, 0]))
    if stored.success:
        close(resumed.multipliers_g_ub["cap"], stored.multipliers_g_ub["cap"])


@pytest.mark.parametrize("name", ["solutions_v1", "solutions_v2", "solutions_v3"])
def test_an_old_pickle_can_be_the_first_carry_of_a_loop(name):
    stored = next(
        iter(pickle.loads((ROOT / "tests" / "data" / f"{name}.pickle").read_bytes()).values())
    )
    rows = {} if name == "solutions_v1" else {"A": None, "b": None, **ON_THE_SPHERE}
    length = 0 if stored.history is None else len(stored.history.iteration)

    def step(last, _):
        return toy(warm_start=last, history=length, **rows), None

    last = jax.eval_shape(lambda: jax.lax.scan(step, stored, length=2)[0])
    assert jax.tree.map(np.shape, last).x == (3,)


def nearest(target, radius=1.0, gain=1.0, x0=(1.0, 1, 1), **options):
    """On a sphere, within a box."""
    rows = {"g": lambda x: x @ x - radius**2, "h": prox.Box(0, np.inf)}
    return jaxadmm.solve(lambda x: gain * distance(x, target), x0, **rows, **options)


@pytest.mark.parametrize("tight", [False, True])
def test_after_any_change_or_failure_it_ends_as_a_cold_start_does(tight):
    rng, run = np.random.default_rng(0), nearest
    if tight:

        def run(target, radius=1.0, gain=1.0, **options):
            data = {"h": prox.NonNegative(), "b": radius, "args": ()}
            return toy(f=lambda x: gain * distance(x, target), **data, **options)

    sources = [
        run(TARGET),
        run(1e6 * TARGET, radius=1e6),
        run(1e-6 * TARGET, radius=1e-6),
        run(TARGET, gain=1e9),
        run(TARGET, gain=1e-9),
        run(-TARGET),
        run(TARGET * np.nan),
        run(TARGET, radius=-1.0 if tight else np.nan),
        run(TARGET, max_iter=1, tol=1e-30),
        run(TARGET, tol=1e-30),
    ]
    sources.append(dataclasses.replace(sources[0], x=np.full(3, 1e100)))
    sources.append(dataclasses.replace(sources[0], x=np.full(3, np.nan)))
    for source in sources:
        target = np.abs(rng.standard_normal(3)) * rng.permutation([1, 1, -1])
        cold, warm = run(target), run(target, warm_start=source)
        solved(warm, np.asarray(cold.x))
        assert work(warm) <= 4 * work(cold)
    failure = {"radius": -1.0 if tight else np.nan}
    assert run(TARGET, **failure, warm_start=sources[0]).status == run(TARGET, **failure).status


def test_a_users_own_point_and_multipliers_are_the_start():
    cold, other = nearest(TARGET), nearest(-TARGET, max_iter=1, tol=1e-30)
    own = {"x": np.asarray(cold.x) + 1e-3, "multipliers_g": float(cold.multipliers_g)}
    for start in (own, dataclasses.replace(other, **own)):
        warm = nearest(TARGET, warm_start=start)
        solved(warm, np.asarray(cold.x))
        assert warm.stats.newton_steps <= 4 < cold.stats.newton_steps


@pytest.mark.parametrize(
    "start",
    [np.ones(3), {"x": np.ones(3)}, {"x": np.ones(3), "prices": 1}, {"x": [1, 2], "multipliers": 1},
     {"x": np.ones(3), "multipliers": [1, 2]}, {"x": "abc", "multipliers": 1}],
    ids=str,
)  # fmt: skip
def test_a_bad_start_is_named(start):
    with pytest.raises((TypeError, ValueError), match="warm_start"):
        toy(warm_start=start)


def test_lanes_begin_again_on_their_own():
    good, bad = toy(), toy(b=5.0)
    far = dataclasses.replace(good, multipliers=np.array([1e9]))
    starts = jax.tree.map(lambda *leaves: np.stack(leaves), good, bad, far)
    method = FirstOrder(batching="lockstep")
    solutions = jax.vmap(lambda start: toy(warm_start=start, method=method))(starts)
    assert solutions.success.all()
    close(solutions.x, [ANSWER] * 3)
