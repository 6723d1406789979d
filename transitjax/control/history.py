"""What a control room has seen so far, and what it infers about passengers from that.

The simulator and the live tracker both keep a history by noting visits in it. Each field is an array of
its own, so that the compiler drops whatever a controller does not read.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.passengers.crowd import Crowd, CrowdChange
from transitjax.passengers.smooth import later
from transitjax.passengers.stop_visit import Draws, board_and_alight
from transitjax.passengers.timing import running_time
from transitjax.passengers.visit import Order, Visit
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER, NOWHERE, as_index, put, take


class SeenBuses(NamedTuple):
    """[line, bus]. An empty slot starts NEVER."""

    trip: Array
    next_stop: Array
    start: Array
    """The start that would have brought it to its last stop in the usual time. Until it has one, as expected."""
    next_start: Array
    """As expected, of the trip that will take the slot next."""
    due: Array
    """Its departure from the last stop, as expected on arrival."""
    departure: Array
    """The real one. It may be noted ahead of time, which `History.as_of` undoes."""
    run: Array
    """The mean time to the next stop, under its order."""
    offset: Array
    """The usual time from the start to the next stop."""

    @classmethod
    def waiting(cls, trip: Array, start: Array, next_start: Array) -> Self:
        zero = jnp.zeros_like(start)
        first_stop = zero.astype(jnp.int32)
        return cls(trip + first_stop, first_stop, start, next_start, zero, zero, zero, zero)


class NextTrip(NamedTuple):
    """When a vehicle is expected to start its next trip, and the slot that holds that trip now or will next."""

    line: Array
    trip: Array
    start: Array
    slot: Array
    next_slot: Array


class SeenStops(NamedTuple):
    """[line, stop]: the last bus to call. -NEVER before the first."""

    arrival: Array
    lateness: Array
    departure: Array
    """As `SeenBuses.departure`."""


class Note(NamedTuple):
    """The rows that one visit rewrites."""

    visit: Visit
    bus: SeenBuses
    stop: SeenStops
    crowd: CrowdChange
    next_trip: NextTrip | None


def no_write(shapes: Any) -> Any:
    """A change of these shapes whose indices are past every end, so that applying it does nothing."""

    def filled(leaf: Any) -> Array:
        return jnp.full(leaf.shape, NOWHERE if jnp.issubdtype(leaf.dtype, jnp.integer) else 0, leaf.dtype)

    return jax.tree.map(filled, shapes)


class History(eqx.Module):
    buses: SeenBuses
    stops: SeenStops
    crowd: Crowd
    starts: Float[Array, "line trip"] | None
    """When each trip is expected to start, given where its vehicle is. None without blocks."""

    @classmethod
    def start(cls, network: Network) -> Self:
        """Before the first bus. Slot i holds trip i, then trip i + `network.buses`, and so on."""
        lines, trip = jnp.arange(network.shape[0])[:, None], jnp.arange(network.buses)
        never = jnp.full(network.shape, -NEVER)
        planned, next_planned = (network.trips[lines, each].planned for each in (trip, trip + network.buses))
        return cls(
            buses=SeenBuses.waiting(trip, planned, next_planned),
            stops=SeenStops(never, jnp.zeros_like(never), never),
            crowd=Crowd.empty(network, counting=False),
            starts=None if network.blocks is None else jnp.asarray(network.trips.all.planned),
        )

    def as_of(self, now: Array) -> Self:
        """With NEVER for each departure that has not happened yet."""

        def past(seen: Any) -> Any:
            return seen._replace(departure=jnp.where(seen.departure <= now, seen.departure, NEVER))

        return dataclasses.replace(self, buses=past(self.buses), stops=past(self.stops))

    def note(self, network: Network, visit: Visit, order: Order, departure: Array, load: Array) -> Note:
        """What to write down about a visit. `load` is on arrival, and is used only if buses count it."""
        at_stop, bus = (visit.line, visit.stop), (visit.line, visit.bus)
        here, trip = network.stops[at_stop], network.trips[visit.line, visit.trip]
        counted = network.passenger_counts & ~jnp.asarray(visit.closing)
        load = jnp.where(counted, load, jnp.where((visit.stop > 0) | visit.closing, take(self.crowd.loads, bus), 0))
        crowd, expected = board_and_alight(network, self.crowd, visit, here, order, Draws(), known_load=load)
        factor = network.factors_at(*at_stop, visit.arrival)[1]
        next_trip = visit.trip + network.buses
        starts = network.trips.all.planned if self.starts is None else self.starts
        next_start, after_that = (take(starts, (visit.line, next_trip + i * network.buses)) for i in (0, 1))
        running = SeenBuses(
            trip=visit.trip,
            next_stop=visit.stop + 1,
            start=visit.arrival - here.arrival,
            next_start=next_start,
            due=expected.departure,
            departure=departure,
            run=running_time(here, factor, jnp.asarray(order.speed_change_kmh)),
            offset=here.departure + here.run_mean,
        )
        waiting = SeenBuses.waiting(next_trip, next_start, after_that)
        seen = jax.tree.map(lambda new, old: jnp.where(visit.stop >= here.last_stop, new, old), waiting, running)
        lateness = visit.arrival - trip.planned - network.due_at(visit.line, visit.trip, visit.stop).arrival
        latest = jnp.maximum(departure, take(self.stops.departure, at_stop))
        following = self._next_trip(network, visit, seen, visit.arrival + here.to_end * factor)
        return Note(visit, seen, SeenStops(visit.arrival, lateness, latest), crowd, following)

    def _next_trip(self, network: Network, visit: Visit, seen: SeenBuses, end: Array) -> NextTrip | None:
        if network.blocks is None:
            return None
        block = network.blocks[visit.line, visit.trip]
        arriving = ~jnp.asarray(visit.closing) & (visit.line < network.shape[0])
        line, trip = jnp.where(arriving, as_index(block.next_line), NOWHERE), as_index(block.next_trip)
        slot = trip % network.buses
        held = jnp.where((line == visit.line) & (slot == visit.bus), seen.trip, take(self.buses.trip, (line, slot)))
        slots = (jnp.where(held + i * network.buses == trip, slot, NOWHERE) for i in (0, 1))
        return NextTrip(line, trip, later(block.next_planned, end + block.layover), *slots)

    def apply(self, note: Note) -> Self:
        line, _, bus, stop, _, closing = note.visit
        # A closing round is no new arrival, and another bus may have come since.
        arrived, starts, following = (line, jnp.where(closing, NOWHERE, stop)), self.starts, note.next_trip
        buses = jax.tree.map(lambda seen, value: put(seen, (line, bus), value), self.buses, note.bus)
        if starts is not None and following is not None:
            starts = put(starts, (following.line, following.trip), following.start)
            buses = buses._replace(
                start=put(buses.start, (following.line, following.slot), following.start),
                next_start=put(buses.next_start, (following.line, following.next_slot), following.start),
            )
        return type(self)(
            buses=buses,
            stops=SeenStops(
                arrival=put(self.stops.arrival, arrived, note.stop.arrival),
                lateness=put(self.stops.lateness, arrived, note.stop.lateness),
                departure=put(self.stops.departure, (line, stop), note.stop.departure),
            ),
            crowd=self.crowd.apply(note.crowd),
            starts=starts,
        )
