"""Nonconvex composite optimisation with linear constraints, in JAX."""

from jaxadmm import prox
from jaxadmm._auto.method import Auto
from jaxadmm._core.solution import Solution, Status
from jaxadmm._core.tolerance import AbsoluteTolerance
from jaxadmm._model.objectives import Quadratic, Separable
from jaxadmm._paper.fista import AdapFista
from jaxadmm._paper.methods import FPADMM, VPADMM, AdaptADMM, Dampened
from jaxadmm._solve import solve
