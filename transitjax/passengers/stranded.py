"""Counted passengers whom no bus took. Each is charged a further headway, so that no controller gains by them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.smooth import later, positive
from transitjax.numerics.table import as_index, take
from transitjax.numerics.vectors import summed
from transitjax.passengers.arrivals import between, locate
from transitjax.passengers.crowd import Crowd
from transitjax.scenario.arrays.network import NetworkArrays


class Stranded(NamedTuple):
    """By queue."""

    line: Array
    stop: Array
    people: Array
    journeys: Array
    """Those of them who came after the last bus, and so have not been counted yet."""
    transfers: Array
    waiting: Array
    transfer: Array
    denied: Array


def stranded(network: NetworkArrays, crowd: Crowd) -> Stranded:
    queue, state = network.queues.all, crowd.queues.all
    line, stop = as_index(queue.home_line), as_index(queue.home_stop)
    headway = network.stops[line, stop].headway
    since = later(queue.counted_from, state.served)
    until = later(since, queue.counted_until)
    late = between(*(locate(network, jnp.arange(len(since)), queue, time) for time in (since, until)))

    walking, target = crowd.walking.all, as_index(network.connections.all.queue)
    gives_up = later(walking.ready, take(queue.counted_until, target)) + take(headway, target)
    changing, transfer = (
        jnp.zeros_like(headway).at[target].add(summed(each), mode="drop")
        for each in (walking.counted, walking.counted * gives_up - walking.since)
    )
    return Stranded(
        line,
        stop,
        people=late.counted + changing + state.denied_counted,
        journeys=late.counted,
        transfers=changing,
        waiting=late.waited + late.counted * headway,
        transfer=transfer,
        denied=state.denied_counted * (positive(queue.counted_until - state.served) + headway),
    )
