"""How many events a step may take, and how a CPU works them out: a few at a time, each at about its own size.

A city has a few stops with many queues and connections, and many with few. Events that are worked out side by side
all pay for the largest of them. So a step sorts its events by kind, and each kind has a loop of its own.
"""

import dataclasses
import itertools
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from transitjax.numerics.indexing import NEVER
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.claims import ClaimRow
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.passengers import MemberRow, PassengerArrays, TransferRow

MAX_WIDTH = 4096
# Roughly what an event costs a CPU, in any unit: by itself, for each queue, for having connections, and for each.
_EVENT, _QUEUE, _CHANGING, _CONNECTION = 1.3, 0.25, 0.4, 0.05
_CONNECTIONS = (0, 2, 4, 8, 16, 32, 64)
# Each smaller size lengthens compiling by about half, so it must save this share of the time.
_WORTH_COMPILING = 0.1
_MOST_SMALLER_SIZES = 2


class Size(eqx.Module):
    """The tables of `PassengerArrays` that are by call, cut to what calls of this size need."""

    members: Table[MemberRow]  # line stop member
    connections: Table[TransferRow] | None  # row connection

    @classmethod
    def of(cls, passengers: PassengerArrays, queues: int, connections: int) -> Self:
        members, by_call = passengers.members, passengers.transfers and passengers.transfers.by_call
        return cls(
            members=members.with_data(members.data[:, :, :queues]),
            connections=by_call.with_data(by_call.data[:, :connections]) if by_call and connections else None,
        )

    def cut(self, passengers: PassengerArrays) -> PassengerArrays:
        transfers = None
        if passengers.transfers is not None and self.connections is not None:
            leaving = min(passengers.transfers.most_leaving, self.connections.data.shape[1])
            transfers = dataclasses.replace(passengers.transfers, by_call=self.connections, most_leaving=leaving)
        return dataclasses.replace(passengers, members=self.members, transfers=transfers)


class Width(eqx.Module):
    claims: Table[ClaimRow]  # line stop
    smaller_sizes: tuple[Size, ...]
    """Each is smaller than the one before, and the first than the network's own."""
    kinds: Int[Array, "line stop"]
    """How many of those sizes each call fits."""
    events: int = eqx.field(static=True)
    at_once: int = eqx.field(static=True)
    """How many events are worked out side by side. If they are fewer than `events`, they take turns."""


def smaller_sizes(network: NetworkArrays, passengers: PassengerArrays) -> tuple[tuple[Size, ...], np.ndarray]:
    """The sizes that save the most time, if any save enough; and `Width.kinds`."""
    queues = np.sum(np.asarray(passengers.queues.all.headway)[np.asarray(passengers.members.all.queue, int)] > 0, -1)
    # A call's own queue comes first, even if nobody joins it.
    queues += np.asarray(passengers.queues.all.headway)[np.asarray(passengers.members.all.queue[..., 0], int)] <= 0
    connections = np.zeros_like(queues)
    if (transfers := passengers.transfers) is not None:
        connections = np.sum(np.asarray(transfers.by_call.all.queue) >= 0, axis=-1)[transfers.rows]
    stops = network.stops.all
    trips = np.sum(np.asarray(network.trips.all.planned) < NEVER / 2, axis=1, keepdims=True)
    events = trips * (np.arange(network.shape[1]) <= stops.last_stop) * (1 + stops.receives)

    whole = passengers.members.data.shape[2], transfers.by_call.data.shape[1] if transfers else 0
    sizes = itertools.product(range(1, whole[0] + 1), {min(count, whole[1]) for count in _CONNECTIONS})
    shares = {size: events[(queues <= size[0]) & (connections <= size[1])].sum() / events.sum() for size in sizes}
    chosen = _best_sizes(whole, shares)
    kinds = sum((queues <= size[0]) & (connections <= size[1]) for size in chosen) + np.zeros_like(queues)
    return tuple(Size.of(passengers, *size) for size in chosen), kinds.astype(np.int32)


def _best_sizes(whole: tuple[int, int], shares: dict[Any, float]) -> tuple[Any, ...]:
    """A size is a number of queues and of connections. `shares` has the share of the events that fit each."""

    def cost(size: tuple[int, int]) -> float:
        return _EVENT + _QUEUE * size[0] + _CHANGING * (size[1] > 0) + _CONNECTION * size[1]

    def price(sizes: tuple[Any, ...]) -> float:
        steps = list(itertools.pairwise((whole, *sizes)))
        if any(smaller[1] > larger[1] for larger, smaller in steps):
            return np.inf
        saved = sum(shares[smaller] * (cost(larger) - cost(smaller)) for larger, smaller in steps)
        return (cost(whole) - saved) / (1 - _WORTH_COMPILING) ** len(sizes)

    descending = sorted(shares, reverse=True)
    choices = (itertools.combinations(descending, count) for count in range(_MOST_SMALLER_SIZES + 1))
    return min(itertools.chain(*choices), key=price)
