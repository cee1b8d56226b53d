"""One problem on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sharded
from helpers import ROOT, two_processes
from jax.sharding import AxisType

import jaxadmm
from jaxadmm import prox


def mesh_with(kind):
    return jax.make_mesh((2,), ("i",), (kind,))


@pytest.fixture(scope="module")
def whole():
    solution = sharded.solve(*sharded.data())
    assert solution.success
    return solution


def test_only_row_sized_arrays_travel(whole):
    data = sharded.split(mesh_with(AxisType.Auto), *sharded.data())
    compiled = jax.jit(sharded.solve).lower(*data).compile()
    solution = compiled(*data)
    assert solution.success and solution.x.sharding.spec[0] == "i"
    np.testing.assert_allclose(solution.x, whole.x, atol=1e-7)
    assert sharded.longest_message(compiled) <= sharded.ROWS**2


def test_leaves_and_closed_over_data_on_explicit_axes():
    mesh = mesh_with(AxisType.Explicit)

    def solve(x0, targets, weights, A, b, **options):
        return jaxadmm.solve(
            lambda x: sharded.f(x["u"], targets, weights) + jnp.sum((x["v"] - x["u"][:, 0]) ** 2),
            {"u": x0, "v": x0[:, 0]},
            h={"u": prox.Simplex(), "v": prox.L1(0.1)},
            A={"u": A, "v": None},
            b=b,
            **options,
        )

    data = sharded.split(mesh, *sharded.data())
    compiled = jax.jit(solve).lower(*data).compile()
    solution = compiled(*data)
    assert solution.success and solution.x["v"].sharding.spec[0] == "i"
    assert sharded.longest_message(compiled) <= sharded.ROWS**2
    # Alone, and from that point, there is next to nothing left to do.
    again = solve(*sharded.data(), warm_start=jax.device_get(solution))
    assert again.success and again.stats.iterations <= 5
    np.testing.assert_allclose(again.x["u"], solution.x["u"], atol=1e-6)


def test_two_processes(whole):
    for output in two_processes(str(ROOT / "tests" / "sharded.py")):
        success, blocks, objective = output.split()[-3:]
        assert (success, int(blocks)) == ("True", sharded.BLOCKS // 2)
        assert float(objective) == pytest.approx(float(whole.objective), rel=1e-8)
