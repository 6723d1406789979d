"""Passengers between two buses: off their feeder, and not yet met by their connection (eqs. 16-17)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.model.counts import Draw, rounded, some_of
from transitjax.model.smooth import positive, ratio, with_gradient_of
from transitjax.scenario.table import NEVER

SAME_INSTANT = 0.05
"""Seconds. A passenger who reaches the stop as the bus leaves is on it, whatever the rounding."""

# A missed connection is a jump. Its gradient is read off those caught with less than this to spare.
_NEAR_MISS_S = 10.0


class Groups(NamedTuple):
    """Those whom each of a connection's latest feeders set down, oldest first."""

    ready: Array
    """When they reach the connecting stop."""
    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


def split(
    alighting: Array, expected: Array, bound_for: Float[Array, " connection"], draws: tuple[Draw | None, Draw | None]
) -> Float[Array, " connection"]:
    """How many of those alighting take each connection, given the expected numbers of both."""
    running = jnp.cumsum(bound_for)
    share = ratio(running[-1], expected)
    changing = some_of(alighting, alighting * share, draws[0])
    so_far = rounded(changing * ratio(running, running[-1]), draws[1])
    return jnp.diff(so_far, prepend=0)


def set_down(groups: Groups, new: Groups) -> Groups:
    """Append a group to each connection. The two oldest merge to make room."""

    def shift(field: Array, oldest: Array, newest: Array) -> Array:
        return jnp.concatenate([oldest[:, None], field[:, 2:], newest[:, None]], axis=1)

    ready = jnp.where(groups.people[:, 1] > 0, groups.ready[:, 1], groups.ready[:, 0])
    sums = (shift(old, old[:, 0] + old[:, 1], added) for old, added in zip(groups[1:], new[1:], strict=True))
    return Groups(shift(groups.ready, ready, new.ready), *sums)


def forget_before(groups: Groups, time: Array) -> Groups:
    """Without those whom buses before `time` would have taken, had they been simulated. -NEVER keeps everyone.

    A long feeder line warms up long before a short connecting one. Its passengers would otherwise pile up at
    the stop and overload that line into the measured window. Nobody set down inside the window is forgotten.
    """
    # The oldest group is a merger of many, and bears only the time of its newest part.
    merged = (jnp.arange(groups.ready.shape[-1]) == 0) & (time > -NEVER / 2)
    stale = (groups.ready < 0) & (merged | (groups.ready < time))
    return Groups(groups.ready, *(jnp.where(stale, 0, field) for field in groups[1:]))


def caught(groups: Groups, departure: Array) -> Array:
    """1 for each group that is in time, with the gradient of the chance that it is."""
    margin = departure - groups.ready
    density = 2 / _NEAR_MISS_S * positive(1 - margin / _NEAR_MISS_S)
    in_time = (margin >= -SAME_INSTANT).astype(margin.dtype)
    return with_gradient_of(in_time, stop_gradient(in_time * density) * margin)


def remove(groups: Groups, share: Array) -> tuple[Groups, Groups]:
    """The groups less a share of each, and the totals taken."""
    taken = [field * share for field in groups[1:]]
    left = Groups(groups.ready, *(field - part for field, part in zip(groups[1:], taken, strict=True)))
    return left, Groups(jnp.zeros(()), *(part.sum() for part in taken))
