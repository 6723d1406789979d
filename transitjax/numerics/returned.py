"""Checks on what users' own functions return, so that a mistake is named before JAX trips over it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.errors import InputError


def is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return isinstance(value, int | float | jax.Array)


def described(value: Any) -> str:
    if is_numeric(value):
        kind = jnp.result_type(value)
        return f"an array of {kind} in shape {jnp.shape(value)}" if jnp.ndim(value) else f"one {kind}"
    if type(value) in (tuple, list):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a value of type {type(value).__name__}"


def name_of(function: Any) -> str:
    """That of a function, or of an object's class."""
    return getattr(function, "__name__", type(function).__name__)


def as_numbers(value: Any, shape: tuple[int, ...], who: str, remedy: str = "") -> Any:
    """The value, which must be real and have this shape. An array of one element counts as one number."""
    if is_numeric(value) and not jnp.iscomplexobj(value):
        if jnp.shape(value) == shape:
            return value
        if not shape and jnp.size(value) == 1:
            return value.reshape(())
    wanted = f"an array in shape {shape}" if shape else "one number"
    raise InputError(f"{who} gave {described(value)}; give {wanted}{remedy}")
