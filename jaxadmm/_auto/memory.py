"""What `Auto` carries from sweep to sweep."""

from typing import NamedTuple

from jax import Array

from jaxadmm._auto import newton, steps
from jaxadmm._core.rules import Epochs


class Center(NamedTuple):
    """What the descent test needs to know about the prox centre."""

    value: Array  # of f
    gradient: Array  # of f
    offsets: Array  # A x - b, for the scaled rows


class Schedule(NamedTuple):
    """When Newton steps run."""

    streak: newton.Streak
    due: Array
    active: Array  # the last sweep was a Newton sweep
    wait: Array  # first-order steps to take before the next streak
    waited: Array
    error: Array  # what a Newton sweep has to beat
    still: Array  # the entries that the last sweep left unchanged


class Memory(NamedTuple):
    glide: steps.Glide
    goal: steps.Goal
    center: Center
    row_limits: Array
    scale: Array  # L; infinite until it is first measured
    measure: Array  # whether to estimate L again before the next sweep
    size: Array  # of the start
    violation: Array  # when it last halved, or c last rose
    patience: Array  # steps since
    epochs: Epochs
    schedule: Schedule | None
