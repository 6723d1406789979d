"""Named fields stacked in one array.

Each gather or scatter in a compiled loop is a call of its own, so fields that are read together
are stored together. Everything is a float: whole numbers are exact up to 2**24.
"""

import math
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Row = TypeVar("Row", bound=tuple[Any, ...])

NEVER = 1e7
"""A time later than any event. Finite, since infinities turn gradients into NaN."""

_MANY = 32

NOWHERE = 2**24
"""An index past the end of any table: reading it gives the last row, and writing it does nothing."""


def as_index(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.int32)


def round_up(size: int, least: int = 8) -> int:
    """The next of a few sizes per doubling, so that similar scenarios share a compiled program."""
    step = max(least, 2 ** (max(size, 1).bit_length() - 3))
    return -(-size // step) * step


def step_up(size: int, least: int, most: int, factor: int = 2) -> int:
    """The next of very few sizes, for padding that costs little. Past `most` it would cost memory."""
    while least < size:
        least *= factor
    return least if least <= most else round_up(size)


def before(values: Any) -> Any:
    """[line, stop, ...]: sums over the earlier stops."""
    return values.cumsum(axis=1) - values


def host_row(row_type: Any, *values: Any, **named: Any) -> Any:
    """A row of NumPy floats."""
    return row_type(*(np.asarray(value, float) for value in row_type(*values, **named)))


def stack(row: tuple[Any, ...]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(field, float) for field in row)), axis=-1)


class Table(eqx.Module, Generic[Row]):
    """Rows of a NamedTuple type on a grid. `table[line, stop]` is a row; any NumPy index works."""

    data: Float[Array, "*grid field"]
    row_type: type[Row] = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Row) -> Self:
        """From one NamedTuple whose fields broadcast to the grid. NumPy fields stay on the host."""
        if any(isinstance(field, Array) for field in rows):
            return cls(stack(rows), type(rows))
        data: Any = np.stack(np.broadcast_arrays(*rows), axis=-1).astype(float)
        return cls(data, type(rows))

    @classmethod
    def zeros(cls, row_type: type[Row], *grid: int) -> Self:
        return cls(jnp.zeros((*grid, len(row_type._fields))), row_type)  # type: ignore[attr-defined]

    def _unpack(self, data: Any) -> Row:
        return self.row_type(*(data[..., i] for i in range(data.shape[-1])))

    @property
    def all(self) -> Row:
        """Every field over the whole grid."""
        return self._unpack(self.data)

    def __getitem__(self, index: Any) -> Row:
        # Each field is picked out of a batch's rows once. XLA would otherwise do so, element by element, at every use.
        return jax.tree.map(jax.lax.optimization_barrier, self._unpack(take(self.data, index)))

    def set(self, index: Any, row: Row) -> Self:
        return type(self)(put(self.data, index, stack(row)), self.row_type)

    def add(self, index: Any, row: Row) -> Self:
        data = self.data.at[index].add(stack(row), mode="drop", wrap_negative_indices=False)
        return type(self)(data, self.row_type)


def take(array: Any, index: Any) -> Array:
    """`array[index]`, with indices past either end clipped to it."""
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, Array) for part in parts) and all(np.ndim(part) == 0 for part in parts):
        # Always a gather. In one kernel, XLA's CPU backend can mistake JAX's `dynamic_slice.n` for the
        # `dynamic-slice.n` that it makes of a gather, and then fails to compile or calls the wrong one.
        return take(array, tuple(jnp.asarray(part)[None] for part in parts))[0]
    single = 1 < len(parts) == np.ndim(array) and not any(isinstance(part, slice) for part in parts)
    if single and math.prod(np.broadcast_shapes(*map(np.shape, parts))) >= _MANY:
        # XLA would clip and multiply every part anew for each of many single elements.
        flat: Any = 0
        for part, size in zip(parts, array.shape, strict=True):
            flat = jax.lax.optimization_barrier(flat * size + jax.lax.optimization_barrier(jnp.clip(part, 0, size - 1)))
        array, index = jnp.ravel(array), flat
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


@jax.custom_jvp
def put(array: Array, index: Any, value: Any) -> Array:
    """`array` with `value` at `index`. An index past the end writes nothing."""
    return array.at[index].set(value, mode="drop", wrap_negative_indices=False)


@put.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """As a sum, whose transpose reads a row before it writes it. With JAX's own, XLA copies the whole array."""
    (array, index, _), (old, _, new) = primals, tangents
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return put(*primals), old
    replaced = old.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    change = jax.lax.optimization_barrier(new - replaced)
    return put(*primals), old.at[index].add(change, mode="drop", wrap_negative_indices=False)


def smallest(values: Float[Array, "*rows n"], count: int) -> tuple[list[Array], list[Array]]:
    """The `count` least values along the last axis, in order, and where they are. NEVER once they run out."""
    found, places = [], []
    # Counted from the end, since XLA would build 0, 1, 2... anew for each row, and loads this from memory.
    after = np.arange(values.shape[-1], dtype=np.int32)[::-1]
    for _ in range(count):
        found.append(values.min(axis=-1))
        # Two plain reductions vectorise on a CPU; argmin does not.
        left = jnp.where(values == found[-1][..., None], after, 0).max(axis=-1)
        places.append(after[0] - left)
        values = jnp.where(after == left[..., None], NEVER, values)
    return found, places
