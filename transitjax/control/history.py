"""What a control room has seen so far, and what it infers about passengers from that.

The simulator and the live tracker both keep a history by noting visits in it. Each field is an array of
its own, so that the compiler drops whatever a controller does not read.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from transitjax.control.reports import Reports
from transitjax.passengers.crowd import Crowd, CrowdChange
from transitjax.passengers.smooth import later
from transitjax.passengers.stop_visit import Draws, board_and_alight
from transitjax.passengers.timing import running_time
from transitjax.passengers.visit import Instruction, Visit
from transitjax.scenario.network import Network, StopRow
from transitjax.scenario.table import NEVER, NOWHERE, as_index, put, take


class SeenBuses(NamedTuple):
    """[line, bus]. An empty slot starts NEVER."""

    trip: Array
    next_stop: Array
    start: Array
    """The start that would have brought it to its last stop in the usual time. Until it has one, as planned."""
    next_start: Array
    """As planned, of the trip that will take the slot next."""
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
    """When a vehicle is expected to start its next trip."""

    line: Array
    trip: Array
    start: Array


class SeenStops(NamedTuple):
    """[line, stop]: the last bus to call. -NEVER before the first."""

    arrival: Array
    lateness: Array
    due: Array
    departure: Array
    """These two are as in `SeenBuses`, for the last bus to leave."""


class Delayed(NamedTuple):
    """Something for each of a history's tables of buses, stops and starts, where controllers see them late."""

    buses: Any
    stops: Any
    starts: Any


