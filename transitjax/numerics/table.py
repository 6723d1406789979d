"""Named fields stacked in one array.

Each gather or scatter in a compiled loop is a kernel of its own, so fields that are read together are stored
together. Everything is a float: whole numbers are exact up to 2**24.
"""

import dataclasses
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from transitjax.numerics.indexing import read, take, to_write
from transitjax.numerics.kernels import (
    MOST_RESULTS,
    VECTOR,
    computed_once,
    fields_along_days,
    rows_from_fields,
)

Row = TypeVar("Row", bound=tuple[Any, ...])


def before(values: Any) -> Any:
    """For values by [line, stop, ...], the sums over the earlier stops."""
    return values.cumsum(axis=1) - values


def host_row(row_type: Any, *values: Any, **named: Any) -> Any:
    """A row of NumPy floats."""
    return row_type(*(np.asarray(value, float) for value in row_type(*values, **named)))


def _stacked(rows: Any, axis: int) -> Any:
    fields = jax.tree.leaves(rows)
    if any(isinstance(field, Array) for field in fields):
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(field, float) for field in fields)), axis=axis)
    return np.stack(np.broadcast_arrays(*fields), axis=axis).astype(float)


def _to_store(rows: Any, width: int) -> Array:
    """Rows whose fields have just been worked out, as an array with `width` fields along its last axis."""
    fields = list(jnp.broadcast_arrays(*(jnp.asarray(field, float) for field in jax.tree.leaves(rows))))
    if fields[0].size > 1 and len(fields) == width <= MOST_RESULTS:
        return rows_from_fields(fields)
    fields = [*fields, *[jnp.zeros_like(fields[0])] * (width - len(fields))]
    groups = [jnp.stack(fields[first : first + MOST_RESULTS], axis=-1) for first in range(0, width, MOST_RESULTS)]
    return groups[0] if len(groups) == 1 else jnp.concatenate(computed_once(groups), axis=-1)


class Table(eqx.Module, Generic[Row]):
    """Rows of a NamedTuple type on a grid. `table[line, stop]` is a row, and any NumPy index works."""

    data: Float[Array, "*grid field"] | Float[Array, "*grid field item"]
    structure: Any = eqx.field(static=True)
    """The row's type, which may hold other NamedTuples."""
    of_vectors: bool = eqx.field(static=True, default=False)
    """Whether the grid's last axis is stored after the fields. A row's fields are then vectors along that axis."""
    changing: bool = eqx.field(static=True, default=False)
    """Whether it is part of a day's state, so that a gradient must keep the rows that were read."""

    @classmethod
    def of(cls, rows: Row, *, of_vectors: bool = False, changing: bool = False) -> Self:
        """From one NamedTuple whose fields broadcast to the grid. NumPy fields stay on the host."""
        return cls(_stacked(rows, -1 - of_vectors), jax.tree.structure(rows), of_vectors, changing)

    @classmethod
    def filled(cls, row: Row, grid: tuple[int, ...]) -> Self:
        """A changing table in which every row begins the same. A long row is padded to whole vectors."""
        values = np.array(jax.tree.leaves(row), float)
        values = np.pad(values, (0, -len(values) % VECTOR * (len(values) > VECTOR)))
        shape = *grid, len(values)
        return cls(
            jnp.broadcast_to(values, shape) if values.any() else jnp.zeros(shape),
            jax.tree.structure(row),
            changing=True,
        )

    @property
    def _width(self) -> int:
        return self.data.shape[-1 - self.of_vectors]

    def _fields(self, data: Any) -> Row:
        fields = range(self.structure.num_leaves)
        return self.structure.unflatten([data[..., i, :] if self.of_vectors else data[..., i] for i in fields])

    @property
    def all(self) -> Row:
        """Every field over the whole grid."""
        return self._fields(self.data)

    def __getitem__(self, index: Any) -> Row:
        rows = (read if self.changing else take)(self.data, index)
        if self.of_vectors:
            return self._fields(computed_once(rows))
        return self.structure.unflatten(fields_along_days(rows)[: self.structure.num_leaves])

    def item(self, index: tuple[Any, ...]) -> Row:
        """From a table of vectors, the single rows at an index that has a part for the vectors' axis too."""
        rows = (read if self.changing else take)(self.data, (*index[:-1], slice(None), index[-1]))
        return self.structure.unflatten(fields_along_days(rows))

    def field(self, index: tuple[Any, ...], name: str) -> Array:
        """One field alone, which spares reading the rest. The index has a part for each of the grid's axes."""
        parts = (*index[:-1], self._place(name), index[-1]) if self.of_vectors else (*index, self._place(name))
        return (read if self.changing else take)(self.data, parts)

    def _place(self, name: str) -> int:
        return getattr(self.structure.unflatten(range(self.structure.num_leaves)), name)

    def replace(self, **fields: Any) -> Self:
        """A copy with some whole fields changed."""
        return self.with_data(_stacked(self.all._replace(**fields), -1 - self.of_vectors))  # type: ignore[attr-defined]

    def with_data(self, data: Any) -> Self:
        return dataclasses.replace(self, data=data)

    def set(self, index: Any, row: Row, *, where: ArrayLike) -> Self:
        """The table with these rows, once `commit` has been called on it."""
        return self.with_data(to_write(self.data, index, _to_store(row, self._width), where=where))

    def set_item(self, index: tuple[Any, ...], row: Row, *, where: ArrayLike) -> Self:
        """As `set`, at an index such as `item` takes."""
        return self.with_data(
            to_write(self.data, (*index[:-1], slice(None), index[-1]), _to_store(row, self._width), where=where)
        )

    def set_field(self, index: tuple[Any, ...], name: str, value: Array, *, where: ArrayLike) -> Self:
        """As `set`, for one field."""
        return self.with_data(to_write(self.data, (*index, self._place(name)), value, where=where))

    def add(self, index: Any, row: Row, *, where: ArrayLike) -> Self:
        """As `set`, but adding to what is there."""
        return self.with_data(to_write(self.data, index, _to_store(row, self._width), where=where, add=True))
