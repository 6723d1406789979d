"""Small helpers that keep gradients finite and meaningful."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def positive(value: Any) -> Array:
    """max(value, 0), with no gradient at zero. It differentiates to one select; `maximum` to several."""
    return jnp.where(value > 0, value, 0)


def blurred_positive(value: Array, width: ArrayLike) -> Array:
    """The mean of `positive` over an even spread of `width` to either side."""
    return jnp.where(value > width, value, positive(value + width) ** 2 / (4 * width))


def later(time: Array, other: Array) -> Array:
    """The later of two times, with all the gradient going to the first where they are equal."""
    return jnp.where(other > time, other, time)


def ratio(part: Array, total: Array, empty: ArrayLike = 0.0) -> Array:
    """part / total, or `empty` where the total is nothing."""
    some = total > 1e-5
    return jnp.where(some, part / jnp.where(some, total, 1), empty)


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`. Where no gradient is taken, that is never computed."""
    return value


@with_gradient_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = with_gradient_of(*primals)
    return value, jnp.broadcast_to(tangents[1], jnp.shape(value)).astype(jnp.result_type(value))


def above_zero(margin: Array, width: float) -> Array:
    """1 where a margin is above zero, with the slope of the chance that it is. That is read off the small margins."""
    density = jax.lax.stop_gradient(positive(1 - jnp.abs(margin) / width) / width)
    return with_gradient_of((margin > 0).astype(margin.dtype), density * margin)


def only_just(happened: Array, margin: Array, width: float) -> Array:
    """Likewise for something whose margin is known only where it has happened, so that the slope is read off those.

    They are weighted so as to carry their trend on to a margin of zero.
    """
    density = jax.lax.stop_gradient(happened * (margin < width) * (4 - 6 * margin / width) / width)
    return with_gradient_of(happened.astype(margin.dtype), density * margin)
