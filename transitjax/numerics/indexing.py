"""Reading and writing arrays inside a compiled loop, without XLA copying them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike

from transitjax.numerics.forms import Form, current_form
from transitjax.numerics.kernels import barrier

Tree = TypeVar("Tree")

NEVER = 1e7
"""A time later than any event. It is finite, since infinities turn gradients into NaN."""

NOWHERE = 2**24
"""An index past the end of any table, for a link that leads nowhere. Reading it gives the last row."""

READ = "read"
"""The name under which a checkpoint can keep what a step has `read`, in place of the arrays that it read from."""

# A scatter of runs of numbers into a flat array, each from a place of its own.
_RUNS = jax.lax.ScatterDimensionNumbers(
    update_window_dims=(1,), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,)
)


def as_index(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.int32)


def take(array: Any, index: Any) -> Array:
    """`array[index]`, with indices past either end clipped to it."""
    parts = index if isinstance(index, tuple) else (index,)
    array = jnp.asarray(array)
    if not any(isinstance(part, slice) for part in parts):
        return _rows(array, *parts) if jnp.issubdtype(array.dtype, jnp.floating) else _by_row_number(array, *parts)
    if all(np.ndim(part) == 0 for part in parts):
        return take(array, tuple(part if isinstance(part, slice) else jnp.asarray(part)[None] for part in parts))[0]
    return array.at[parts].get(mode="clip", wrap_negative_indices=False)


def _row_number(array: Array, parts: Sequence[Any]) -> Array:
    number: Any = 0
    for part, size in zip(parts, array.shape, strict=False):
        number = number * size + jnp.clip(part, 0, size - 1)
    return jnp.asarray(number)


def _by_row_number(array: Array, *parts: Any) -> Array:
    """One row number is far cheaper than its parts, which XLA would clip and combine anew for each element."""
    rest, number = array.shape[len(parts) :], _row_number(array, parts)
    rows = array.reshape(math.prod(array.shape[: len(parts)]), math.prod(rest))
    # Always a gather. In one kernel, XLA's CPU backend can mistake JAX's `dynamic_slice.n` for the
    # `dynamic-slice.n` that it makes of a gather, and then fails to compile or calls the wrong one.
    return rows.at[jnp.atleast_1d(number)].get(mode="clip", wrap_negative_indices=False).reshape(number.shape + rest)


_rows = jax.custom_jvp(_by_row_number)


@_rows.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The tangent is not reshaped. XLA can then add its transpose to a table in place, and need not make a new one."""
    rows, parts = _rows(*primals), jnp.broadcast_arrays(*map(jnp.atleast_1d, primals[1:]))
    return rows, tangents[0].at[tuple(parts)].get(mode="clip", wrap_negative_indices=False).reshape(rows.shape)


def read(array: Any, index: Any) -> Array:
    """As `take`, from an array that the steps of a loop rewrite."""
    return as_read(take(array, index))


def as_read(values: Array) -> Array:
    """The same values, marked as what a step has read, so that a gradient keeps them and not their source."""
    return checkpoint_name(values, READ)


def put(array: Array, index: Any, values: Any, *, where: ArrayLike = True, add: bool = False) -> Array:
    """`array` with `values` set or added at `index`, wherever `where` holds."""
    first, *rest = index if isinstance(index, tuple) else (index,)
    # A scatter has no mask, but it skips an index that is out of range.
    index = first if where is True else jnp.where(where, first, len(array)), *rest
    rest_shape = array.shape[len(index) :]
    if len(rest_shape) > 1 and not any(isinstance(part, slice) for part in index):
        # XLA would copy values that have several axes into another order first.
        flat = jnp.reshape(values, (*jnp.shape(values)[: -len(rest_shape)], -1))
        return put(array.reshape(*array.shape[: len(index)], -1), index, flat, add=add).reshape(array.shape)
    if add:
        return _scattered(array, index, values, add=True)
    return _setter(index)(array, values, *(part for part in index if not isinstance(part, slice)))


