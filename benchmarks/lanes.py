"""The share of lane-steps that instances need, with an accelerator's tiles. It runs on a CPU."""

import argparse

import jax

from benchmarks.batches import Batch
from benchmarks.common import print_header, print_machine, print_row, task_of
from jaxadmm._transforms import lockstep
from jaxadmm._transforms.instances import Instances
from jaxadmm._util.targets import Target


def counted(batch: Batch, target: Target) -> tuple[jax.Array, lockstep.Usage | None]:
    """The instances certified, and what the lanes did."""
    tasks = batch.map(task_of)
    count = len(tasks.max_iter)
    instances = Instances.of(tasks, (count,), tuple((0,) for _ in jax.tree.leaves(tasks)))
    solutions, usage = lockstep.run(instances, target, counted=True)
    return solutions.success.sum(), usage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4096)
    count = parser.parse_args().count
    print_machine()
    print_header("tiles of", "matrices", "certified", "lane-steps", "needed")
    for target, name in ((Target.ACCELERATOR, "an accelerator"), (Target.HOST, "a CPU")):
        for shared in (True, False):
            certified, usage = jax.jit(counted, static_argnums=1)(Batch.of(count, shared), target)
            share = f"{usage.needed / usage.offered:.0%}"
            print_row(name, "shared" if shared else "separate", certified, int(usage.offered), share)


if __name__ == "__main__":
    main()
