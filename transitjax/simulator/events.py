"""The queue of events. A slot's next is an arrival, its doors closing at a transfer stop, or a call to start early."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.execution.runtime import VECTOR
from transitjax.numerics.smooth import later
from transitjax.numerics.table import NEVER, NOWHERE, Table, as_index, put, smallest, take
from transitjax.passengers.stop_visit import Served
from transitjax.passengers.transfers import SAME_INSTANT
from transitjax.passengers.visit import Visit
from transitjax.scenario.arrays.network import NetworkArrays

_CALL, _ARRIVAL, _CLOSING = -1.0, 0.0, 1.0
# Seconds. No trip is called for less of a head start.
_LEAST_EARLY = 1.0


class Slot(NamedTuple):
    """A slot's next event. A trip whose vehicle is still on another one arrives NEVER."""

    trip: Array
    stop: Array
    arrival: Array
    """Or the time of the call."""
    kind: Array
    speed_ordered: Array
    speed_driven: Array
    held: Array

    @classmethod
    def waiting(cls, network: NetworkArrays, line: Array, trip: Array, dispatch: Array, free: Array | None) -> Self:
        """A trip before its start, whose vehicle is `free` from some time on."""
        planned, start = network.trips[line, trip].planned, take(dispatch, (line, trip))
        call = planned - network.limits.early_start
        if free is not None:
            call, start = later(call, free), later(start, free)
        called, zero = (call < jnp.minimum(start, planned - _LEAST_EARLY)) & (start < NEVER / 2), jnp.zeros(())
        return cls(trip, zero, jnp.where(called, call, start), jnp.where(called, _CALL, _ARRIVAL), zero, zero, zero)


class Handover(NamedTuple):
    """A vehicle that has ended a trip is free for its next."""

    line: Array
    trip: Array
    free: Array
    bus: Array
    """NOWHERE if that trip has no slot yet."""
    slot: Slot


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
    free: Float[Array, "line trip"] | None
    """From when each trip has its vehicle; NEVER until that is known. None without blocks."""

    @classmethod
    def start(cls, network: NetworkArrays, dispatch: Float[Array, "line trip"]) -> Self:
        free = None if network.blocks is None else jnp.where(network.blocks.all.follows > 0, NEVER, -NEVER)
        first = jnp.arange(network.shape[0])[:, None], jnp.arange(network.buses)
        slots = Slot.waiting(network, *first, dispatch, None if free is None else take(free, first))
        times = stop_gradient(slots.arrival)
        return cls(Table.of(slots), times, times.min(axis=1), free)

    @property
    def are_over(self) -> Array:
        return self.line_times.min() > NEVER / 2

    def apply(self, change: EventChange) -> Self:
        slots = self.slots.set((change.line, change.bus), change.slot)
        times = put(self.times, (change.line, change.bus), change.time)
        line_times, free = put(self.line_times, change.line, change.line_time), self.free
        if free is not None and change.handover is not None:
            line, trip, since, bus, slot = change.handover
            time = stop_gradient(slot.arrival)
            free, slots, times = (
                put(free, (line, trip), since),
                slots.set((line, bus), slot),
                put(times, (line, bus), time),
            )
            woken = jnp.where(bus < NOWHERE, line, NOWHERE)
            line_times = line_times.at[woken].min(time, mode="drop", wrap_negative_indices=False)
        return type(self)(slots, times, line_times, free)


class Event(NamedTuple):
    visit: Visit
    slot: Slot
    then: Array
    """The earliest of the line's other events."""

    @property
    def now(self) -> Array:
        return self.slot.arrival

    @property
    def is_call(self) -> Array:
        return self.slot.kind == _CALL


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


def next_event(network: NetworkArrays, events: Events) -> Event:
    time, line = earliest(events.line_times)
    (_, then), (bus, _) = smallest(take(events.times, line), 2)
    slot = events.slots[line, bus]
    closing = slot.kind == _CLOSING if network.has_transfers else False
    # After the day's last event, a line past the end makes every write a no-op.
    line, trip = jnp.where(time < NEVER / 2, line, network.shape[0]), as_index(slot.trip)
    # A trip that is called is shown as planned, since its dispatch error is still to come.
    arrival = jnp.where(slot.kind == _CALL, network.trips[line, trip].planned, slot.arrival)
    visit = Visit(line, trip, bus, as_index(slot.stop), arrival, closing, slot.held, arrival - slot.arrival)
    return Event(visit, slot, then)


class Outcome(NamedTuple):
    """What an event came to."""

    served: Served
    arrival: Array
    """At the next stop."""
    speed_ordered: Array
    speed_driven: Array
    head_start: Array


def schedule(
    network: NetworkArrays, dispatch: Float[Array, "line trip"], events: Events, event: Event, outcome: Outcome
) -> tuple[EventChange, Array]:
    """The slot's next event: the start that it was called for, a closing round, the next stop, or its next trip.

    Also whether that trip was due before the slot was free.
    """
    visit, served = event.visit, outcome.served
    ends = (visit.stop >= network.stops[visit.line, visit.stop].last_stop) & (visit.line < network.shape[0])
    following = visit.line, visit.trip + network.buses
    renewed = Slot.waiting(network, *following, dispatch, None if events.free is None else take(events.free, following))
    start = later(take(dispatch, (visit.line, visit.trip)) - outcome.head_start, event.now)
    running = Slot(
        trip=event.slot.trip,
        stop=event.slot.stop + served.final,
        arrival=jnp.where(served.final, outcome.arrival, visit.arrival),
        kind=jnp.where(served.final, _ARRIVAL, _CLOSING),
        speed_ordered=outcome.speed_ordered,
        speed_driven=outcome.speed_driven,
        held=event.slot.held + served.hold,
    )
    slot = jax.tree.map(
        lambda called, new, old: jnp.where(event.is_call, called, jnp.where(ends, new, old)),
        event.slot._replace(arrival=start, kind=jnp.asarray(_ARRIVAL)),
        renewed,
        running,
    )
    time = stop_gradient(jnp.where(slot.kind == _CLOSING, served.departure + SAME_INSTANT, slot.arrival))
    handover = _hand_over(network, dispatch, events, visit, ends)
    change = EventChange(visit.line, visit.bus, slot, time, jnp.minimum(time, event.then), handover)
    return change, ends & (renewed.arrival < visit.arrival)


def _hand_over(network: NetworkArrays, dispatch: Array, events: Events, visit: Visit, ends: Array) -> Handover | None:
    if network.blocks is None:
        return None
    block = network.blocks[visit.line, visit.trip]
    line, trip = jnp.where(ends, as_index(block.next_line), NOWHERE), as_index(block.next_trip)
    bus, free = trip % network.buses, visit.arrival + block.layover
    freed_now = (line == visit.line) & (trip == visit.trip + network.buses)
    bus = jnp.where((events.slots[line, bus].trip == trip) | freed_now, bus, NOWHERE)
    return Handover(line, trip, free, bus, Slot.waiting(network, line, trip, dispatch, free))