class Note(NamedTuple):
    """The rows that one visit rewrites."""

    visit: Visit
    bus: SeenBuses
    stop: SeenStops
    crowd: CrowdChange
    next_trip: NextTrip | None
    reports: Delayed | None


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
    delayed: Delayed | None
    """The same three as `Reports`. None without latency."""
    overflowed: Bool[Array, ""]
    """Whether too few reports were kept. Whoever keeps this history then starts again with more."""

    @classmethod
    def start(cls, network: Network) -> Self:
        """Before the first bus. Slot i holds trip i, then trip i + `network.buses`, and so on."""
        lines, trip = jnp.arange(network.shape[0])[:, None], jnp.arange(network.buses)
        never = jnp.full(network.shape, -NEVER)
        planned, next_planned = (network.trips[lines, each].planned for each in (trip, trip + network.buses))
        buses = SeenBuses.waiting(trip, planned, next_planned)
        stops = SeenStops(never, jnp.zeros_like(never), never, never)
        starts, delayed = None if network.blocks is None else jnp.asarray(network.trips.all.planned), None
        if network.reports:
            delayed = Delayed(*(None if t is None else Reports.of(t, network.reports) for t in (buses, stops, starts)))
        return cls(buses, stops, Crowd.empty(network, counting=False), starts, delayed, jnp.asarray(False))

    def as_of(self, now: Array) -> Self:
        """With NEVER for each departure that has not happened yet."""

        def past(seen: Any) -> Any:
            if isinstance(seen, Reports):
                return Reports(seen.times, past(seen.rows))
            return seen._replace(departure=jnp.where(seen.departure <= now, seen.departure, NEVER))

        delayed = self.delayed and Delayed(past(self.delayed.buses), past(self.delayed.stops), self.delayed.starts)
        return dataclasses.replace(self, buses=past(self.buses), stops=past(self.stops), delayed=delayed)

    def seen_buses(self, line: Array, by: Array) -> SeenBuses:
        """[..., bus] for any lines. Here and below, `by` is the time of the latest report that has come."""
        line, slots = jnp.asarray(line), self.buses.trip.shape[1]
        if self.delayed is None:
            seen = SeenBuses(*(take(field, line) for field in self.buses))
        else:
            seen = self.delayed.buses.as_written_by(by, (line[..., None], jnp.arange(slots)))
        if self.starts is None:
            return seen
        start, next_start = (self.seen_starts(line[..., None], seen.trip + ahead, by) for ahead in (0, slots))
        return seen._replace(start=jnp.where(seen.next_stop > 0, seen.start, start), next_start=next_start)

    def seen_stops(self, line: Array, stop: Array, by: Array) -> SeenStops:
        if self.delayed is None:
            return SeenStops(*(take(field, (line, stop)) for field in self.stops))
        return self.delayed.stops.as_written_by(by, (line, stop))

    def seen_starts(self, line: Array, trip: Array, by: Array) -> Array:
        """Only where there are blocks."""
        if self.delayed is None:
            return take(self.starts, (line, trip))
        return self.delayed.starts.as_written_by(by, (line, trip))

    def note(self, network: Network, visit: Visit, told: Instruction, departure: Array, load: Array) -> Note:
        """What to write down about a visit. `load` is on arrival, and is used only if buses count it."""
        at_stop, bus, closing = (visit.line, visit.stop), (visit.line, visit.bus), jnp.asarray(visit.closing)
        here, trip = network.stops[at_stop], network.trips[visit.line, visit.trip]
        counted = network.passenger_counts & ~closing
        load = jnp.where(counted, load, jnp.where((visit.stop > 0) | closing, take(self.crowd.loads, bus), 0))
        crowd, expected = board_and_alight(network, self.crowd, visit, here, told, Draws(), known_load=load)
        next_trip = visit.trip + network.buses
        next_start, after_that = (network.trips[visit.line, next_trip + i * network.buses].planned for i in (0, 1))
        factor = network.factors_at(*at_stop, visit.arrival)[1]
        running = SeenBuses(
            trip=visit.trip,
            next_stop=visit.stop + 1,
            start=visit.arrival - here.arrival,
            next_start=next_start,
            due=expected.departure,
            departure=departure,
            run=running_time(here, factor, jnp.asarray(told.order.speed_change_kmh)),
            offset=here.departure + here.run_mean,
        )
        waiting = SeenBuses.waiting(next_trip, next_start, after_that)
        seen = jax.tree.map(lambda new, old: jnp.where(visit.stop >= here.last_stop, new, old), waiting, running)
        lateness = visit.arrival - trip.planned - network.due_at(visit.line, visit.trip, visit.stop).arrival
        before = SeenStops(*(take(field, at_stop) for field in self.stops))
        # A closing round is no new arrival, and another bus may have come since.
        stop = SeenStops(
            arrival=jnp.where(closing, before.arrival, visit.arrival),
            lateness=jnp.where(closing, before.lateness, lateness),
            due=later(before.due, expected.departure),
            departure=jnp.maximum(departure, before.departure),
        )
        following, reports = _next_trip(network, visit, here), None
        if self.delayed is not None:
            time, latency = jnp.where(closing, departure, visit.arrival), network.limits.latency
            reports = Delayed(
                self.delayed.buses.report(bus, time, seen, latency),
                self.delayed.stops.report(at_stop, time, stop, latency),
                following and self.delayed.starts.report(following[:2], time, following.start, latency),
            )
        return Note(visit, seen, stop, crowd, following, reports)

    def apply(self, note: Note) -> Self:
        def written(rows: Any, index: tuple[Array, ...], row: Any) -> Any:
            return jax.tree.map(lambda field, value: put(field, index, value), rows, row)

        visit, following, delayed, overflowed = note.visit, note.next_trip, self.delayed, self.overflowed
        if delayed is not None and note.reports is not None:
            delayed = Delayed(*(new and kept.apply(new) for kept, new in zip(delayed, note.reports, strict=True)))
            overflowed |= jnp.stack([new.too_soon for new in note.reports if new]).any()
        return type(self)(
            buses=written(self.buses, (visit.line, visit.bus), note.bus),
            stops=written(self.stops, (visit.line, visit.stop), note.stop),
            crowd=self.crowd.apply(note.crowd),
            starts=None if following is None else written(self.starts, following[:2], following.start),
            delayed=delayed,
            overflowed=overflowed,
        )


def _next_trip(network: Network, visit: Visit, here: StopRow) -> NextTrip | None:
    if network.blocks is None:
        return None
    block = network.blocks[visit.line, visit.trip]
    start, end = (network.slowed_at(visit.line, stop, visit.arrival) for stop in (visit.stop, as_index(here.last_stop)))
    free = visit.arrival + here.to_end + end - start + block.layover
    arriving = ~jnp.asarray(visit.closing) & (visit.line < network.shape[0])
    line = jnp.where(arriving, as_index(block.next_line), NOWHERE)
    return NextTrip(line, as_index(block.next_trip), later(block.next_planned, free))
