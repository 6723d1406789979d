"""Who is ahead of whom, among buses whose last stop visits have not been reported yet."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.estimate.reports import BusReport
from transitjax.numerics.indexing import NEVER

TIE = 0.01
"""Seconds. Of two buses that are forecast to come together, one is taken to be this much ahead."""


def in_likely_order(arrival: Array, seen: BusReport, own: BusReport, *, trip: Array, level: Array) -> Array:
    """By bus, the arrivals at their next stops, corrected for what the deciding bus has met at those stops.

    `seen` has the last reports of a line's buses, and `own` every version of the deciding bus's, which is now on
    `trip`. A bus that arrives at its `level` would be here together with it, after the usual times.

    In a bunch, usual dwells say little of who gets here first, and two buses could each take the other for the
    follower. So both keep to the order at the last stop of which both know.
    """
    own_then = jnp.full_like(arrival, NEVER)
    for own_trip, next_stop, time in zip(own.trip, own.next_stop, own.time, strict=True):
        own_then = jnp.where((own_trip == trip) & (next_stop == seen.next_stop + 1), time, own_then)

    corrected = jnp.where(arrival > own_then, jnp.maximum(arrival, level + TIE), jnp.minimum(arrival, level - TIE))
    return jnp.where(own_then < NEVER / 2, corrected, arrival)
