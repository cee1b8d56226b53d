"""The constants of `Auto`. They are not options; the ablation switches the first seven off."""

from typing import NamedTuple


class Recipe(NamedTuple):
    orthonormal: bool = True  # orthonormalise dense equality rows
    measured: bool = True  # take c, lambda and M from the problem's curvature L
    restarts: bool = True  # drop the momentum when it points uphill
    convexity: float = 0.2  # cap the momentum as if mu were this share of the last curvature
    newton: bool = True
    eager_sweeps: int = 2000  # after these, the paper's rules take over
    easy: int = 60  # a sweep with at most this many steps doubles lambda

    penalty: float = 2.0  # c_0 / L
    stepsize: float = 100.0  # lambda^0 * L
    eagerness: float = 0.06  # update q once |v| <= eagerness * c |A x - b|
    window: float = 3.0  # double c if |A x - b| takes window * c / L steps to halve
    burst: int = 5  # steps between two tests
    longest: int = 200  # steps in a sweep
    relax: float = 0.9  # M shrinks by this factor after each sweep
    inertia: float = 1.0  # the momentum after k steps is k / (k + inertia)
    accuracy: float = 3.0  # an eager sweep ends at a residual of this times |x - z| / lambda
    newton_wait: float = 3.0  # first-order work before Newton steps, in units of their cost
    unsettled_wait: float = 4.0  # and that many times more while the active set still changes
