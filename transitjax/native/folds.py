"""Reductions over leading axes as sums of whole rows.

XLA reduces each element of the result in a scalar loop of its own. Row by row, the same work runs in
vector registers, which halves the time of a batched solve.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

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


def with_folds(program: ClosedJaxpr | Jaxpr, *arguments: Any) -> list[Any]:
    frame = Frame(program, arguments)
    for equation in frame.jaxpr.eqns:
        operands = frame.read(equation.invars)
        if _foldable(equation):
            results = operands
            for axis in sorted(equation.params["axes"], reverse=True):
                results = [_fold(_COMBINE[equation.primitive.name], results[0], axis)]
        elif any(map(_foldable, nested(equation))):
            results = opened(equation, operands, with_folds)
        else:
            results = as_it_is(equation, operands)
        frame.write(equation.outvars, results)
    return frame.read(frame.jaxpr.outvars)
