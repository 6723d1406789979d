"""Other ways to write the operations for which XLA's CPU code is slowest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from transitjax.native.calls import is_apart, kept
from transitjax.native.rows import read_rows, reads_rows, write_rows, writes_rows
from transitjax.native.walk import Frame, as_it_is, nested, opened

VECTOR = 8
"""Floats in a vector register."""
_ROWS_AT_A_TIME = 8
_COMBINE = {"reduce_sum": lax.add, "reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}


def _foldable(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _COMBINE:
        return False
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    return len(shape) > 1 and all(shape) and shape[-1] >= VECTOR and len(shape) - 1 not in equation.params["axes"]


def _fold(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    size = array.shape[axis]
    rows = max(each for each in range(1, _ROWS_AT_A_TIME + 1) if size % each == 0)

    def first_rows(block: Array) -> Array:
        return functools.reduce(combine, (lax.index_in_dim(block, i, axis, keepdims=False) for i in range(rows)))

    def add_block(i: Array, total: Array) -> Array:
        block = lax.dynamic_slice_in_dim(array, i * rows, rows, axis, allow_negative_indices=False)
        return combine(total, first_rows(block))

    return first_rows(array) if rows == size else lax.fori_loop(1, size // rows, add_block, first_rows(array))


def _reduce_by_rows(equation: JaxprEqn, array: Array) -> Array:
    """XLA reduces each element of the result in a scalar loop. Adding whole rows uses vector registers."""
    for axis in sorted(equation.params["axes"], reverse=True):
        array = _fold(_COMBINE[equation.primitive.name], array, axis)
    return array


def _keep_apart(equation: JaxprEqn, *operands: Array) -> list[Array]:
    results = as_it_is(equation, list(operands))
    return [*map(kept, results[:1]), *results[1:]]


_RULES: dict[Callable[[JaxprEqn], bool], Callable[..., Any]] = {
    _foldable: _reduce_by_rows,
    reads_rows: read_rows,
    writes_rows: write_rows,
    is_apart: _keep_apart,
}


def _rule(equation: JaxprEqn) -> Callable[..., Any] | None:
    return next((rule for applies, rule in _RULES.items() if applies(equation)), None)


def rewritten(program: ClosedJaxpr | Jaxpr, *arguments: Any) -> list[Any]:
    frame = Frame(program, arguments)
    for equation in frame.jaxpr.eqns:
        operands = frame.read(equation.invars)
        if rule := _rule(equation):
            results = jax.tree.leaves(rule(equation, *operands))
        elif any(map(_rule, nested(equation))):
            results = opened(equation, operands, rewritten)
        else:
            results = as_it_is(equation, operands)
        frame.write(equation.outvars, results)
    return frame.read(frame.jaxpr.outvars)
