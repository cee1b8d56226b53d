"""The clock behind `max_seconds`. It stands still while JAX compiles."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax


class Clock:
    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self._began = time.time()  # as JAX's events are
        self._pauses: list[tuple[float, float]] = []

    @property
    def elapsed(self) -> float:
        return time.time() - self._began - sum(end - start for start, end in self._pauses)

    def note(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        """An event is reported when it ends, and so after those within it."""
        if "/compile/" in event and threading.get_ident() == self._thread:
            before = [pause for pause in self._pauses if pause[0] < start_time]
            self._pauses = [*before, (start_time, end_time)]


@contextlib.contextmanager
def running_clock() -> Iterator[Clock]:
    clock = Clock()
    jax.monitoring.register_event_time_span_listener(clock.note)
    try:
        yield clock
    finally:
        jax.monitoring.unregister_event_time_span_listener(clock.note)
