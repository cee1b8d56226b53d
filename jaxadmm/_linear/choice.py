"""Which solver suits a problem, by the structure of its rows and of its Hessian."""

from jaxadmm._compiling.targets import Target
from jaxadmm._linear.dense import DenseSolver
from jaxadmm._linear.schur import FewRowsSolver, MatrixFreeSolver
from jaxadmm._linear.sparse import SparseSolver
from jaxadmm._linear.system import Solver
from jaxadmm._model.problem import Coupling, Problem
from jaxadmm._model.sparsity import MOST_ENTRIES, MOST_VARIABLES, fits_dense
from jaxadmm._tuning import Costs


def solver_for(problem: Problem, target: Target) -> type[Solver]:
    A, known = problem.A, problem.coupling is not Coupling.UNKNOWN
    rows, uncoupled = A.shape[0] + problem.h.sum_count, problem.coupling is not Coupling.SPARSE
    few = by_products(problem) is FewRowsSolver
    if problem.h.spread:
        return by_products(problem)
    by_entries = (target is Target.HOST or problem.patterned) and A.nonzeros is not None
    if fits_dense(A.shape) and not (by_entries and known and problem.h.has_form):
        return DenseSolver
    # A matrix of many rows would fill the factor. Few rows gain from it only if H is coupled.
    if by_entries and not (few and (uncoupled if rows <= Costs.FEW_ROWS else A.full)):
        return SparseSolver
    return by_products(problem)


def by_products(problem: Problem) -> type[Solver]:
    """The one that needs no entries of the Hessian."""
    A = problem.A
    rows = A.shape[0] + problem.h.sum_count
    few = rows <= MOST_VARIABLES and (A.full or rows * A.shape[1] <= MOST_ENTRIES)
    return FewRowsSolver if few else MatrixFreeSolver
