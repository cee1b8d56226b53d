"""The constants of `Auto`. They are not options; the ablation benchmark switches them off in turn."""

from typing import NamedTuple


class Recipe(NamedTuple):
    orthonormal: bool = True  # orthonormalise dense equality rows
    measured: bool = True  # take c, lambda and M from the problem's curvature L
    restarts: bool = True  # drop the momentum when it points uphill
    newton: bool = True
    eager_sweeps: int = 2000  # after these, the paper's rules take over

    penalty: float = 2.0  # c_0 / L
    stepsize: float = 10.0  # lambda^0 * L
    easy: int = 18  # a sweep with at most this many steps doubles lambda
    eagerness: float = 0.1  # update q once |v| <= eagerness * c |A x - b|
    progress: float = 0.5  # double c if |A x - b| fell by less than this factor
    window: float = 5.0
    burst: int = 5  # steps between two tests
    longest: int = 200  # steps in a sweep
    relax: float = 0.9  # M shrinks by this factor after each sweep
    inertia: float = 2.0  # the momentum after k steps is k / (k + inertia)
    newton_wait: float = 1.0
    newton_force: float = 4.0
    growth: float = 2.0
