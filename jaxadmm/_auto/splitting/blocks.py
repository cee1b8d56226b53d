"""Which problems get splitting steps, and how their variables and rows fall into arrays."""

import itertools
import math
from typing import NamedTuple

from jaxadmm._model.problem import Problem
from jaxadmm._tuning import Splitting
from jaxadmm.prox._term import Shape


class Blocks(NamedTuple):
    second: tuple[bool, ...]  # for each part of x, whether it is a z that the user split off
    rows: tuple[Shape, ...]  # XLA's loops are several times faster over the terms' own shapes
    terms: range  # the places among those of the terms' rows


def suits(problem: Problem) -> bool:
    """On a smaller problem, Newton steps are cheap enough to end the run soon."""
    if not (problem.A.linear and problem.b.size and problem.size >= Splitting.LEAST_SIZE):
        return False
    return problem.slacks > 0 or problem.h.tied or any(_second_block(problem))


def blocks_of(problem: Problem, mixed: bool) -> Blocks:
    """If the rows are `mixed`, no block has orthogonal columns."""
    second, count = _second_block(problem), problem.b.size
    if any(second) and not mixed:
        return Blocks(second, tuple(itertools.compress(problem.h.shapes, second)), range(0))
    own, shapes = problem.A.term_rows, problem.phi.shapes
    before, after = (((size,),) if size else () for size in (own.start, count - own.stop))
    terms = range(len(before), len(before) + len(shapes))
    return Blocks((False,) * len(second), (*before, *shapes, *after), terms)


def _second_block(problem: Problem) -> tuple[bool, ...]:
    """A guess, which the steps check: parts that have one entry for each row.

    Some must have a term that is no box. Those with the fewest boxes are the likeliest.
    """
    h = problem.on_x.h
    none = (False,) * len(h.terms)
    plain = not problem.slacks and problem.equalities == problem.b.size and h.shares == 1
    if not plain or len(none) > Splitting.MOST_PARTS:
        return none
    fitting = (
        flags
        for flags in itertools.product((False, True), repeat=len(none))
        if not all(flags)
        and sum(map(math.prod, itertools.compress(h.shapes, flags))) == problem.b.size
        and not all(term._exact for term in itertools.compress(h.terms, flags))
    )
    return min(
        fitting, key=lambda v: sum(t._exact for t in itertools.compress(h.terms, v)), default=none
    )
