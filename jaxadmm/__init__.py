"""Nonconvex composite optimisation with constraints, in JAX."""

from jaxadmm import prox
from jaxadmm._auto.method import Auto
from jaxadmm._batch import batch
from jaxadmm._certify import Certificate, certify
from jaxadmm._core.solution import Solution, Status
from jaxadmm._core.tolerance import AbsoluteTolerance
from jaxadmm._model.objectives import Quadratic, Separable
from jaxadmm._multistart import multistart
from jaxadmm._paper.fista import AdapFista
from jaxadmm._paper.methods import FPADMM, VPADMM, AdaptADMM, Dampened
from jaxadmm._plot import plot
from jaxadmm._scipy import scipy_method
from jaxadmm._solve import solve

__all__ = [
    "FPADMM",
    "VPADMM",
    "AbsoluteTolerance",
    "AdapFista",
    "AdaptADMM",
    "Auto",
    "Certificate",
    "Dampened",
    "Quadratic",
    "Separable",
    "Solution",
    "Status",
    "batch",
    "certify",
    "multistart",
    "plot",
    "prox",
    "scipy_method",
    "solve",
]
