"""Where all the passengers are: on buses, left at stops, or changing lines."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.indexing import NEVER
from transitjax.numerics.table import Table
from transitjax.passengers.put_off import Detour, Waiting
from transitjax.scenario.arrays.incidents import IncidentArrays
from transitjax.scenario.arrays.passengers import PassengerArrays


class Queue(NamedTuple):
    """A queue as the last bus left it. That bus has met everyone who comes before it leaves, which may be to come."""

    served: Array
    """Everyone who comes before this time has met a bus. It is -NEVER before the first."""
    denied: Array
    """How many of them found no room."""
    denied_changing: Array
    """How many of those came from another bus."""
    denied_counted: Array
    denied_counted_changing: Array
    newly_denied: Array
    """How many of the counted were first refused by the last bus."""
    pace: Array
    """How many a second come while the last bus stands there, which tells how many of the denied are yet to come."""


class Groups(NamedTuple):
    """Those whom each of a connection's latest feeders set down, oldest first."""

    ready: Array
    """When they reach the connecting stop."""
    people: Array
    counted: Array
    since: Array
    """The sum, over the counted, of their feeder's arrival time."""


class Crowd(NamedTuple):
    riders: Float[Array, "line bus 2 column"]
    """The numbers on board in the columns of `NetworkArrays.destinations`, for everyone and for the counted."""
    queues: Table[Queue]  # queue
    walking: Table[Groups] | None  # connection group
    put_off: Waiting | None

    @classmethod
    def empty(cls, arrays: PassengerArrays, lines: int, buses: int, incidents: IncidentArrays | None) -> Self:
        no_queue = Queue._make([0.0] * len(Queue._fields))._replace(served=-NEVER)  # type: ignore[arg-type]
        walking = None
        if arrays.transfers is not None:
            nobody = Groups(ready=-NEVER, people=0, counted=0, since=0)  # type: ignore[arg-type]
            walking = Table.filled(nobody, (len(arrays.transfers.queues), arrays.transfers.groups))
        return cls(
            riders=jnp.zeros((lines, buses, 2, arrays.mixes.shape[-1])),
            queues=Table.filled(no_queue, (len(arrays.queues.data),)),
            walking=walking,
            put_off=None if incidents is None else Waiting.nobody(incidents.destinations),
        )


class Call(NamedTuple):
    """A bus at a stop, as passengers meet it."""

    real: Array
    """Whether it happens. If not, it moves nobody."""
    line: Array
    bus: Array
    stop: Array
    arrival: Array
    closing: Array
    """Where transfers board, a bus is served in a second round as it is about to leave, for feeders that came late."""
    capacity: Array
    usual_dwell: Array
    not_before: Array
    """The earliest that the bus ahead lets it leave."""
    detour: Detour | None = None
    """It is None in a scenario without incidents."""
