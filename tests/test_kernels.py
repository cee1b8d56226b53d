"""Merged kernels compute what XLA's own do, and hold nothing that it would refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TARGET, close, on_simplex, toy
from jax import lax

import jaxadmm
from jaxadmm._compiling import mergeable
from jaxadmm._compiling.kernels import merged
from jaxadmm._numerics.elimination import solve_definite
from jaxadmm._tracing.control import select, when
from jaxadmm._tracing.programs import equations

merges = pytest.mark.skipif(not mergeable.known_compiler(), reason="no kernel is merged")
DTYPES = pytest.mark.parametrize("dtype, tolerance", [(np.float32, 2e-4), (np.float64, 1e-11)])


def kernels(lowered):
    return lowered.as_text().count("call @kernel")


def compare(function, *inputs, tolerance=1e-11):
    """The number of kernels, if the results are those without merging."""
    lowered = jax.jit(lambda *own: merged(lambda: function(*own))).lower(*inputs)
    found, expected = lowered.compile()(*inputs), jax.jit(function)(*inputs)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
    return kernels(lowered)


def everything(x, y, M):
    i, flags = lax.iota(jnp.int32, 6), x > y
    unary = lax.abs, lax.ceil, lax.cos, lax.erf, lax.exp, lax.expm1, lax.floor, lax.is_finite
    unary += lax.log, lax.log1p, lax.logistic, lax.neg, lax.rsqrt, lax.sign, lax.sin, lax.sqrt
    unary += lax.square, lax.tanh, lax.stop_gradient, jnp.copy, jnp.flip, jnp.sum, jnp.max, jnp.min
    binary = lax.add, lax.atan2, lax.div, lax.eq, lax.ge, lax.le, lax.lt, lax.max, lax.min, lax.ne
    binary += lax.pow, lax.rem, lax.sub
    return [
        [f(x) for f in unary], [f(x, y) for f in binary], jnp.prod(y), y**3, M @ y, y[:4] @ M,
        flags.any() ^ flags.all(), (~flags & (x > 0)) | flags, lax.shift_right_logical(i, i // 3),
        lax.clamp(y - 1, x, y), jnp.pad(x, 2), x[i[::-1] // 2], jnp.split(x, 2), lax.tile(x, (2,)),
        jnp.unstack(jnp.stack([x, y])), jnp.concatenate([x, y]), M.T.reshape(-1), x[None].squeeze(),
        lax.dynamic_update_slice(x, lax.dynamic_slice(y, (i[1],), (2,)), (i[3],)),
        jax.grad(lambda v: jnp.sum(v * v))(y), lax.scan(lambda c, v: (c + v, c), y[0], y),
        lax.while_loop(lambda v: v.sum() < 99, lambda v: 2 * v + 1, y * y),
        select(flags[0], (x, y), (y, x)),
        lax.reduce((x, y), (0 * y[0],) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)),
    ]  # fmt: skip


@merges
@DTYPES
def test_every_listed_operation_in_one_kernel(dtype, tolerance):
    y, *M = np.random.default_rng(0).uniform(0.5, 2, (5, 6)).astype(dtype)
    inputs = np.array([0.3, -2.5, 0, np.nan, np.inf, 7], dtype), y, np.array(M)
    used = {e.primitive.name for e in equations(jax.make_jaxpr(everything)(*inputs).jaxpr)}
    assert mergeable._PLAIN - used <= {"stack", "unstack"}  # which JAX 0.10.0 lacks
    assert compare(everything, *inputs, tolerance=tolerance) == 3  # two are for a sine and a cosine


@merges
@DTYPES
def test_the_largest_arrays_that_a_kernel_takes_and_the_next(dtype, tolerance):
    rng = np.random.default_rng(1)

    def products(M, x, y):
        return jnp.tanh(M @ x), jnp.tanh(y @ M)

    for shape in (512, 512), (8, 2**15), (2**15, 8), (1024, 1024):
        M, x, y = (rng.normal(size=s).astype(dtype) / 16 for s in (shape, shape[1], shape[0]))
        compare(products, M, x, y, tolerance=tolerance)
    for shape in (63, 65), (64, 64), (2, 2047), (2, 2048):
        M = rng.normal(size=shape).astype(dtype) / 16
        compare(
            lambda M: (M.sum(0), M.max(1), jnp.einsum("ij,ij->i", M, M)), M, tolerance=tolerance
        )


@merges
def test_a_loop_is_cut_around_what_needs_the_runtime():
    def function(M, x):
        def body(x):
            x = jnp.linalg.solve(M @ M.T + jnp.eye(5), jnp.cos(x))
            x = jnp.sort(2 * x).at[jnp.array([0, 2, 2])].add(1.0)
            return jax.pure_callback(np.sin, x, x + 1) * 2

        return lax.fori_loop(0, 3, lambda _, x: lax.cond(x[0] < 9, body, jnp.exp, x), x)

    M = np.random.default_rng(2).normal(size=(5, 5))
    assert compare(function, M, M[0]) > 3


@merges
def test_long_unrolled_code_is_cut_into_short_kernels():
    @jax.jit
    def unrolled(x):
        for _ in range(5 * mergeable.LONGEST_RUN // 2):
            x = lax.sqrt(x + x)
        return x

    def looped(x):
        return lax.while_loop(lambda v: v[0] < 1, unrolled, x)

    assert compare(unrolled, np.array([0.5, 3])) == 5
    assert compare(looped, np.array([0.5, 3])) == 5 + 1  # and the condition


@merges
def test_inputs_that_xla_finds_unused():
    def function(x, unused, count, empty):
        kept = lax.while_loop(lambda c: c[0][0] < 5, lambda c: (c[0] + 1, c[1]), (x, unused))[0]
        return kept, jnp.where(False, unused, x), 0 * count, empty.sum()

    assert compare(function, np.ones(3), np.ones(3), np.int32(4), np.ones(0)) == 1
    assert compare(lambda count: 0 * count + 1, np.int32(4)) == 1


@merges
def test_a_solve_is_merged_unless_it_is_exported_or_split():
    solve = jax.jit(lambda target: toy(target).x)
    assert kernels(solve.lower(TARGET)) > 0
    assert "@kernel" not in jax.export.export(solve)(TARGET).mlir_module()
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.device_put(np.ones(4), jax.NamedSharding(mesh, jax.P("i")))
    assert kernels(jax.jit(lambda x: merged(lambda: jnp.exp(x) / x.sum())).lower(split)) == 0


@merges
def test_batch_on_one_device_is_merged(monkeypatch):
    first, answers, permitted = jax.devices()[:1], [], mergeable.permitted
    monkeypatch.setattr(jax, "devices", lambda: first)
    monkeypatch.setattr(
        mergeable, "permitted", lambda c: answers.append(permitted(c)) or answers[-1]
    )
    targets = np.random.default_rng(0).standard_normal((5, 3))
    found = jaxadmm.batch(toy, targets, chunk_size=2, progress=False)
    close(found.x, list(map(on_simplex, targets)))
    assert set(answers) == {True}


def test_an_unknown_compiler_gets_no_marks(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert compare(lambda x: jnp.exp(x) / x.sum(), np.ones(4)) == 0


@pytest.mark.parametrize(
    "outer, inner", [((0, 0), (None, 0)), ((None, 0), (0, None)), ((0, None), (None, 0))]
)
def test_a_branch_under_two_maps(outer, inner):
    def step(flag, shift):
        return merged(
            lambda: when(flag, lambda c: (c[0] + shift, c[1]), (jnp.ones(2), jnp.zeros(2)))
        )

    def table(which, values):
        shape = [2 for axes in (outer, inner) if axes[which] == 0]
        values = np.reshape(values[: 2 ** len(shape)], shape)
        return values, values.reshape([2 if axes[which] == 0 else 1 for axes in (outer, inner)])

    (flags, wide_flags), (shifts, wide_shifts) = (
        table(0, [True, False] * 2),
        table(1, [1.0, 2, 3, 4]),
    )
    moved, kept = jax.vmap(jax.vmap(step, inner), outer)(flags, shifts)
    close(moved[..., 0], 1 + wide_flags * wide_shifts)
    assert not kept.any()


@DTYPES
@pytest.mark.parametrize("size, count", [(1, 0), (7, 3), (32, 32), (33, 2)])
def test_definite_systems_against_numpy(size, count, dtype, tolerance):
    rng = np.random.default_rng(size)
    units = np.geomspace(1e-3, 1e3, size)
    root, rows = (rng.normal(size=(height, size)) * units for height in (3 * size, count))
    weights, side = rng.uniform(size=count), rng.normal(size=size) * units
    matrix, added = root.T @ root, rows.T @ (weights[:, None] * rows)

    def solve(matrix):
        return jax.jit(solve_definite)(*(v.astype(dtype) for v in (matrix, rows, weights, side)))

    close(solve(matrix) * units, np.linalg.solve(matrix + added, side) * units, tolerance)
    for place in (0, -1):
        broken = matrix.copy()
        broken[place, place] = -2 * (matrix + added)[place, place]
        assert np.isnan(solve(broken)).any()
