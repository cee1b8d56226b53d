"""Timing and reporting."""

import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxadmm._core.interface import Task
from jaxadmm._front.constraints import Constraints
from jaxadmm._sparse import ldl
from jaxadmm._task import Options, read_task
from problems import Instance


def timed(function: Callable[..., Any], *args: Any, repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least of `repeats` times."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - began)
    return result, min(times)


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The executable, and the time to trace and compile it."""
    return timed(lambda: jax.jit(function).lower(*args).compile())


def afresh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Without the sparse orderings of earlier calls, since a peer has to find its own too."""

    def call(*args: Any) -> Any:
        ldl.forget()
        return function(*args)

    return call


def peak_bytes(function: Callable[[], Any]) -> int:
    """The most that NumPy and Python hold during a call, a copy of a sparse factor included."""
    tracemalloc.start()
    jax.block_until_ready(function())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def task_of(i: Instance, tol: float = 1e-5) -> Task:
    """What `i.solve()` hands to the loop, for measuring its parts."""
    options = Options(tol=i.tolerance(tol))
    return read_task(i.f, i.x0, i.h, Constraints(A=i.A, b=i.b), i.args, options)[0]


def as_good(float32: bool = False) -> float:
    """The share by which an objective may exceed a peer's."""
    return 1e-3 if float32 else 1e-6


def geomean(values: Iterable[float]) -> float:
    values = list(values)
    return float(np.exp(np.mean(np.log(values)))) if values else float("nan")


def print_machine() -> None:
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, {device.platform} "
        f"({device.device_kind}), {os.cpu_count()} cores\n",
        flush=True,
    )


def print_row(*cells: Any) -> None:
    """One line of a Markdown table."""
    cells = tuple("-" if isinstance(cell, float) and np.isnan(cell) else cell for cell in cells)
    texts = [
        (f"{cell:,.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}")
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    ]
    print("| " + " | ".join(texts) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def median(values: Sequence[float]) -> float:
    return float(np.median(values)) if len(values) else float("nan")