def _scattered(array: Array, index: tuple[Any, ...], values: Any, *, add: bool) -> Array:
    """Several whole rows go into the flattened array. XLA would otherwise copy them first, only to add an axis."""
    are_rows = array.ndim == len(index) + 1 and not any(isinstance(part, slice) for part in index)
    if not are_rows or not any(map(np.ndim, index)) or array.size >= 2**31 or current_form() is Form.GPU:
        place = array.at[index]
        return (place.add if add else place.set)(values, mode="drop", wrap_negative_indices=False)
    *grid, length = array.shape
    inside = [(part >= 0) & (part < size) for part, size in zip(index, grid, strict=True)]
    starts = jnp.where(functools.reduce(jnp.logical_and, inside), _row_number(array, index) * length, array.size)
    rows = jnp.broadcast_to(values, (*starts.shape, length)).reshape(-1, length).astype(array.dtype)
    scatter = jax.lax.scatter_add if add else jax.lax.scatter
    return scatter(array.ravel(), starts.reshape(-1, 1), rows, _RUNS, mode="drop").reshape(array.shape)


def _setter(pattern: tuple[Any, ...]) -> Any:
    """A function that sets values at an index which has slices where `pattern` has them."""

    def whole(parts: Sequence[Any]) -> tuple[Any, ...]:
        given = iter(parts)
        return tuple(next(given) if each is None else each for each in slices)

    @jax.custom_jvp
    def setter(array: Array, values: Array, *parts: Any) -> Array:
        return _scattered(array, whole(parts), values, add=False)

    @setter.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        """As a sum, whose transpose reads a row before it writes it. With JAX's own, XLA copies the whole array."""
        (array, _, *parts), (old, new, *_) = primals, tangents
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return setter(*primals), old
        replaced = old.at[whole(parts)].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        change = barrier(new - replaced)
        return setter(*primals), old.at[whole(parts)].add(change, mode="drop", wrap_negative_indices=False)

    slices = [part if isinstance(part, slice) else None for part in pattern]
    return setter


class _Write(NamedTuple):
    array: Array
    index_parts: tuple[Any, ...]
    values: Array
    where: ArrayLike
    add: bool

    def carried_out(self, values: Array) -> Array:
        return put(self.array, self.index_parts, values, where=self.where, add=self.add)


def to_write(array: Array, index: Any, values: Array, *, where: ArrayLike, add: bool = False) -> Any:
    """A stand-in for what `put` would return. It cannot be read until `commit` has been called on it."""
    return _Write(array, index if isinstance(index, tuple) else (index,), values, where, add)


def commit(tree: Tree) -> Tree:
    """The tree with all its writes carried out, after everything that they depend on has been read.

    XLA copies a whole array if it cannot tell that every read of it comes before a write to it.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda leaf: isinstance(leaf, _Write))
    values = iter(barrier([leaf.values for leaf in leaves if isinstance(leaf, _Write)]))
    return jax.tree.unflatten(
        structure, [leaf.carried_out(next(values)) if isinstance(leaf, _Write) else leaf for leaf in leaves]
    )


def side_by_side(function: Callable[[Any], tuple[Tree, Any]], items: Any) -> tuple[Tree, Any]:
    """Map a function over the first axis of `items`, so that one `commit` carries out all of its writes.

    It returns a tree with writes, whose other leaves must be the same for every item, and any results of its own.
    """
    layout: list[Any] = []

    def parts(item: Any) -> tuple[list[Array], Any]:
        tree, own = function(item)
        layout[:] = jax.tree.flatten(tree, is_leaf=lambda leaf: isinstance(leaf, _Write))
        return _computed_parts(layout[0]), own

    mapped, own = jax.vmap(parts)(items)
    return layout[1].unflatten(_with_parts(layout[0], mapped)), own


def _computed_parts(leaves: list[Any]) -> list[Array]:
    parts = jax.tree.leaves(
        [(leaf.index_parts, leaf.values, leaf.where) for leaf in leaves if isinstance(leaf, _Write)]
    )
    return [part for part in parts if isinstance(part, Array)]


def _with_parts(leaves: list[Any], parts: list[Array]) -> list[Any]:
    """The leaves, with other arrays in the places of their `_computed_parts`."""
    given = iter(parts)

    def refilled(write: _Write) -> _Write:
        old = write.index_parts, write.values, write.where
        index, values, where = jax.tree.map(lambda part: next(given) if isinstance(part, Array) else part, old)
        return write._replace(index_parts=index, values=values, where=where)

    return [refilled(leaf) if isinstance(leaf, _Write) else leaf for leaf in leaves]
