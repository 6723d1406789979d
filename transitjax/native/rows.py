"""Reading and writing a table's rows by one index.

XLA builds an index of several columns and checks each, in scalar code, for every row. One column can be
worked out beforehand in vector registers.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from transitjax.native.calls import kept


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _are_last(axes: Sequence[int], atom: Any) -> bool:
    return tuple(axes) == tuple(range(len(_shape(atom)) - len(axes), len(_shape(atom))))


def _grid_axes(shape: Sequence[int], sizes: Sequence[int]) -> int:
    """How many leading axes choose the row."""
    return max((axis + 1 for axis, pair in enumerate(zip(shape, sizes, strict=True)) if pair[0] != pair[1]), default=0)


def _coordinates(indices: Array, indexed: Sequence[int], batched: Sequence[int], lanes: Sequence[int]) -> dict:
    """For each indexed or batched axis of the table, every row's place along it."""
    places = {axis: lax.index_in_dim(indices, i, indices.ndim - 1, keepdims=False) for i, axis in enumerate(indexed)}
    for axis, lane in zip(batched, lanes, strict=True):
        places[axis] = lax.broadcasted_iota(indices.dtype, indices.shape[:-1], lane)
    return places


def _row_number(places: dict, grid: Sequence[int]) -> Array:
    """Axes that have no place are read at 0."""
    terms = [lax.mul(place, place.dtype.type(math.prod(grid[axis + 1 :]))) for axis, place in places.items()]
    return sum(terms[1:], terms[0])


def _fits(equation: JaxprEqn) -> bool:
    table, indices = equation.invars[:2]
    return 0 < math.prod(_shape(table)) < 2**31 and len(_shape(indices)) > 1 and all(_shape(indices))


def reads_rows(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "gather" or equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return False
    dims, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    axes = _grid_axes(_shape(equation.invars[0]), sizes)
    whole_rows = math.prod(sizes[:axes]) == 1 and any(axis < axes for axis in dims.start_index_map)
    return whole_rows and _fits(equation) and _are_last(dims.offset_dims, equation.outvars[0])


def read_rows(equation: JaxprEqn, table: Array, indices: Array) -> Array:
    dims, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    grid, width = table.shape[: _grid_axes(table.shape, sizes)], math.prod(sizes)
    places = _coordinates(indices, dims.start_index_map, dims.operand_batching_dims, dims.start_indices_batching_dims)
    for axis in dims.start_index_map:
        places[axis] = lax.clamp(
            indices.dtype.type(0), places[axis], indices.dtype.type(table.shape[axis] - sizes[axis])
        )
    rows = _row_number({axis: place for axis, place in places.items() if axis < len(grid)}, grid)
    # Or XLA would work out a row's number again for each element of the row.
    rows = kept(_as_index(rows)) if width > 1 or rows.ndim > 1 else rows[..., None]
    plain = lax.GatherDimensionNumbers((rows.ndim - 1,), collapsed_slice_dims=(0,), start_index_map=(0,))
    found = lax.gather(lax.reshape(table, (table.size // width, width)), rows, plain, (1, width), mode="clip")
    return lax.reshape(found, _shape(equation.outvars[0]))


@jax.jit
def _as_index(rows: Array) -> Array:
    return rows[..., None]


def writes_rows(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in ("scatter", "scatter-add"):
        return False
    dims, (table, _, new) = equation.params["dimension_numbers"], equation.invars
    chosen = sorted((*dims.operand_batching_dims, *dims.scatter_dims_to_operand_dims))
    return (
        equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        and chosen == sorted((*dims.operand_batching_dims, *dims.inserted_window_dims)) == list(range(len(chosen)))
        and len(chosen) > 1
        and _fits(equation)
        and _are_last(dims.update_window_dims, new)
        and tuple(_shape(new)[axis] for axis in dims.update_window_dims) == _shape(table)[len(chosen) :]
    )


def write_rows(equation: JaxprEqn, table: Array, indices: Array, new: Array) -> Array:
    dims = equation.params["dimension_numbers"]
    indexed = dims.scatter_dims_to_operand_dims
    places = _coordinates(indices, indexed, dims.operand_batching_dims, dims.scatter_indices_batching_dims)
    grid = table.shape[: len(places)]
    rows, count = _row_number(places, grid), math.prod(grid)
    for axis in indexed:
        inside = lax.convert_element_type(places[axis], np.uint32) < np.uint32(grid[axis])
        rows = lax.select(inside, rows, lax.full_like(rows, count))
    written = (lax.scatter if equation.primitive.name == "scatter" else lax.scatter_add)(
        lax.reshape(table, (count, table.size // count)),
        lax.reshape(rows, (rows.size, 1)),
        lax.reshape(new, (rows.size, table.size // count)),
        lax.ScatterDimensionNumbers((1,), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0,)),
        mode="drop",
    )
    return lax.reshape(written, table.shape)
