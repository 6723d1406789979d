"""Calls that XLA keeps as calls. Otherwise it copies a formula into each of its readers, and runs it in their shape."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn

_MARK = "apart"


def apart(function: Callable[..., Any]) -> Callable[..., Any]:
    """Within a piece, this function of arrays is evaluated once, by itself. Elsewhere it is a plain `jit`."""

    def marked(*arguments: Any) -> Any:
        return function(*arguments)

    marked.__name__ = _MARK
    return jax.jit(marked)


def is_apart(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == _MARK


def kept(result: Any) -> Any:
    """The result of a jitted call, which will not be inlined."""
    return set_xla_metadata(result, inlineable="false")
