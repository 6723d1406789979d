"""Reductions over a short leading axis, written so that a CPU runs them along the batch's axis, which is last.

XLA compiles `sum(axis=0)` to a loop that takes one element at a time, and is eight times slower than adding slices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.numerics.forms import Form, current_form
from transitjax.numerics.kernels import along_days, barrier

_AT_ONCE = 12
# For up to so many terms, it is cheaper to compile the work for each than to compute them all first.
_FEW = 4


def folded(join: Callable[[Array, Array], Array], values: Array, *, keep: Callable[[Array], Array] = barrier) -> Array:
    """The first axis, reduced by an associative function. A long one goes in rounds, whose results `keep` stores."""
    rest = []
    while len(values) > _AT_ONCE:
        parts = max(range(_AT_ONCE // 2, _AT_ONCE + 1), key=lambda parts: (-(len(values) % parts), parts))
        size = len(values) // parts
        rest += [values[i] for i in range(parts * size, len(values))]
        slices = (values[i * size : (i + 1) * size] for i in range(parts))
        values = keep(functools.reduce(join, slices))
    return functools.reduce(join, [*(values[i] for i in range(len(values))), *rest])


def summed(values: Array, axes: int = 1) -> Array:
    """The sum over the first `axes` axes."""
    if current_form() is Form.GPU:
        return jnp.sum(values, axis=tuple(range(axes)))
    return _sum_of_slices(values, axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _sum_of_slices(values: Array, axes: int) -> Array:
    values = jnp.reshape(values, (math.prod(values.shape[:axes]), *values.shape[axes:]))
    if len(values) == 1:
        return values[0]
    return barrier(folded(jnp.add, values)) if len(values) else values.sum(0)


@_sum_of_slices.defjvp
def _(axes: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A plain sum, whose transpose is a broadcast. That of slices would pad each of them.
    return _sum_of_slices(*primals, axes), jnp.sum(tangents[0], axis=tuple(range(axes)))


def total(values: Array) -> Array:
    """The sum over a short first axis, in code that is written for one day and mapped over many."""
    return _reduced(jnp.add, jnp.sum, values)


def least(values: Array) -> Array:
    """The minimum, likewise."""
    return _reduced(jnp.minimum, jnp.min, values)


def _reduced(join: Callable[[Array, Array], Array], reduce: Callable[..., Array], values: Array) -> Array:
    if current_form() is Form.GPU:
        return reduce(values, axis=0)
    return folded(join, along_days(values) if len(values) > _FEW else values, keep=along_days)


def running_totals(values: Float[Array, " item"]) -> Float[Array, " item"]:
    """The cumulative sums, likewise. XLA's own are not joined with the work around them."""
    earlier = np.tri(len(values), dtype=bool).T
    terms = jnp.where(earlier, (along_days(values) if len(values) > _FEW else values)[:, None], 0)
    return along_days(folded(jnp.add, terms, keep=along_days))


def repeated(value: Array, count: int) -> Array:
    """The value along a new first axis. On a CPU its transpose adds slices, as a broadcast's does not."""
    return jnp.broadcast_to(value, (count, *value.shape)) if current_form() is Form.GPU else _repeated(value, count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _repeated(value: Array, count: int) -> Array:
    return jnp.broadcast_to(value, (count, *value.shape))


@_repeated.defjvp
def _(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _repeated(*primals, count), jnp.stack(tangents * count)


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
