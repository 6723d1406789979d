"""A step's events, taken a few at a time. Each turn is only as much work as the largest of its events needs."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from transitjax.numerics.indexing import NEVER, take
from transitjax.numerics.kernels import computed_once, in_any
from transitjax.numerics.packing import first_true, limit_of_few
from transitjax.simulator.events import Due

# From a step of fewer turns, leaving events out would cost more in further steps than it saves.
_FEWEST_TURNS = 3

Result = TypeVar("Result")
Turn = Callable[[Result, Due, Int[Array, " event"]], Result]
"""From the result so far, a few of a step's events, and their places among them all, it gives the next result."""


def in_turns(
    ways: Sequence[Turn[Result]], first: Result, due: Due, kinds: Int[Array, " event"], *, at_once: int
) -> Result:
    """The result after all the real events, which cannot affect each other.

    There is a way to take a turn for each kind of event, from the dearest to the cheapest. Each also serves the kinds
    after its own, so those fill up its last turn.
    """
    events, turns = len(kinds), -(-len(kinds) // at_once) + 1
    by_kind = due.real & (kinds == np.arange(len(ways))[:, None])
    kind, lane = jnp.divmod(first_true(by_kind.ravel(), turns * at_once).reshape(turns, at_once), events)
    queue = computed_once((Due(real=kind < len(ways), line=take(due.line, lane), trip=take(due.trip, lane)), lane))
    first_kinds = computed_once(kind[:, 0])

    def is_wanted(number: int, carry: tuple[Array, Result]) -> Array:
        return in_any(take(first_kinds, carry[0]) <= number)

    def take_turn(way: Turn[Result], carry: tuple[Array, Result]) -> tuple[Array, Result]:
        turn, result = carry
        return turn + 1, way(result, *computed_once(jax.tree.map(lambda rows: take(rows, turn), queue)))

    carry = jnp.zeros((), jnp.int32), first
    for number, way in enumerate(ways):
        carry = jax.lax.while_loop(functools.partial(is_wanted, number), functools.partial(take_turn, way), carry)
    return carry[1]


def in_full_turns(due: Due, time: Float[Array, " event"], *, at_once: int, counted: ArrayLike = True) -> Due:
    """The step's events, less the latest few if they would leave its last turn part empty. The next step takes those.

    Only the events that are `counted` take up a place in a turn.
    """
    is_counted, after_first = due.real & counted, jax.lax.stop_gradient(time - time[0])
    count, seconds = is_counted.sum(dtype=jnp.int32), computed_once(jnp.where(is_counted, after_first, NEVER))
    spare, span = count % at_once, jnp.where(is_counted, after_first, 0).max()
    limit = limit_of_few(seconds, count - spare, least=jnp.zeros_like(span), span=span)
    stays = (after_first <= limit) | (spare == 0) | (count < _FEWEST_TURNS * at_once)
    return due._replace(real=computed_once(due.real & stays))
