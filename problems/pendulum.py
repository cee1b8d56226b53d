"""A pendulum's swing-up with the least effort, by a motor too weak to lift it directly.

The angle is zero where it hangs, and time is in units that make gravity's torque its sine.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxadmm
from problems.model import Model

DURATION, FRICTION, MOST_TORQUE = 10.0, 0.1, 0.7


def effort(x: Any, start: Any, xp: Any = jnp) -> Any:
    """x holds the angles, the speeds and the torques, each for all steps."""
    steps = x.shape[0] // 3
    return DURATION / steps * xp.sum(x[2 * steps :] ** 2)


def defects(x: Any, start: Any, xp: Any = jnp) -> list[Any]:
    """Of the implicit midpoint rule, from `start`, which is an angle and a speed."""
    steps = x.shape[0] // 3
    angle, speed, torque = (x[i * steps : (i + 1) * steps] for i in range(3))
    before = [xp.concatenate([start[i : i + 1], v[:-1]]) for i, v in enumerate((angle, speed))]
    dt, mean_speed = DURATION / steps, (before[1] + speed) / 2
    push = torque - xp.sin((before[0] + angle) / 2) - FRICTION * mean_speed
    return [angle - before[0] - dt * mean_speed, speed - before[1] - dt * push]


def bounds(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """They limit the torque, and make it end upright and at rest."""
    upper = np.r_[np.full(2 * steps, np.inf), np.full(steps, MOST_TORQUE)]
    lower, last = -upper, [steps - 1, 2 * steps - 1]
    lower[last] = upper[last] = np.pi, 0
    return lower, upper


def guess(steps: int) -> np.ndarray:
    return np.r_[np.linspace(0, np.pi, steps), np.full(steps, np.pi / DURATION), np.zeros(steps)]


def model(start: Any, steps: int = 50) -> Model:
    return Model(
        lambda x, xp: effort(x, start, xp),
        guess(steps),
        *bounds(steps),
        g=lambda x, xp: defects(x, start, xp),
    )


def swing_up(start: Any, steps: int = 50, **options: Any) -> jaxadmm.Solution:
    return model(start, steps).solve(**options)
