"""Measurements against peers. Each module runs as `python -m benchmarks.NAME`, in float64."""

import jax

jax.config.update("jax_enable_x64", True)
