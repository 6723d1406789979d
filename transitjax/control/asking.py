"""Ask a controller, which may be a user's, and check what it answers."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.controller import Controller
from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Order
from transitjax.errors import InputError
from transitjax.numerics.returned import as_numbers, described, is_numeric
from transitjax.scenario.arrays.network import NetworkArrays


def _named(controller: Controller, method: str) -> str:
    return f"{type(controller._as_written).__name__}.{method}"


def _place(path: tuple[Any, ...]) -> str:
    return f"memory{jax.tree_util.keystr(path)}"


def first_memory(controller: Controller, network: NetworkArrays) -> Any:
    """The memory as a day begins, with every number as an array of a fixed type."""

    def as_array(path: tuple[Any, ...], leaf: Any) -> Array:
        if not is_numeric(leaf):
            raise InputError(
                f"{_named(controller, 'initial_memory')} returned {described(leaf)} as {_place(path)}; "
                "a memory holds only numbers and arrays, in any tuples, lists or dicts"
            )
        array = jnp.asarray(leaf)
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array

    return jax.tree.map_with_path(as_array, controller.initial_memory(network))


def memory_bytes(controller: Controller, network: NetworkArrays) -> int:
    if type(controller._as_written).initial_memory is Controller.initial_memory:
        return 0
    memory = jax.eval_shape(lambda network: first_memory(controller.prepare(network), network), network)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(memory))


def ask(controller: Controller, observation: Observation, memory: Any) -> tuple[Order, Any]:
    """The order and the next memory. If the order is not needed, nothing is remembered of the question."""
    remembers = type(controller._as_written).decide_with_memory is not Controller.decide_with_memory
    who = _named(controller, "decide_with_memory" if remembers else "decide")
    answer = controller.decide_with_memory(observation, memory)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError(f"{who} returned {described(answer)}; return a pair: an Order, and the memory")
    order, changed = _checked_order(answer[0], who), _checked_memory(answer[1], memory, who)
    return order, jax.tree.map(lambda new, old: jnp.where(observation.visit.needs_order, new, old), changed, memory)


def _checked_order(order: Any, who: str) -> Order:
    if not all(hasattr(order, name) for name in Order._fields):
        raise InputError(f"{who} returned {described(order)} as its order; return one such as Order(hold_s=30)")
    return Order._make(as_numbers(getattr(order, name), (), f"{who}, as its order's {name},") for name in Order._fields)


def _checked_memory(new: Any, old: Any, who: str) -> Any:
    found: object = jax.tree.structure(new)
    if found != (wanted := jax.tree.structure(old)):
        raise InputError(
            f"{who} returned a memory that is built as {found!s:.200}; "
            f"build it as initial_memory does, as {wanted!s:.200}"
        )

    def checked(path: tuple[Any, ...], new: Any, old: Array) -> Array:
        if not is_numeric(new) or jnp.shape(new) != old.shape or not _holds(old.dtype, jnp.asarray(new).dtype):
            raise InputError(
                f"{who} returned {described(new)} as {_place(path)}; "
                f"return {described(old)}, as initial_memory does, or change that to match"
            )
        return new if jnp.asarray(new).dtype == old.dtype else jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(checked, new, old)


def _holds(kept: Any, given: Any) -> bool:
    """Whether a value can be kept without losing its kind, as a fraction would in a whole number."""
    kinds = (jnp.bool_, jnp.integer, jnp.floating)
    ranks = [[jnp.issubdtype(dtype, kind) for kind in kinds] for dtype in (kept, given)]
    return kept == given or (all(map(any, ranks)) and ranks[0].index(True) >= ranks[1].index(True))
