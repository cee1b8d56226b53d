import gc
import os

import jax
import pytest

from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.diagnosis_routine import DIAGNOSIS
from jaxadmm._model.evaluation import Order, request

# Compiling is nearly all of the suite's time, and the workers keep every core busy already.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
]
if jax.__version__.startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS)
os.environ["MPLBACKEND"] = "Agg"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles

# `test_default_flags` compiles as users do. Elsewhere a solve compiles a third sooner without
# merged kernels, and a third again without Newton steps, which `_FIRST_ORDER` leaves untested.
_MERGED = {"auto", "kernels", "levels", "prox"}
_FIRST_ORDER = {
    "batch_helper", "composition", "derivatives", "fresh_values", "inputs", "objectives",
    "problems",
}  # fmt: skip
# And a fifth sooner again without the search for saddles and the proof of infeasibility.
_SEARCHED = {"auto", "budgets", "kernels", "nonlinear", "program", "restoration", "saddles"}
_UNDIAGNOSED = {
    "accelerators", "composition", "fits", "fresh_values", "linear", "mixed_models", "objectives",
    "paper_blocks", "power_flow", "properties", "row_derivatives", "sharding", "sparse", "steep",
    "whatever_jax_allows",
}  # fmt: skip
_NO_DIAGNOSIS = DIAGNOSIS._replace(
    resume=lambda task, rows, state, finding, found: (
        finding,
        request(found.at.x, task.problem.b, Order.NOTHING),
    ),
    end=lambda task, rows, state, _: state._replace(
        due=state.due._replace(diagnose=jax.numpy.bool_(False))
    ),
)


@pytest.fixture(autouse=True, scope="module")
def _compile_what_is_tested(request):
    subject = request.path.stem.removeprefix("test_")
    with pytest.MonkeyPatch.context() as patch:
        if subject not in _MERGED:
            patch.setattr("jaxadmm._compiling.mergeable.permitted", lambda context: False)
        if subject in _FIRST_ORDER:
            patch.setattr("jaxadmm.Auto._recipe", Recipe(newton=False))
        if subject not in _SEARCHED:
            patch.setattr("jaxadmm._auto.rules.inspection._probe", lambda *given: given[-1])
        if subject in _UNDIAGNOSED:
            patch.setattr("jaxadmm._core.loop.DIAGNOSIS", _NO_DIAGNOSIS)
            patch.setattr("jaxadmm._transforms.lockstep.DIAGNOSIS", _NO_DIAGNOSIS)
        yield


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each executable maps memory, and a process may hold only so many maps."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Many modules solve the same toy problem. Each worker has a cache of its own."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
