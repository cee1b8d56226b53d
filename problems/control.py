"""Model predictive control: plan over a horizon, apply the first input, and plan again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxadmm
from problems import cartpole

_FINAL = 10.0  # the weight of the last state, over that of the others
_ARM, _INERTIA = 0.25, 0.03  # of the drone, whose mass is one


class Plant(NamedTuple):
    """It is to be held at the origin. `xp` is as in `Model`."""

    rates: Callable[[list[Any], list[Any], Any], list[Any]]  # from the state, the inputs and `xp`
    period: float
    horizon: int
    weights: np.ndarray  # of the squares of the state
    effort: float  # and of the inputs
    limits: np.ndarray  # on the magnitudes of the inputs
    start: np.ndarray
    noise: np.ndarray  # the deviation of what is added to the state in each period

    def advance(self, state: Any, inputs: Any, xp: Any = jnp) -> list[Any]:
        """One period, by the classical Runge-Kutta rule."""
        slopes = [self.rates(list(state), list(inputs), xp)]
        for share in (0.5, 0.5, 1):
            ahead = [v + share * self.period * k for v, k in zip(state, slopes[-1], strict=True)]
            slopes.append(self.rates(ahead, list(inputs), xp))
        each = zip(state, *slopes, strict=True)
        return [v + self.period / 6 * (a + 2 * (b + c) + d) for v, a, b, c, d in each]

    def cost(self, states: Any, inputs: Any, xp: Any = jnp) -> Any:
        """Each holds a vector over the horizon for each of its entries."""
        pairs = zip(self.weights, states, strict=True)
        held = sum(weight * (xp.sum(v**2) + (_FINAL - 1) * v[-1] ** 2) for weight, v in pairs)
        return held + self.effort * sum(xp.sum(v**2) for v in inputs)

    def plan(self, state: Any, **options: Any) -> jaxadmm.Solution:
        def defects(x: Any) -> jax.Array:
            before = jnp.concatenate([state[:, None], x["states"][:, :-1]], axis=1)
            return x["states"] - jnp.stack(self.advance(before, x["inputs"]))

        x0 = {
            "states": jnp.tile(state[:, None], self.horizon),
            "inputs": jnp.zeros((len(self.limits), self.horizon)),
        }
        h = {
            "states": None,
            "inputs": jaxadmm.prox.Box(-self.limits[:, None], self.limits[:, None]),
        }
        return jaxadmm.solve(lambda x: self.cost(**x), x0, h=h, g=defects, **options)

    def control(self, carry: Any, disturbance: Any, **options: Any) -> Any:
        """One period of the closed loop, for `lax.scan`. It carries the state and the last plan."""
        state, last = carry
        state = jnp.stack(self.advance(state, last.x["inputs"][:, 0])) + disturbance
        plan = self.plan(state, warm_start=last, **options)
        return (state, plan), (state, plan.status, plan.stats.newton_steps)

    def disturbances(self, count: int, seed: int = 0) -> np.ndarray:
        return self.noise * np.random.default_rng(seed).standard_normal((count, len(self.start)))


def _drone(state: list[Any], thrusts: list[Any], xp: Any) -> list[Any]:
    """In a vertical plane: its place, its tilt, and their rates. Zero thrusts make it hover."""
    lift, tilt = cartpole.GRAVITY + thrusts[0] + thrusts[1], state[2]
    turn = _ARM / _INERTIA * (thrusts[0] - thrusts[1])
    return [*state[3:], -lift * xp.sin(tilt), lift * xp.cos(tilt) - cartpole.GRAVITY, turn]


PLANTS = {
    "cart-pole": Plant(
        rates=lambda state, inputs, xp: cartpole.rates(state, inputs[0], xp),
        period=0.05,
        horizon=30,
        weights=np.array([1, 10, 0.1, 0.1]),
        effort=0.01,
        limits=np.array([10.0]),
        start=np.array([0, 0.4, 0, 0]),
        noise=np.array([0.01, 0.01, 0.05, 0.05]),
    ),
    "drone": Plant(
        rates=_drone,
        period=0.05,
        horizon=25,
        weights=np.array([10, 10, 1, 1, 1, 0.1]),
        effort=0.1,
        limits=np.array([2.0, 2.0]),
        start=np.array([2, -1, 0, 0, 0, 0.0]),
        noise=np.array([0.01, 0.01, 0.01, 0.1, 0.1, 0.1]),
    ),
}
