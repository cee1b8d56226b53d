import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import ANSWER, TARGET, close, distance
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

import jaxadmm

SUM = LinearConstraint(np.ones(3), 1, 1)


def run(f=distance, method=jaxadmm.scipy_method, **options):
    options = {"bounds": Bounds(0, 1), "constraints": SUM} | options
    return minimize(f, [0, 0, 0], (TARGET,), method=method, **options)


@pytest.mark.parametrize(
    "bounds", [Bounds(0, 1), [(0, None), (None, 1), (0, None)], np.array([[0, 1]] * 3)]
)
def test_bounds(bounds):
    with jax.enable_x64(False):
        result = run(bounds=bounds)
    assert result.success
    assert result.status == 0
    assert result.x.dtype == np.float64
    close(result.x, ANSWER, 1e-7)
    close(result.fun, 0.17)


def test_ranges_agree_with_slsqp():
    rows = np.array([[1.0, -1, 0], [0, 0, 1], [1, 0, 1]])
    limits = [-0.1, -0.1, -np.inf], [0.2, 5, np.inf]
    constraints = [LinearConstraint(scipy.sparse.csr_array(rows), *limits), SUM]
    result = run(bounds=None, constraints=constraints)
    peer = run(
        method="SLSQP",
        bounds=None,
        constraints=[LinearConstraint(rows[:2], [-0.1, -0.1], [0.2, 5]), SUM],
        tol=1e-12,
    )
    close(result.x, peer.x)
    close(2 * (result.x - TARGET) + result.v[0] @ rows + result.v[1], 0)
    assert np.sign(result.v[0]).tolist() == [1, -1, 0]


def test_options():
    def both(x, target):
        return distance(x, target), 2 * (x - target)

    close(run(both, jac=True).x, ANSWER)
    with pytest.warns(OptimizeWarning, match="ftol"):
        result = run(options={"maxiter": 1, "ftol": 1})
    assert (result.success, result.nit) == (False, 1)
    assert "max_iter" in result.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 0, 1)}, "linear constraints only"),
        ({"constraints": {"type": "eq", "fun": sum}}, "LinearConstraint"),
        ({"constraints": LinearConstraint(np.ones(2), 1, 1)}, "constraints holds a matrix"),
        ({"bounds": [(0, 1)] * 2}, "bounds must be"),
        ({"callback": print}, "callback"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
