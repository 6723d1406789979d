"""Other ways to write the operations for which XLA's CPU code is slowest."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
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


def _reduce_by_rows(equation: JaxprEqn, array: Array) -> Array:
    """XLA reduces each element of the result in a scalar loop. Adding whole rows uses vector registers."""
    for axis in sorted(equation.params["axes"], reverse=True):
        array = _fold(_COMBINE[equation.primitive.name], array, axis)
    return array


def _gathers_rows(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "gather" and math.prod(equation.params["slice_sizes"]) > 1


def _gather_with_finished_indices(equation: JaxprEqn, array: Array, indices: Array) -> Array:
    """XLA would work out a row's index again for each element of the row. A call keeps that work apart."""
    dims = equation.params["dimension_numbers"]

    @jax.jit
    def finish(indices: Array) -> Array:
        shape = (*indices.shape[:-1], 1)
        lanes = [lax.broadcasted_iota(indices.dtype, shape, axis) for axis in dims.start_indices_batching_dims]
        # `| 0`, since JAX drops a call that only returns its argument.
        return lax.concatenate([*lanes, indices | 0], len(shape) - 1)

    plain = lax.GatherDimensionNumbers(
        dims.offset_dims,
        tuple(sorted((*dims.operand_batching_dims, *dims.collapsed_slice_dims))),
        (*dims.operand_batching_dims, *dims.start_index_map),
    )
    finished = set_xla_metadata(finish(indices), inlineable="false")
    options = {key: equation.params[key] for key in ("slice_sizes", "mode", "fill_value")}
    return lax.gather(array, finished, plain, **options)


def _rule(equation: JaxprEqn) -> Callable[..., Array] | None:
    return (
        _reduce_by_rows if _foldable(equation) else _gather_with_finished_indices if _gathers_rows(equation) else None
    )


def rewritten(program: ClosedJaxpr | Jaxpr, *arguments: Any) -> list[Any]:
    frame = Frame(program, arguments)
    for equation in frame.jaxpr.eqns:
        operands = frame.read(equation.invars)
        if rule := _rule(equation):
            results = [rule(equation, *operands)]
        elif any(map(_rule, nested(equation))):
            results = opened(equation, operands, rewritten)
        else:
            results = as_it_is(equation, operands)
        frame.write(equation.outvars, results)
    return frame.read(frame.jaxpr.outvars)
