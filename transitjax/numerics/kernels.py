"""Where one of XLA's kernels ends and the next begins, on a CPU.

Left alone, XLA repeats cheap arithmetic in every kernel that needs it, and once for each element there. It also puts
the days of a batch first in memory, though only the last axis is run through the processor's vector units. The
functions here change no value. In the GPU's form they do nothing, since its compiler joins and shares work well.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

from transitjax.numerics.forms import Form, current_form

Tree = TypeVar("Tree")

VECTOR = 8
"""The number of floats in a vector register."""
MOST_RESULTS = 8
"""XLA computes up to this many arrays in the kernel that joins them. Past that, each gets a kernel of its own."""
# Before this release, XLA drops barriers before it forms a CPU's kernels. A call that is not inlined does their work.
_BARRIERS_ARE_DROPPED = jax.__version_info__ < (0, 12)


def barrier(values: Tree) -> Tree:
    """The same values, all of which are computed before anything that uses any of them."""
    if _BARRIERS_ARE_DROPPED and current_form() is Form.CPU:
        with set_xla_metadata(inlineable="false"):
            return _barrier_in_a_call(values)
    return jax.lax.optimization_barrier(values)


@jax.jit
def _barrier_in_a_call(values: Tree) -> Tree:
    with set_xla_metadata(inlineable=None):
        return jax.lax.optimization_barrier(values)


def computed_once(values: Tree) -> Tree:
    """The same values, each computed by a kernel of its own and read from memory wherever it is used."""
    return jax.tree.map(barrier, values) if current_form() is Form.CPU else values


def _days_last(values: Array, batch_axes: int) -> Array:
    # Without the added axis, XLA would leave the values where they are and only relabel their axes.
    return jnp.atleast_1d(jnp.moveaxis(values, range(batch_axes), range(-batch_axes, 0)))[..., None, :]


def _days_first(values: Array, shape: tuple[int, ...], batch_axes: int) -> Array:
    return jnp.moveaxis(
        values.reshape(shape[batch_axes:] + shape[:batch_axes]), range(-batch_axes, 0), range(batch_axes)
    )


def _stacked(values: list[Array], batch_axes: int) -> list[Array]:
    stack = barrier(jnp.stack([_days_last(each, batch_axes) for each in values]))
    return [_days_first(each, values[0].shape, batch_axes) for each in stack]


def _unstacked(values: list[Array], batch_axes: int) -> list[Array]:
    (rows,) = values
    stack = barrier(_days_last(jnp.moveaxis(rows, -1, batch_axes), batch_axes))
    return [_days_first(each, rows.shape[:-1], batch_axes) for each in (stack if rows.ndim > 1 else stack[0])]


def _restacked(values: list[Array], batch_axes: int) -> list[Array]:
    stack = barrier(jnp.stack([_days_last(each, batch_axes) for each in values]))
    shape = values[0].shape
    rows = _days_first(
        jnp.moveaxis(stack.reshape(len(values), *shape[batch_axes:], -1), 0, -2), (*shape, len(values)), batch_axes
    )
    return [barrier(rows[..., None, :])[..., 0, :]]


def all_batched(size: int, batched: Any, values: Any) -> Any:
    """For a rule of `custom_vmap`: the values, with the batch's axis given to those that lack it."""
    return jax.tree.map(lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape)), values, batched)


def with_batch(results: Tree) -> tuple[Tree, Any]:
    """What such a rule returns, if all its results have the batch's axis."""
    return results, jax.tree.map(lambda _: True, results)


def _batch_aware(
    arrange: Callable[[list[Array], int], list[Array]], tangent: Callable[[list[Array]], list[Array]]
) -> Any:
    """A function that calls `arrange` with the number of batch axes that `vmap` has put in front of its arrays."""

    def with_batch_axes(count: int) -> Any:
        function = custom_vmap(lambda values: arrange(values, count))

        @function.def_vmap
        def _(size: int, batched: list[list[bool]], values: list[Array]) -> tuple[list[Array], list[bool]]:
            return with_batch(with_batch_axes(count + 1)(all_batched(size, batched[0], values)))

        return function

    # A custom batching rule has no reverse mode of its own.
    function = jax.custom_jvp(with_batch_axes(0))
    function.defjvp(lambda primals, tangents: (function(*primals), tangent(*tangents)))
    return jax.jit(function, inline=True)


_one_kernel = _batch_aware(_stacked, lambda tangents: [barrier(each) for each in tangents])
_transposed = _batch_aware(_unstacked, lambda tangents: _fields(*tangents))


_transposed_back = _batch_aware(_restacked, lambda tangents: [jnp.stack(tangents, axis=-1)])


def rows_from_fields(fields: list[Float[Array, "*rows"]]) -> Float[Array, "*rows field"]:
    """The other way round from `fields_along_days`, for up to `MOST_RESULTS` fields."""
    return jnp.stack(fields, axis=-1) if current_form() is Form.GPU else _transposed_back(fields)[0]


def _fields(rows: Array) -> list[Array]:
    return list(jnp.unstack(rows, axis=-1))


def fields_along_days(rows: Float[Array, "*rows field"]) -> list[Float[Array, "*rows"]]:
    """The fields of rows that have been gathered, laid out as by `along_days`."""
    return _fields(rows) if current_form() is Form.GPU else _transposed([barrier(rows)])


def along_days(values: Tree) -> Tree:
    """As `computed_once`, for numbers and short arrays. The days of a batch are put last in memory, side by side.

    Values of one shape and type share a kernel, so give together those that do not depend on each other.
    """
    if current_form() is Form.GPU:
        return values
    leaves, structure = jax.tree.flatten(values)
    leaves, alike = [jnp.asarray(leaf) for leaf in leaves], collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        alike[leaf.shape, leaf.dtype].append(place)
    for places in alike.values():
        for first in range(0, len(places), MOST_RESULTS):
            group = places[first : first + MOST_RESULTS]
            stack = [leaves[place] for place in group]
            alone = len(stack) == 1 and stack[0].size == 1
            for place, result in zip(group, barrier(stack) if alone else _one_kernel(stack), strict=True):
                leaves[place] = result
    return jax.tree.unflatten(structure, leaves)


@custom_vmap
def in_any(flag: Array) -> Array:
    """One flag for a whole batch. With one each, a loop or a branch would copy every member's state at every step."""
    return flag


in_any.def_vmap(lambda _, __, flag: (in_any(flag.any()), False))


@custom_vmap
def batched_like(leader: Array, values: Tree) -> Tree:
    """The same values, with a batch's axis wherever `leader` has one.

    Given a first state that is partly the same for every day, `vmap` would trace a loop twice to find that out.
    """
    return values


@batched_like.def_vmap
def _(size: int, batched: list[Any], leader: Array, values: Tree) -> tuple[Tree, Any]:
    return with_batch(all_batched(size, batched[1], values))


Step = Callable[[Any, Any], tuple[Any, Any]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_one_function(step: Step, state: Any, given: Any) -> tuple[Any, Any]:
    """The new state and the results of `step(state, given)`, as a loop that runs once.

    A CPU makes a loop into one function, and calls any other kernels one by one, which costs more than they do. It
    cannot do that for a user's loop around this if that holds a matrix product.
    """
    step = jax.jit(step, inline=True)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(step, state, given)[1])
    # Without the barrier, XLA would see that there is one turn, and take the loop away.
    start = jax.lax.optimization_barrier(jnp.asarray(True)), (state, blank)
    return jax.lax.while_loop(lambda now: now[0], lambda now: (jnp.asarray(False), step(now[1][0], given)), start)[1]


as_one_function.defjvp(jax.jvp)
