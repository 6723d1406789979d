"""Reductions over a short leading axis, written so that a CPU runs them along the batch's axis, which is last.

XLA compiles `sum(axis=0)` to a loop that takes one element at a time, and is eight times slower than adding slices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_AT_ONCE = 12


def folded(join: Callable[[Array, Array], Array], values: Array) -> Array:
    """The first axis, reduced by an associative function."""
    rest = []
    while len(values) > _AT_ONCE:
        parts = max(range(_AT_ONCE // 2, _AT_ONCE + 1), key=lambda parts: (-(len(values) % parts), parts))
        size = len(values) // parts
        rest += [values[i] for i in range(parts * size, len(values))]
        slices = (values[i * size : (i + 1) * size] for i in range(parts))
        values = jax.lax.optimization_barrier(functools.reduce(join, slices))
    return functools.reduce(join, [*(values[i] for i in range(len(values))), *rest])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def summed(values: Array, axes: int = 1) -> Array:
    """Over the first `axes` axes."""
    values = jnp.reshape(values, (math.prod(values.shape[:axes]), *values.shape[axes:]))
    return jax.lax.optimization_barrier(folded(jnp.add, values)) if len(values) else values.sum(0)


@summed.defjvp
def _(axes: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A plain sum, whose transpose is a broadcast. That of slices would pad each of them.
    return summed(*primals, axes), jnp.sum(tangents[0], axis=tuple(range(axes)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def repeated(value: Array, count: int) -> Array:
    """Along a new first axis. Unlike a broadcast's, its transpose adds slices."""
    return jnp.broadcast_to(value, (count, *value.shape))


@repeated.defjvp
def _(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return repeated(*primals, count), jnp.stack(tangents * count)


@jax.custom_jvp
def row(values: Array, index: Array) -> Array:
    """`values[index]`."""
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False)


@row.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A masked sum, since the transpose of indexing is an update in place, which does not vectorise.
    values, index = primals
    mask = jax.lax.broadcasted_iota(index.dtype, values.shape, 0) == index
    return row(*primals), jnp.where(mask, tangents[0], 0).sum(0)
