"""A batch of QP-BC instances (B = 50, l = 20) on whatever device JAX finds."""

import argparse
import functools
import importlib.util
import multiprocessing
import os
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jaxadmm
from benchmarks.check import check
from benchmarks.common import compiled, print_header, print_machine, print_row, task_of, timed
from jaxadmm._transforms import lockstep
from jaxadmm._transforms.instances import Instances
from problems import Instance, Row, generate

_ROW = Row("qpbc", 1.0, 50, 1, 20)


def _instances(count: int) -> Instance:
    keys = jax.random.split(jax.random.key(1), count)
    return jax.block_until_ready(jax.vmap(functools.partial(generate, row=_ROW))(keys))


def _helper_seconds(count: int) -> float:
    run = functools.partial(jaxadmm.batch, Instance.solve, _instances(count), progress=False)
    return timed(run, repeats=4)[1]


def _on_cpus(devices: int, count: int) -> float:
    code = f"from benchmarks.batches import _helper_seconds; print(_helper_seconds({count}))"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def _usage(instances: Instance) -> Any:
    tasks = jax.vmap(task_of)(instances)
    axes = tuple((0,) for _ in jax.tree.leaves(tasks))
    return lockstep.run(Instances.of(tasks, instances.b.shape[:1], axes), counted=True)[1]


def _ipopt_seconds(count: int, part: slice) -> float:
    """Ipopt's own time, at the first of its tolerances that passes the outside check."""
    from benchmarks.peers import ipopt

    instances, total = jax.device_get(_instances(count)), 0.0
    for index in range(count)[part]:
        instance = jax.tree.map(lambda leaf, i=index: leaf[i], instances)
        for outcome in map(ipopt(instance, 60), (1e-5, 1e-7, 1e-9)):
            if check(instance, outcome.x, outcome.multipliers, 1e-5).passed:
                break
        total += outcome.seconds
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1024)
    count = parser.parse_args().count
    print_machine()
    print_header("run", "solved", "seconds", "working memory, MB")
    instances = _instances(count)

    def report(name: str, function: Any, instances: Instance, repeats: int = 3) -> None:
        executable = compiled(function, instances)[0]
        solutions, seconds = timed(executable, instances, repeats=repeats)
        memory = executable.memory_analysis().temp_size_in_bytes / 1e6
        print_row(name, f"{np.sum(solutions.success)} of {len(solutions.success)}", seconds, memory)

    report("`lax.map`", functools.partial(jax.lax.map, Instance.solve), instances)
    report("`vmap`", jax.vmap(Instance.solve), instances)
    report("`vmap`, ten times the batch", jax.vmap(Instance.solve), _instances(10 * count), 2)
    other = "lockstep" if jax.default_backend() == "cpu" else "sequential"
    report(
        f"`vmap`, {other}",
        jax.vmap(lambda i: i.solve(method=jaxadmm.Auto(batching=other))),
        instances,
        1,
    )
    if jax.default_backend() == "cpu":
        for devices in (1, 2):
            print_row(f"`batch`, CPU devices: {devices}", "-", _on_cpus(devices, count), "-")
    else:
        print_row("`batch`, all devices", "-", _helper_seconds(count), "-")
    if importlib.util.find_spec("casadi"):
        print_row("Ipopt, one process", "-", _ipopt_seconds(count, slice(None)), "-")
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            halves = pool.starmap(_ipopt_seconds, [(count, slice(i, None, 2)) for i in (0, 1)])
        print_row("Ipopt, two processes", "-", max(halves), "-")
    usage = jax.jit(_usage)(instances)
    print(f"\nLane-steps spent on unfinished instances: {usage.busy_ticks / usage.ticks:.1%}")
    print(f"Gradients and Newton steps that a lane needed: {usage.useful_work / usage.work:.1%}")


if __name__ == "__main__":
    main()
