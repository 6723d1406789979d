"""How long a bus takes at a stop and on a link (eqs. 22-26)."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.smooth import positive
from transitjax.scenario.arrays.network import DwellTimes, StopRow

SAME_INSTANT = 0.05
"""Seconds. A passenger who reaches the stop as the bus leaves is on it, whatever the rounding."""
KMH = 3.6
"""Kilometres per hour in a metre per second."""


def time_to_first_boarding(dwell: DwellTimes, alighting: Array) -> Array:
    return dwell.door + dwell.shared * dwell.alighting * alighting


def service_time(dwell: DwellTimes, alighting: Array, boarding: Array) -> Array:
    """Eq. 24, with a door time and a form for separate doors."""
    off, on = dwell.alighting * alighting, dwell.boarding * boarding
    return dwell.door + off + jnp.where(dwell.shared > 0, on, positive(on - off))


def stretch(dwell: DwellTimes, rate: Array) -> Array:
    """How many board for each one who is waiting, counting those who arrive meanwhile."""
    return 1 / (1 - jnp.minimum(rate * dwell.boarding, 0.999))


def mean_speed(link: StopRow, running_factor: Array) -> Array:
    """In km/h."""
    return KMH * link.distance / (link.run_mean * running_factor)


def speed_range(link: StopRow, running_factor: Array) -> tuple[Array, Array]:
    """The changes of speed that may be ordered, in km/h. No order more than halves a bus's speed."""
    return -jnp.minimum(link.slower_kmh, mean_speed(link, running_factor) / 2), link.faster_kmh


def speed_change_for(link: StopRow, running_factor: Array, seconds: Array) -> Array:
    """The order that adds these seconds to the link's mean time."""
    return -mean_speed(link, running_factor) * seconds / (link.run_mean * running_factor + seconds)


def running_time(link: StopRow, running_factor: Array, speed_change: Array) -> Array:
    """The mean time on a link under a speed order, which is clipped to its range (eq. 25)."""
    slowest, fastest = speed_range(link, running_factor)
    # Not `clip`, which would halve the gradient of an order that sits on its bound.
    change = jnp.where(speed_change > fastest, fastest, jnp.where(speed_change < slowest, slowest, speed_change))
    return link.run_mean * running_factor / (1 + change / mean_speed(link, running_factor))
