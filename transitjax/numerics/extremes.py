"""The least and the greatest along a last axis, such as a line's buses, written so that a CPU vectorises them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.numerics.forms import Form, current_form
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.kernels import barrier

# The floats in the widest vector register.
_COLUMNS = 16


def smallest(values: Float[Array, "*rows n"], count: int) -> list[Array]:
    """The `count` least values along the last axis, in order. They are NEVER once the values run out."""
    parts, rest = divmod(values.shape[-1], _COLUMNS)
    if parts >= 2 * count and not rest and current_form() is Form.CPU:
        # One pass keeps the least of each column, so that the several passes below have few values to go over.
        values = barrier(jnp.concatenate(lowest_of(jnp.split(values, parts, axis=-1), count), axis=-1))
    found = [minimum(values)]
    while len(found) < count:
        values = jnp.where(np.arange(values.shape[-1]) == place_of(found[-1], values)[..., None], NEVER, values)
        found.append(minimum(values))
    return found


def lowest_of(arrays: Sequence[Array], count: int) -> list[Array]:
    """Element by element, the `count` least values among some arrays, in order."""
    kept: list[Array] = []
    for new in arrays:
        for place, old in enumerate(kept):
            kept[place], new = jnp.where(new < old, new, old), jnp.where(new < old, old, new)
        kept = [*kept, new][:count]
    return kept


def place_of(value: Array, values: Float[Array, "*rows n"]) -> Array:
    """The first place along the last axis that holds a value. With `min`, this vectorises as `argmin` does not."""
    places = np.arange(values.shape[-1], dtype=np.int32)
    return jnp.where(values == value[..., None], places, places[-1]).min(axis=-1)


def minimum(values: Float[Array, "*rows n"]) -> Array:
    """The least along the last axis, of values that are not NaN."""
    return _minimum_as_integers(values) if current_form() is Form.CPU else values.min(axis=-1)


def maximum(values: Float[Array, "*rows n"]) -> Array:
    """The greatest, likewise."""
    return -minimum(-values)


@jax.custom_jvp
def _minimum_as_integers(values: Array) -> Array:
    """XLA looks for NaN at each step of a minimum of floats. Read as integers, their bits can take the same order."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    lowest = ordered(jax.lax.bitcast_convert_type(values, integer)).min(axis=-1)
    return jax.lax.bitcast_convert_type(ordered(lowest), values.dtype)


@_minimum_as_integers.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda values: values.min(axis=-1), primals, tangents)
