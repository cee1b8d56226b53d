"""Convergence plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxadmm._core.solution import Solution

_PANELS = ("stationarity", "feasibility", "objective", "penalty", "stepsizes")


def plot(solutions: Solution | Mapping[str, Solution]) -> Any:
    """Plot the residuals, objective, penalty and stepsizes against the sweep. Needs matplotlib.

    Args:
        solutions: A `Solution` found with `history=N`, a batch of them, or a dict from labels to
            either. Each instance is a line; its stepsizes show as their geometric mean.

    Returns:
        The matplotlib `Figure`.
    """
    labelled = solutions if isinstance(solutions, Mapping) else {"": solutions}
    histories = [getattr(solution, "history", None) for solution in labelled.values()]
    if not histories or any(history is None for history in histories):
        raise ValueError("solutions has no history to plot; call solve with history=200.")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxadmm.plot needs matplotlib; run `pip install matplotlib`.") from error
    figure, axes = pyplot.subplots(
        1, len(_PANELS), figsize=(13, 2.8), sharex=True, layout="constrained"
    )
    for axis, name in zip(axes, _PANELS, strict=True):
        positive = np.zeros(0)
        for color, (label, history) in enumerate(zip(labelled, histories, strict=True)):
            sweeps, values = _columns(history, name)
            alpha = max(0.15, sweeps.shape[1] ** -0.5)
            lines = axis.plot(
                sweeps, values, color=f"C{color}", alpha=alpha, marker="." * (len(sweeps) < 3)
            )
            lines[0].set_label(label)
            positive = np.r_[positive, values[values > 0]]
        if positive.size and name != "objective":
            if np.allclose(positive, positive[0], atol=0):  # a constant collapses a log axis
                axis.set_ylim(positive[0] / 2, positive[0] * 2)
            axis.set_yscale("log", nonpositive="mask")
        axis.set(title=name, xlabel="sweep")
        axis.grid(alpha=0.3)
    if isinstance(solutions, Mapping):
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _columns(history: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The sweeps and the values, with a column for each instance."""
    sweeps, values = np.asarray(history.iteration), np.asarray(getattr(history, name))
    if name == "stepsizes":
        values = np.exp(np.mean(np.log(values), axis=-1))
    length = sweeps.shape[-1]
    return np.where(sweeps < 0, np.nan, sweeps).reshape(-1, length).T, values.reshape(-1, length).T
