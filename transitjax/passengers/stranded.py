"""Counted passengers whom no bus took. Each is charged a further headway, so that no controller gains by them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.smooth import later, positive
from transitjax.passengers.arrivals import Moment, between, locate
from transitjax.passengers.crowd import Crowd
from transitjax.passengers.put_off import Waiting
from transitjax.scenario.arrays.incidents import Destinations
from transitjax.scenario.arrays.passengers import PassengerArrays


class Stranded(NamedTuple):
    """Those of each queue, and then those of each connection."""

    line: Array
    stop: Array
    people: Array
    journeys: Array
    """Those of them who came after the last bus, and so have not been counted yet."""
    transfers: Array
    waiting: Array
    """This field and the next two are their seconds."""
    transfer: Array
    denied: Array


def stranded(arrays: PassengerArrays, crowd: Crowd) -> Stranded:
    counted, state = arrays.counted.all, crowd.queues.all
    since = later(counted.start, state.served)
    queues = arrays.queues.all
    # Nobody is counted after `counted.end`, so the last piece of a curve has the totals of that time.
    end = Moment(time=counted.end, piece=arrays.pieces[as_index(queues.last_piece)])
    late = between(locate(arrays, jnp.arange(len(since)), queues, since), end)
    nothing = jnp.zeros_like(since)
    at_stops = Stranded(
        line=as_index(counted.line),
        stop=as_index(counted.stop),
        people=late.counted + state.denied_counted,
        journeys=late.counted,
        transfers=nothing,
        waiting=late.waited + late.counted * counted.headway,
        transfer=nothing,
        denied=state.denied_counted * (positive(counted.end - state.served) + counted.headway),
    )
    if arrays.transfers is None or crowd.walking is None:
        return at_stops
    groups, joined = crowd.walking.all, arrays.transfers.queues
    target = jax.tree.map(lambda field: take(field, joined), counted)
    gives_up = later(groups.ready, target.end[:, None]) + target.headway[:, None]
    people = groups.counted.sum(axis=1)
    nothing = jnp.zeros_like(people)
    on_foot = Stranded(
        line=as_index(target.line),
        stop=as_index(target.stop),
        people=people,
        journeys=nothing,
        transfers=people,
        waiting=nothing,
        transfer=(groups.counted * gives_up - groups.since).sum(axis=1),
        denied=nothing,
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), at_stops, on_foot)


def stranded_on_the_way(arrays: Destinations, waiting: Waiting, headways: Float[Array, "line stop"]) -> Stranded:
    """Those of each group that was put off."""
    line, stop = waiting.call.T
    people = waiting.people[:, 1].sum(axis=1)
    gives_up = later(waiting.since, take(arrays.gives_up, (line, stop))) + take(headways, (line, stop))
    nothing = jnp.zeros_like(people)
    return Stranded(
        line=line,
        stop=stop,
        people=people,
        journeys=nothing,
        transfers=people,
        waiting=nothing,
        transfer=people * (gives_up - waiting.since),
        denied=nothing,
    )
