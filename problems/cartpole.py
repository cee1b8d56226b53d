"""A pole on a cart: its swing-up.

A state is the cart's place, the pole's angle from upright, and their rates.
"""

from typing import Any

import numpy as np

from problems.model import Model

CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
TRACK, MOST_FORCE, DURATION = 2.0, 20.0, 2.0


def rates(state: list[Any], force: Any, xp: Any) -> list[Any]:
    _, angle, speed, spin = state
    sine, cosine = xp.sin(angle), xp.cos(angle)
    push = force + POLE * sine * (LENGTH * spin**2 - GRAVITY * cosine)
    acceleration = push / (CART + POLE * sine**2)
    return [speed, spin, acceleration, (GRAVITY * sine - acceleration * cosine) / LENGTH]


def swing_up(intervals: int) -> Model:
    """From hanging to upright, one metre along, with the least effort, by the trapezoid rule."""
    count, dt = intervals + 1, DURATION / intervals

    def f(x: Any, xp: Any) -> Any:
        return dt * xp.sum(x[4 * count :] ** 2)

    def g(x: Any, xp: Any) -> list[Any]:
        *state, force = (x[i * count : (i + 1) * count] for i in range(5))
        pairs = zip(state, rates(state, force, xp), strict=True)
        return [v[1:] - v[:-1] - dt / 2 * (rate[1:] + rate[:-1]) for v, rate in pairs]

    first, last = np.array([0, np.pi, 0, 0]), np.array([1.0, 0, 0, 0])
    upper = np.repeat([[TRACK], [np.inf], [np.inf], [np.inf], [MOST_FORCE]], count, axis=1)
    lower, guess = -upper, np.r_[np.linspace(first, last, count).T, np.zeros((1, count))]
    lower[:4, [0, -1]] = upper[:4, [0, -1]] = np.c_[first, last]
    return Model(f, guess.ravel(), lower.ravel(), upper.ravel(), g=g)
