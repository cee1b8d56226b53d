"""Refuse a size that cannot fit. XLA would find out only much later, and abort the process."""

import contextlib
import math
import os

import jax

_GIB = 2**30


def _capacity() -> float:
    """The bytes that this process could have on the default device, as far as can be found out."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):  # as on Windows
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_room(name: str, count: int, each: int) -> None:
    """For `count` things of `each` bytes."""
    capacity = _capacity()
    if count * each > capacity:
        raise ValueError(
            f"{name}={count} needs about {count * each / _GIB:.3g} GiB, but this device's memory "
            f"is limited to {capacity / _GIB:.3g} GiB. Give at most {int(capacity // each)}, and "
            "call again with another key for more."
        )
