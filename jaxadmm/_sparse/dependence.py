"""Which entries of a program's result can depend on which of its last input.

Each value gets a sparse boolean matrix, with a row for each of its entries and a column for each
of the input's. An operation without a rule joins all to all, so no pattern is ever too small.
The library asdex does the same, but needs Numba, and takes over ten times as long on large models.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from scipy import sparse

from jaxadmm._sparse import links
from jaxadmm._tracing.control import is_key, is_traced
from jaxadmm._tracing.equations import (
    bind,
    body_of,
    carries,
    carry_of,
    is_ruled,
    is_stack,
    without_rule,
)
from jaxadmm._tracing.refs import is_ref

_CALLS = {"checkpoint", "closed_call", "eval_jaxpr", "jit", "remat2"}
_MOST_TURNS = 16  # a loop whose pattern still grows after so many counts as dense
_FULL = "full"  # in place of a pattern with too many entries


class _Value(NamedTuple):
    pattern: Any  # None if it depends on no entry
    known: Callable[[], Any] | None  # gives its numbers, if they depend on nothing traced


def dependence(jaxpr: Jaxpr, data: Sequence[Any], most: int) -> Any:
    """The pattern, or None if it has over `most` entries.

    `data` are the constants and the other inputs, or None where they may be anything.
    """
    size = math.prod(jaxpr.invars[-1].aval.shape)  # type: ignore[attr-defined]
    atoms = [*jaxpr.constvars, *jaxpr.invars[:-1]]
    inputs = [_Value(None, _numbers(*pair)) for pair in zip(atoms, data, strict=True)]
    inputs.append(_Value(sparse.eye_array(size, dtype=bool, format="csr"), None))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        pattern = _run(jaxpr, inputs, most)[0].pattern
    if pattern is None:
        return sparse.csr_array((_size(jaxpr.outvars[0]), size), dtype=bool)
    return None if pattern is _FULL else pattern


def _numbers(atom: Any, value: Any) -> Callable[[], Any] | None:
    """In the dtype for which the program was traced."""
    if value is None or is_traced(value):
        return None
    return lambda: value if is_key(value) else np.asarray(value, atom.aval.dtype)


def _size(atom: Any) -> int:
    return math.prod(atom.aval.shape)


def _run(jaxpr: Jaxpr, inputs: list[_Value], most: int) -> list[_Value]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> _Value:
        if isinstance(atom, Literal):
            return _Value(None, _numbers(atom, atom.val))
        return values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), most)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, operands: list[_Value], most: int) -> list[_Value]:
    name, outputs = equation.primitive.name, equation.outvars
    if any(map(is_ref, outputs)):  # whatever is written to it later goes unseen
        return [_Value(_FULL, None)] * len(outputs)
    if is_ruled(equation):
        body = without_rule(equation)
        constants = map(_numbers, body.jaxpr.constvars, body.consts)
        return _run(body.jaxpr, [*(_Value(None, known) for known in constants), *operands], most)
    if name in _CALLS:
        inner = next(iter(jaxprs_in_params(equation.params)))
        if len(inner.constvars) + len(inner.invars) == len(operands):
            return _run(inner, operands, most)
    if all(operand.known for operand in operands) and not equation.effects:
        results = functools.cache(lambda: bind(equation, [v.known() for v in operands]))  # type: ignore[misc]
        return [_Value(None, lambda i=i: results()[i]) for i in range(len(outputs))]  # type: ignore[misc]
    varying = [i for i, operand in enumerate(operands) if operand.pattern is not None]
    if not varying:
        return [_Value(None, None)] * len(outputs)
    if any(operands[i].pattern is _FULL for i in varying) or (name == "cond" and 0 in varying):
        return [_Value(_FULL, None)] * len(outputs)
    if name == "cond":
        branches = [_run(inner, operands[1:], most) for inner in jaxprs_in_params(equation.params)]
        return [
            _Value(_union([v.pattern for v in own]), None) for own in zip(*branches, strict=True)
        ]
    if name == "while" or (name == "scan" and carries(equation)):
        return [_Value(pattern, None) for pattern in _loop(equation, operands, most)]
    known = [operand.known for operand in operands]

    def result(place: int) -> Any:
        chains = {i: links.between(equation, i, place, known) for i in varying}
        return _union([_through(chain, operands[i].pattern, most) for i, chain in chains.items()])

    return [_Value(result(place), None) for place in range(len(outputs))]


def _loop(equation: JaxprEqn, operands: list[_Value], most: int) -> list[Any]:
    """Widen the carry's patterns until a turn adds nothing. A scan's steps count as one."""
    body, count, inputs = body_of(equation), carries(equation), []
    used = len(operands) - len(body.invars)  # what comes before is for a `while`'s test
    for outer, inner, value in zip(
        equation.invars[used:], body.invars, operands[used:], strict=True
    ):
        if is_stack(outer, inner):
            value = _Value(_through([links.unstacking(outer)], value.pattern, most), None)
        inputs.append(value)
    places = carry_of(equation)
    carry = [value.pattern for value in inputs[places]]
    for _ in range(_MOST_TURNS):
        inputs[places] = (_Value(pattern, None) for pattern in carry)
        results = [value.pattern for value in _run(body, inputs, most)]
        before, carry = carry, [_union(list(pair)) for pair in zip(carry, results, strict=False)]
        if list(map(_count, before)) == list(map(_count, carry)):
            stacks = zip(equation.outvars[count:], results[count:], strict=True)
            return carry + [_through([links.unstacking(v).T.tocsr()], p, most) for v, p in stacks]
    return [_FULL] * len(equation.outvars)


def _count(pattern: Any) -> float:
    return 0 if pattern is None else math.inf if pattern is _FULL else pattern.nnz


def _union(patterns: list[Any]) -> Any:
    parts = [pattern for pattern in patterns if pattern is not None]
    if any(part is _FULL for part in parts):
        return _FULL
    return functools.reduce(operator.add, parts) if parts else None


def _through(chain: list[Any], pattern: Any, most: int) -> Any:
    if pattern is None or pattern is _FULL:
        return pattern
    for link in chain:
        if np.diff(pattern.indptr)[link.indices].sum() > most:
            return _FULL
        pattern = link @ pattern
    return pattern
