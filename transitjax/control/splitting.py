"""A controller as a compiled function takes it: arrays, which may change freely, and a remainder, which may not."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.numerics.fingerprint import fingerprint


class Remainder(NamedTuple):
    """All of a controller but its arrays. Another one compiles another program."""

    leaves: tuple[Any, ...]
    structure: Any
    code: str
    """A digest of the user's own code in it, and of the constants that this reads."""


def traceable(controller: Controller) -> Controller:
    """The controller with its Python floats and flags as arrays, so that changing them compiles nothing."""

    def convert(leaf: Any) -> Any:
        plain = isinstance(leaf, float | bool) or getattr(leaf, "weak_type", False)
        as_array = jnp.asarray if isinstance(leaf, jax.core.Tracer) else np.asarray
        return as_array(leaf, jnp.result_type(leaf)) if plain else leaf

    return jax.tree.map(convert, controller._fixed_structure())


def split_controller(controller: Controller) -> tuple[Any, Remainder]:
    if not isinstance(controller, Controller):
        raise InputError(f"{controller!r:.60} is not a controller; pass an instance of a Controller subclass")
    arrays, rest = eqx.partition(traceable(controller), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    code = "" if controller._is_ours else _first_name(_digest(rest)).code
    return arrays, Remainder(leaves=tuple(leaves), structure=structure, code=code)


@contextlib.contextmanager
def rejoined(arrays: Any, remainder: Remainder) -> Iterator[Controller]:
    """The controller again, for as long as it is being traced."""
    rest = remainder.structure.unflatten(remainder.leaves)
    yield eqx.combine(arrays, rest)
    if remainder.code:
        # What the controller itself changes while it is traced, such as a count of its calls, is no edit.
        _first_name(_digest(rest)).code = remainder.code


def _digest(rest: Any) -> str:
    package = __name__.partition(".")[0]
    own = {type(rest).__module__.partition(".")[0]} - {package}
    return fingerprint([rest], follow=own, skip=[package])


class _Name:
    def __init__(self, code: str) -> None:
        self.code = code


_first_name = functools.lru_cache(maxsize=1024)(_Name)
"""For a digest, the one under which the same code was traced."""
