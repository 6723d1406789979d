"""Rules for `vmap` that suit many small problems. Each wraps a function of arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from transitjax.numerics.kernels import VECTOR, all_batched, with_batch

Function = Callable[..., Any]

_GROUPS = 6


def batch_last(function: Function) -> Function:
    """Call `function` once, with the batch as every array's last axis."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        result = wrapped(
            *jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), all_batched(size, list(batched), list(arguments)))
        )
        return with_batch(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result))

    return wrapped


def where_wanted(function: Function, zeros: Function) -> Function:
    """`wrapped(wanted, *arguments)` is `function(*arguments)` if wanted, and otherwise `zeros(*arguments)`.

    Under `vmap`, `cond` would run the function for everyone. This packs those who want it into small groups.
    """

    @custom_vmap
    def wrapped(wanted: Array, *arguments: Any) -> Any:
        return jax.lax.fori_loop(0, wanted.astype(int), lambda *_: function(*arguments), zeros(*arguments))

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        wanted, *rest = all_batched(size, list(batched), list(arguments))
        group = min(size, -(-size // (_GROUPS * VECTOR)) * VECTOR)
        place = jnp.where(wanted, jnp.cumsum(wanted) - 1, size + group)
        queue = jnp.full(size + group, size).at[place].set(jnp.arange(size), mode="drop")

        def serve(turn: Array, results: Any) -> Any:
            members = jax.lax.dynamic_slice_in_dim(queue, turn * group, group)
            # Spare places repeat the first member, so that they prolong no loop.
            taken = jnp.where(members < size, members, members[0])
            found = jax.vmap(function)(*jax.tree.map(lambda leaf: leaf.at[taken].get(mode="clip"), rest))
            return jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), results, found)

        return with_batch(jax.lax.fori_loop(0, -(-wanted.sum() // group), serve, jax.vmap(zeros)(*rest)))

    return wrapped
