import os

import jax
import pytest

# Compiling is nearly all of the suite's time. The notebooks run without these flags.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version__.startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each executable maps memory, and a process may hold only so many maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Many modules solve the same toy problem. Each worker has a cache of its own."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
