"""One problem whose blocks are split over a mesh. Run as a script, it is one of two processes."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import quick

import jaxadmm
from jaxadmm import prox

BLOCKS, WIDTH, ROWS = 16, 13, 3


def data():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((ROWS, BLOCKS * WIDTH))
    weights = 10 ** rng.uniform(-2, 2, (BLOCKS, WIDTH))
    targets = rng.standard_normal((BLOCKS, WIDTH))
    return np.zeros((BLOCKS, WIDTH)), targets, weights, A, A @ np.full(BLOCKS * WIDTH, 1 / WIDTH)


def split(mesh, x0, targets, weights, A, b):
    specs = jax.P("i"), jax.P("i"), jax.P("i"), jax.P(None, "i"), jax.P()
    return [
        jax.make_array_from_callback(v.shape, jax.NamedSharding(mesh, spec), v.__getitem__)
        for v, spec in zip((x0, targets, weights, A, b), specs, strict=True)
    ]


def f(x, targets, weights):
    return jnp.sum(weights * ((x - targets) ** 2 + jnp.log1p(x**2)))


def solve(x0, targets, weights, A, b, h=prox.Box(0, 0.2), **options):  # noqa: B008
    return jaxadmm.solve(f, x0, h=h, A=A, b=b, args=(targets, weights), **options)


def longest_message(compiled):
    """The most numbers in an array that the devices exchange."""
    kinds = (
        "all-reduce|all-gather|all-to-all|collective-permute|collective-broadcast|reduce-scatter"
    )
    results = re.findall(rf" = (.*?) (?:{kinds})(?:-start)?\(", compiled.as_text())
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(results))
    return max(np.prod([int(n) for n in shape.split(",") if n], dtype=int) for shape in shapes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )
    quick.leave_out("newton", "saddles", "diagnosis")
    solution = solve(*split(jax.make_mesh((2,), ("i",)), *data()))
    own = solution.x.addressable_data(0)
    print(bool(solution.success), len(own), float(solution.objective))
