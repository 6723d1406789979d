"""Something for each queue at a call, as a list of parts.

A few queues are a scalar each, because a short last axis keeps XLA from vectorising over the days of a batch.
Many are one array, because each part is compiled by itself. Code that maps over parts is the same for both.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array

_MOST_SCALARS = 4


def in_parts(values: Array) -> list[Array]:
    return list(values) if len(values) <= _MOST_SCALARS else [values]


def total(parts: Iterable[Array]) -> Array:
    first, *rest = (jnp.sum(part) for part in parts)
    return sum(rest, first)


def least(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.minimum, (part.min() for part in parts))
