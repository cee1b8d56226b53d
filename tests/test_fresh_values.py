"""A call sees today's values, compiles nothing for them, and keeps none of them."""

import dataclasses
import functools
import gc
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, compilations, distance, solved
from jax.experimental.ode import odeint

import jaxadmm
from jaxadmm import prox
from jaxadmm._front.constraints import Constraints
from jaxadmm._task import Options, read_task
from jaxadmm._tracing import caches

VALUES = (0.25, 0.0, 2.0, 0.625)


def solve(f, **options):
    return jaxadmm.solve(f, np.zeros(3, np.float32), h=prox.Box(-9, 9), **options)


class Config:
    target = 0.0


def by_attribute():
    config = types.SimpleNamespace(target=0.0)
    return lambda x: distance(x, config.target), (), functools.partial(setattr, config, "target")


def by_item():
    items = [0.0]
    return lambda x: distance(x, items[0]), (), functools.partial(items.__setitem__, 0)


def behind_partial():
    target = 0.0

    def change(value):
        nonlocal target
        target = value

    return functools.partial(lambda gain, x: gain * distance(x, target), 1), (), change


def by_an_object_in_args():
    config = Config()
    return (
        lambda x, c: distance(x, c.target),
        (config,),
        functools.partial(setattr, config, "target"),
    )


def in_place():
    target = np.zeros(3)
    return lambda x: distance(x, target), (), target.fill


def by_a_rule():
    target = np.zeros(3, np.float32)

    @jax.custom_vjp
    def f(x):
        return distance(x, target)

    f.defvjp(lambda x: (distance(x, target), x), lambda x, g: (2 * g * (x - target),))
    return f, (), target.fill


ROUTES = [by_attribute, by_item, behind_partial, by_an_object_in_args, in_place, by_a_rule]


@pytest.mark.parametrize("route", ROUTES)
def test_new_values_are_seen_and_compile_nothing(route):
    f, args, change = route()
    with jax.enable_x64(False):
        change(1.0)
        solve(f, args=args)
        with compilations() as compiled:
            for value in VALUES:
                change(value)
                solved(solve(f, args=args), value, 1e-4)
    assert not compiled


def test_through_scipy():
    f, args, change = by_an_object_in_args()
    for value in VALUES:
        change(value)
        close(scipy.optimize.minimize(f, np.ones(3), args, method=jaxadmm.scipy_method).x, value)


def test_under_grad():
    f, _, change = by_attribute()
    solve(f)

    def total(value):
        change(value)
        return solve(f).x.sum()

    close(jax.grad(total)(np.float32(0.5)), 3, 1e-4)


def test_a_converted_array_is_not_pinned():
    target = np.full(3, 0.1)

    def f(x):
        return distance(x, target)

    with jax.enable_x64(False):
        jaxadmm.solve(f, np.zeros(3))
        target[:] = 0.7
        close(jnp.zeros(3) + target, 0.7)
    solved(jaxadmm.solve(f, np.zeros(3)), 0.7, 1e-9)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_dead_data_is_freed(wrap):
    def run(seed):
        data = jnp.full(77, seed, np.float32)
        solved(solve(wrap(lambda x: distance(x, data[:3]))), seed, 1e-4)

    for seed in range(1, 6):
        run(seed)
    gc.collect()
    assert not [array for array in jax.live_arrays() if array.shape == (77,)]


def closures(target):
    def by_scan(x):
        return jax.lax.scan(lambda c, v: (c + (v[0] - v[1]) ** 2, None), 0 * x[0], (x, target))[0]

    return {
        "relu": lambda x: distance(x, target) + jax.nn.relu(-x).sum() ** 2,
        "scan": by_scan,
        "root": lambda x: distance(
            jax.lax.custom_root(lambda u: u - x, x, lambda *_: x, lambda _, v: v), target
        ),
        "cond": lambda x: jax.lax.cond(x[0] > 0, distance, lambda u, t: distance(t, u), x, target),
        "jit": jax.jit(lambda x: distance(x, target)),
    }


