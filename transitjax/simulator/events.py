"""The queue of events: each slot's next arrival at a stop, or the closing of its doors at a transfer stop."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.control.observation import smallest
from transitjax.passengers.smooth import later
from transitjax.passengers.stop_visit import Served
from transitjax.passengers.transfers import SAME_INSTANT
from transitjax.passengers.visit import Visit
from transitjax.runtime import VECTOR
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, NOWHERE, Table, as_index, put, take


class Slot(NamedTuple):
    """A slot's next event. A trip whose vehicle is still on another one arrives NEVER."""

    trip: Array
    stop: Array
    arrival: Array
    closing: Array
    speed_ordered: Array
    speed_driven: Array


class Handover(NamedTuple):
    """A vehicle that has ended a trip is free for its next."""

    line: Array
    trip: Array
    slot: Array
    """NOWHERE if that trip has no slot yet."""
    start: Array


class EventChange(NamedTuple):
    line: Array
    bus: Array
    slot: Slot
    time: Array
    line_time: Array
    handover: Handover | None


class Events(eqx.Module):
    slots: Table[Slot]  # line bus
    times: Float[Array, "line bus"]
    line_times: Float[Array, " line"]
    """Each line's earliest, so that finding the next event does not scan every bus of a large network."""
    starts: Float[Array, "line trip"] | None
    """When each trip reaches its first stop; NEVER until its vehicle is free. None without blocks."""

    @classmethod
    def start(cls, network: Network, dispatch: Float[Array, "line trip"]) -> Self:
        starts = dispatch if network.blocks is None else jnp.where(network.blocks.all.follows > 0, NEVER, dispatch)
        trip, zero = jnp.arange(network.buses), jnp.zeros(())
        first = take(starts, (jnp.arange(network.shape[0])[:, None], trip))
        slots, times = Table.of(Slot(trip, zero, first, zero, zero, zero)), stop_gradient(first)
        return cls(slots, times, times.min(axis=1), None if network.blocks is None else starts)

    def apply(self, change: EventChange) -> Self:
        slots = self.slots.set((change.line, change.bus), change.slot)
        times = put(self.times, (change.line, change.bus), change.time)
        line_times, starts = put(self.line_times, change.line, change.line_time), self.starts
        if starts is not None and change.handover is not None:
            line, trip, slot, start = change.handover
            zero, time = jnp.zeros(()), stop_gradient(start)
            starts = put(starts, (line, trip), start)
            slots = slots.set((line, slot), Slot(trip, zero, start, zero, zero, zero))
            times = put(times, (line, slot), time)
            woken = jnp.where(slot < NOWHERE, line, NOWHERE)
            line_times = line_times.at[woken].min(time, mode="drop", wrap_negative_indices=False)
        return type(self)(slots, times, line_times, starts)


class Event(NamedTuple):
    visit: Visit
    slot: Slot
    then: Array
    """The earliest of the line's other events."""


def earliest(times: Float[Array, " n"]) -> tuple[Array, Array]:
    """The least of `times`, and the first place that has it."""
    count = len(times)
    if count <= 4 * VECTOR:
        (time,), (place,) = smallest(times, 1)
        return time, place
    # XLA scans a long row one element at a time, so it is folded first. The last block may overlap the one before.
    width, places = max(VECTOR, count // VECTOR), np.arange(count, dtype=np.int32)
    best, where = times[:width], jnp.asarray(places[:width])
    for end in range(2 * width, count + width, width):
        block = slice(min(end, count) - width, end)
        sooner = times[block] < best
        best, where = jnp.where(sooner, times[block], best), jnp.where(sooner, places[block], where)
    return best.min(), jnp.where(best == best.min(), where, count).min()


def next_event(network: Network, events: Events) -> Event:
    time, line = earliest(events.line_times)
    (_, then), (bus, _) = smallest(take(events.times, line), 2)
    slot = events.slots[line, bus]
    closing = slot.closing > 0 if network.has_transfers else False
    # After the day's last event, a line past the end makes every write a no-op.
    line = jnp.where(time < NEVER / 2, line, network.shape[0])
    return Event(Visit(line, as_index(slot.trip), bus, as_index(slot.stop), slot.arrival, closing), slot, then)


def schedule(
    network: Network,
    dispatch: Float[Array, "line trip"],
    events: Events,
    event: Event,
    served: Served,
    arrival: Array,
    speeds: tuple[Array, Array],
) -> tuple[EventChange, Array]:
    """The slot's next event: this visit's closing round, the next stop at `arrival`, or its next trip.

    Also whether that trip was due before the slot was free.
    """
    visit = event.visit
    ends = (visit.stop >= network.stops[visit.line, visit.stop].last_stop) & (visit.line < network.shape[0])
    start = take(dispatch if events.starts is None else events.starts, (visit.line, visit.trip + network.buses))
    arrival = jnp.where(ends, start, arrival)
    slot = Slot(
        trip=event.slot.trip + ends * network.buses,
        stop=jnp.where(ends, 0, event.slot.stop + served.final),
        arrival=jnp.where(served.final, arrival, visit.arrival),
        closing=(~served.final).astype(float),
        speed_ordered=speeds[0],
        speed_driven=speeds[1],
    )
    time = stop_gradient(jnp.where(served.final, arrival, served.departure + SAME_INSTANT))
    handover = _hand_over(network, dispatch, events, visit, ends)
    change = EventChange(visit.line, visit.bus, slot, time, jnp.minimum(time, event.then), handover)
    return change, ends & (start < visit.arrival)


def _hand_over(network: Network, dispatch: Array, events: Events, visit: Visit, ends: Array) -> Handover | None:
    if network.blocks is None:
        return None
    block = network.blocks[visit.line, visit.trip]
    line, trip = jnp.where(ends, as_index(block.next_line), NOWHERE), as_index(block.next_trip)
    slot = trip % network.buses
    freed_now = (line == visit.line) & (trip == visit.trip + network.buses)
    has_slot = (events.slots[line, slot].trip == trip) | freed_now
    start = later(take(dispatch, (line, trip)), visit.arrival + block.layover)
    return Handover(line, trip, jnp.where(has_slot, slot, NOWHERE), start)
