"""Who is ahead of whom, among buses whose last stop visits have not been reported yet."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.estimate.reports import BusReport, latest
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.smooth import positive

TIE = 0.01
"""Seconds. Of two buses that are forecast to come together, one is taken to be this much ahead."""
# Seconds. A shorter hold keeps no buses apart.
_NO_HOLD = 1.0


def in_likely_order(
    arrival: Array, seen: BusReport, own: BusReport, *, trip: Array, stop: Array, level: Array, headway: Array
) -> Array:
    """By bus, the arrivals at their next stops, corrected for what the deciding bus has met at those stops.

    `seen` has the last reports of a line's buses, and `own` every version of the deciding bus's, which is now at
    `stop` on `trip`. A bus that arrives at its `level` would be here together with it, after the usual times.

    In a bunch, usual dwells say little of who gets here first, and two buses could each take the other for the
    follower. So both keep to the order at the last stop of which both know. The exception is a bus that has just
    found the last stop emptied by the deciding one. If neither is being held, its short dwell may take it past.
    """
    own_then = jnp.full_like(arrival, NEVER)
    for own_trip, next_stop, time in zip(own.trip, own.next_stop, own.time, strict=True):
        own_then = jnp.where((own_trip == trip) & (next_stop == seen.next_stop + 1), time, own_then)

    last = latest(own, NEVER)
    hurried = arrival - last.boarding_share * positive(headway - positive(arrival - last.departure))
    is_held = (last.hold > _NO_HOLD) | ((seen.hold > _NO_HOLD) & (seen.next_stop > 0))
    passes = (seen.next_stop == stop - 1) & ~is_held & (hurried < level)
    from_behind = jnp.where(passes, hurried, jnp.maximum(arrival, level + TIE))
    corrected = jnp.where(arrival > own_then, from_behind, jnp.minimum(arrival, level - TIE))
    return jnp.where(own_then < NEVER / 2, corrected, arrival)