@pytest.mark.parametrize("name", closures(0))
def test_a_new_closure_with_the_same_program_compiles_nothing(name):
    first, second = np.full((2, 3), [[1], [2]], np.float32)
    solve(closures(first)[name])
    with compilations() as compiled:
        solved(solve(closures(second)[name]), 2, 1e-4)
    assert not compiled


@pytest.mark.parametrize("kind", ["jvp", "vjp", "scan", "callback"])
def test_programs_that_differ_only_deep_inside_are_told_apart(kind):
    def objective(shift):
        if kind == "scan":
            return lambda x: jax.lax.map(lambda v: (v - shift) ** 2, x).sum()

        def slope(x):
            if kind == "callback":
                return jax.pure_callback(lambda v: 2 * (np.asarray(v) - shift), x, x)
            return 2 * (x - shift)

        # The value is the same for every shift. Only the rule says where the minimum is.
        f = (jax.custom_jvp if kind == "jvp" else jax.custom_vjp)(lambda x: 0 * x.sum())
        if kind == "jvp":
            f.defjvp(lambda x, dx: (f(*x), slope(*x) @ dx[0]))
        else:
            f.defvjp(lambda x: (f(x), x), lambda x, g: (g * slope(x),))
        return f

    for shift in (1.0, 2.0):
        found = jaxadmm.certify(objective(shift), np.ones(3, np.float32))
        assert found.success == (shift == 1)


def test_callback_objects_are_told_apart_as_jax_tells_them():
    @dataclasses.dataclass(frozen=True, eq=False)
    class Slope:
        name: str = "equal in all"

        def __call__(self, x):
            return 2 * (np.asarray(x) - self.target)

    def certified(slope):
        f = jax.custom_vjp(lambda x: 0 * x.sum())
        f.defvjp(lambda x: (f(x), x), lambda x, g: (g * jax.pure_callback(slope, x, x),))
        return jaxadmm.certify(f, np.ones(3, np.float32)).success

    def slope(target):
        object.__setattr__(made := Slope(), "target", target)
        return made

    first = slope(1.0)
    assert certified(first) and not certified(slope(2.0))
    object.__setattr__(first, "target", 5.0)
    assert not certified(first)
    assert certified(slope(1.0))


def test_a_lambda_for_odeint_compiles_nothing_again_unless_it_differs():
    def decay(gain):
        def f(x):
            end = odeint(lambda y, t, k: -gain(k) * y, jnp.ones(1), jnp.array([0.0, 1]), x[0])
            return (end[-1, 0] - 0.5) ** 2

        return read_task(f, np.ones(1), None, Constraints(), (), Options())[0].problem

    same, again, other = (jax.tree.structure(decay(gain)) for gain in (jnp.exp, jnp.exp, jnp.sinh))
    assert same == again != other


def test_a_dict_in_args_keeps_its_order_and_may_have_any_keys():
    def f(x, prices):
        return distance(x, jnp.array([*prices["crops"].values(), prices[7]]))

    prices = {"crops": {"wheat": 1.0, "barley": 2.0}, 7: 3.0}
    solved(solve(f, args=(prices,)), np.array([1, 2, 3]), 1e-4)


def test_args_whose_values_are_needed_arrive_untouched():
    def f(x, mask, logarithms, gain):
        near = distance(x[mask], np.exp(logarithms)) + distance(x[~mask], 0)
        return near if gain > 0 else -near

    for logarithms in np.float32([[0, 1], [1, 0]]):
        found = solve(f, args=(np.array([True, False, True]), logarithms, 2.0))
        solved(found, np.insert(np.exp(logarithms), 1, 0), 1e-4)


def test_old_programs_are_forgotten(monkeypatch):
    monkeypatch.setattr(caches, "REMEMBERED", 2)
    chex.clear_trace_counter()
    double = caches.bounded_jit(chex.assert_max_traces(lambda x: 2 * x, n=4))
    for size in (1, 2, 1, 2, 3, 2, 1):
        chex.assert_shape(double(np.ones(size)), (size,))
    with pytest.raises(AssertionError, match="traced"):
        double(np.ones(3))
