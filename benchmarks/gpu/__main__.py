"""Compile solves for an H100, and print their launches, waits and memory. Nothing is run."""

import argparse
import re
import sys
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.common import print_header, print_row
from benchmarks.gpu.cases import Case, cases
from benchmarks.gpu.launches import Module

_MOST_LAUNCHES, _MOST_WAITS = 15, 0.2  # for each gradient of a batch
_MOST_NEWTON_LAUNCHES = 400  # for a step with a sparse factor
# These act after the kernels are chosen, so they shorten the wait and change no count.
_QUICK: Any = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def _device() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "H100" '
        "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 7} "
        f"gpu_device_info {{cuda_compute_capability {{major: 9}} {facts}}}"
    )
    options = {"target_config": description, "topology": "1x1x1"}
    return topologies.get_topology_desc(platform="cuda", **options).devices[0]


def _report(case: Case, dtype: str) -> bool:
    """Whether the program is fit for a GPU."""
    place = jax.sharding.SingleDeviceSharding(_device())
    with jax.enable_x64(dtype == "float64"):
        arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape in case.shapes]
        try:
            program: Any = jax.jit(case.function).lower(*arguments).compile(_QUICK)
        except jax.errors.JaxRuntimeError as error:
            print_row(case.name, dtype, *"------", f"NO: {str(error).splitlines()[0]:.100}")
            return False
    text = program.as_text()
    module = Module(text)
    (launches, waits), step = module.main_loop().per_gradient(), module.step().per_gradient()
    fit = not re.search(r'custom_call_target="[^"]*callback', text)
    fit &= not case.limited or (launches <= _MOST_LAUNCHES and waits <= _MOST_WAITS)
    newton = module.newton_step().launches if case.sparse else "-"
    fit &= not step[1] > 0 and not (case.sparse and int(newton) >= _MOST_NEWTON_LAUNCHES)
    memory = program.memory_analysis().temp_size_in_bytes / 1e6
    print_row(case.name, dtype, launches, waits, *step, newton, memory, "yes" if fit else "NO")
    return fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="in a case's name; '' for all")
    parser.add_argument("--dtypes", nargs="+", default=["float32"])
    options = parser.parse_args()
    print_header(
        "solve", "dtype", "launches a gradient", "waits a gradient", "launches in a bare step",
        "waits in it", "in a Newton step", "working memory, MB", "fit",
    )  # fmt: skip
    unfit = 0
    for case in cases():
        if any(text in case.name for text in options.only) if options.only else case.routine:
            unfit += sum(not _report(case, dtype) for dtype in options.dtypes)
            jax.clear_caches()
    sys.exit(f"{unfit} programs are unfit for a GPU." if unfit else 0)


if __name__ == "__main__":
    main()
