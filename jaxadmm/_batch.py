"""Many instances, in chunks, over every device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxadmm._util import checks
from jaxadmm._util.control import is_traced
from jaxadmm._util.lifting import Program

_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 16_384  # instances a device
_SPLIT, _WHOLE = PartitionSpec("instances"), PartitionSpec()
_LAPACK = {
    "cholesky", "custom_linear_solve", "eig", "eigh", "geqrf", "hessenberg", "householder_product",
    "lu", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
}  # fmt: skip


def batch(
    function: Callable[..., Any], *inputs: Any, chunk_size: int | None = None, progress: bool = True
) -> Any:
    """`jax.vmap(function)(*inputs)`, a chunk at a time, spread over all devices.

    Under `jax.distributed`, every process makes the same call and gets all the results. It runs
    on the host, so inside `jit` or `grad` use `jax.vmap`.

    Args:
        function: Solves one instance, and returns any pytree of arrays. It closes over whatever
            the instances share.
        *inputs: Pytrees of arrays, or of PRNG keys, whose first axis indexes the instances.
        chunk_size: The most instances on the devices at once, rounded up to a multiple of their
            number. `None` is 128 for each CPU device, or 16,384 for each accelerator.
        progress: Show a progress bar.

    Returns:
        The results stacked along a first axis, as NumPy arrays.
    """
    leaves, tree = jax.tree.flatten(inputs)
    count = _count(leaves)
    devices = np.array(jax.devices())
    if chunk_size is None:
        chunk_size = len(devices) * (
            _CPU_CHUNK if devices[0].platform == "cpu" else _ACCELERATOR_CHUNK
        )
    checks.integer("chunk_size", chunk_size, 1)
    size = -(-min(chunk_size, count) // len(devices)) * len(devices)
    mesh = Mesh(devices, "instances")

    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]
    arrays = list(map(_on_host, leaves))

    def flat(*values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        keyed = (jax.random.wrap_key_data(v, impl=kind) if kind else v for v, kind in pairs)
        return function(*jax.tree.unflatten(tree, keyed))

    traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*(array[0] for array in arrays))
    _refuse_tracers(traced.consts)
    program = Program(traced.jaxpr)
    shared = [_place(constant, mesh, _WHOLE) for constant in traced.consts]
    results = [np.empty((count, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(shapes)]

    def launch(start: int) -> list[jax.Array]:
        # The last chunk wraps around, so that all chunks share one compilation.
        chosen = np.arange(start, start + size) % count
        return _run(
            program, mesh, shared, [_place(array[chosen], mesh, _SPLIT) for array in arrays]
        )

    with tqdm(total=count, unit="instance", disable=not progress or jax.process_index() > 0) as bar:
        upcoming = launch(0)
        for start in range(0, count, size):
            # One chunk is queued ahead, so that a device which finishes early need not wait.
            chunk, real = upcoming, min(size, count - start)
            upcoming = launch(start + size) if start + size < count else []
            if jax.process_count() > 1:
                chunk = multihost_utils.process_allgather(chunk, tiled=True)
            for result, part in zip(results, chunk, strict=True):
                result[start : start + real] = np.asarray(part)[:real]
            bar.update(real)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(program: Program, mesh: Mesh, shared: list[Any], chunk: list[Any]) -> list[jax.Array]:
    def local(shared: list[Any], chunk: list[Any]) -> Any:
        one = functools.partial(jax.core.eval_jaxpr, program.jaxpr, shared)
        # A batched LAPACK call waits for other threads of jaxlib's pool. When every CPU device
        # does so at once, none is left, and JAX 0.10 hangs.
        if mesh.size > 1 and mesh.devices[0].platform == "cpu" and _factorises(program.jaxpr):
            return jax.lax.map(lambda values: one(*values), chunk)
        return jax.vmap(one)(*chunk)

    # The program was traced outside the mesh, so it does not say which of its values vary.
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return spread(shared, chunk)


def _factorises(jaxpr: Jaxpr) -> bool:
    """Whether it calls LAPACK outside a solve, which has its own rule for `vmap`."""
    return any(
        equation.primitive.name in _LAPACK
        or any(map(_factorises, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "custom_vmap_call"
    )


def _count(leaves: list[Any]) -> int:
    _refuse_tracers(leaves)
    lengths = {np.shape(leaf)[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every array in inputs needs a first axis that indexes the instances, of one nonzero "
            f"length, but their shapes are {[np.shape(leaf) for leaf in leaves]}. Stack the "
            "instances, and let function close over what they share."
        )
    return len(leaves[0])


def _refuse_tracers(values: Any) -> None:
    if is_traced(values):
        raise TypeError("batch runs on the host, so inputs cannot be traced; use jax.vmap here.")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _place(value: Any, mesh: Mesh, spec: PartitionSpec) -> jax.Array:
    array = _on_host(value)
    placed = jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)
    return (
        jax.random.wrap_key_data(placed, impl=jax.random.key_impl(value))
        if _is_key(value)
        else placed
    )
