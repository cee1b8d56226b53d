import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, on_simplex, output_of, start_python, toy, two_processes

import jaxadmm

TARGETS = np.random.default_rng(0).standard_normal((11, 3))


def test_any_batch_size_on_two_devices(capsys):
    assert jax.device_count() == 2
    for count in (3, 4, 11):
        solutions = jaxadmm.batch(toy, TARGETS[:count], chunk_size=3)
        close(solutions.x, list(map(on_simplex, TARGETS[:count])))
        assert f"{count}/{count}" in capsys.readouterr().err


def test_pytrees_keys_and_shared_data(capsys):
    keys = jax.random.split(jax.random.key(0), 5)

    def function(key, data):
        return {"draw": jax.random.normal(key) + shared @ data["a"], "count": 3}

    for shared in (jnp.ones(3), jnp.arange(3.0)):
        found = jaxadmm.batch(function, keys, {"a": TARGETS[:5]}, progress=False)
        close(found["draw"], jax.vmap(jax.random.normal)(keys) + TARGETS[:5] @ shared, 1e-12)
        assert found["count"].tolist() == [3] * 5
    assert not capsys.readouterr().err


def test_factorisations_on_every_cpu_device_do_not_hang():
    code = """
import jax, numpy as np, jaxadmm, problems
jax.config.update("jax_num_cpu_devices", 2)
keys, row = jax.random.split(jax.random.key(0), 64), problems.rows("qpbc")[0]
for _ in range(30):
    instances = jaxadmm.batch(lambda key: problems.generate(key, row), keys, progress=False)
print(np.allclose(instances.args[0][-1], problems.generate(keys[-1], row).args[0], atol=1e-4))
"""
    assert output_of(start_python("-c", code, PJRT_NPROC="2")).strip() == "True"


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match=r"jax\.vmap"):
        jax.jit(lambda targets: jaxadmm.batch(toy, targets))(TARGETS)


def test_two_processes():
    code = """
import sys, jax, numpy as np
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxadmm
from helpers import close, on_simplex
targets = np.random.default_rng(0).standard_normal((7, 3))
found = jaxadmm.batch(jaxadmm.prox.Simplex().prox, targets, chunk_size=4)
close(found, list(map(on_simplex, targets)), 1e-5)
print("devices", jax.local_device_count(), jax.device_count(), "solved", len(found))
"""
    for output in two_processes("-c", code):
        assert "devices 1 2 solved 7" in output
