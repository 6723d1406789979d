"""What a control room has seen so far, and what it infers about passengers from that.

The simulator and the live tracker both keep a history by noting visits in it. Each field is an array of
its own, so that the compiler drops whatever a controller does not read.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from transitjax.control.estimate.reports import Reports, Write
from transitjax.numerics.smooth import later
from transitjax.numerics.table import NEVER, NOWHERE, as_index, take
from transitjax.passengers.crowd import Crowd, CrowdChange
from transitjax.passengers.stop_visit import Draws, board_and_alight
from transitjax.passengers.timing import running_time
from transitjax.passengers.visit import Instruction, Visit
from transitjax.scenario.arrays.network import NetworkArrays, StopRow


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


class SeenStops(NamedTuple):
    """[line, stop]: the last bus to call. -NEVER before the first."""

    arrival: Array
    lateness: Array
    due: Array
    departure: Array
    """These two are as in `SeenBuses`, for the last bus to leave."""


class Note(NamedTuple):
    """The rows that one visit rewrites."""

    visit: Visit
    writes: tuple[Write, ...]
    """To `History.tables`."""
    crowd: CrowdChange


@jax.custom_jvp
def _hidden_after(times: Array, time: Array) -> Array:
    return jnp.where(times <= time, times, NEVER)


# Whoever reads a hidden time discards it, and masking its derivative too would cost a whole table at every event.
_hidden_after.defjvp(lambda primals, tangents: (_hidden_after(*primals), tangents[0]))


def no_write(shapes: Any) -> Any:
    """A change of these shapes whose indices are past every end, so that applying it does nothing."""

    def filled(leaf: Any) -> Array:
        return jnp.full(leaf.shape, NOWHERE if jnp.issubdtype(leaf.dtype, jnp.integer) else 0, leaf.dtype)

    return jax.tree.map(filled, shapes)


class History(eqx.Module):
    buses: SeenBuses
    stops: SeenStops
    starts: Float[Array, "line trip"] | None
    """When each trip is expected to start, given where its vehicle is. None without blocks."""
    crowd: Crowd
    reports: Reports | None
    """Those three tables as controllers see them, where there is latency."""
    overflowed: Bool[Array, ""]
    """Whether too many reports were on their way. Whoever keeps this history then starts again with room for more."""

    @classmethod
    def start(cls, network: NetworkArrays) -> Self:
        """Before the first bus. Slot i holds trip i, then trip i + `network.buses`, and so on."""
        lines, trip = jnp.arange(network.shape[0])[:, None], jnp.arange(network.buses)
        never = jnp.full(network.shape, -NEVER)
        planned, next_planned = (network.trips[lines, each].planned for each in (trip, trip + network.buses))
        history = cls(
            buses=SeenBuses.waiting(trip, planned, next_planned),
            stops=SeenStops(never, jnp.zeros_like(never), never, never),
            starts=None if network.blocks is None else jnp.asarray(network.trips.all.planned),
            crowd=Crowd.empty(network, counting=False),
            reports=None,
            overflowed=jnp.asarray(False),
        )
        return (
            dataclasses.replace(history, reports=Reports.of(history.tables, network.reports))
            if network.reports
            else history
        )

    @property
    def tables(self) -> tuple[Any, ...]:
        return (self.buses, self.stops) if self.starts is None else (self.buses, self.stops, self.starts)

    def _with(self, tables: Iterable[Any], **fields: Any) -> Self:
        return dataclasses.replace(self, **dict(zip(("buses", "stops", "starts"), tables, strict=False)), **fields)

    def delivered(self, sent_by: Array) -> Self:
        if self.reports is None:
            return self
        overflowed = self.overflowed | self.reports.overflowed
        return dataclasses.replace(self, reports=self.reports.delivered(sent_by), overflowed=overflowed)

    def as_of(self, time: Array) -> Self:
        """Only what has been delivered, and with NEVER for each departure after this time."""

        def past(seen: Any) -> Any:
            return seen._replace(departure=_hidden_after(seen.departure, time))

        buses, stops, *starts = (self.reports or self).tables
        return self._with((past(buses), past(stops), *starts), reports=None)

    def note(self, network: NetworkArrays, visit: Visit, told: Instruction, departure: Array, load: Array) -> Note:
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
        writes = Write(*bus, seen), Write(*at_stop, stop)
        return Note(visit, writes if self.starts is None else (*writes, _next_trip(network, visit, here)), crowd)

    def apply(self, note: Note) -> Self:
        happened = note.visit.line < len(self.stops.arrival)
        reports = self.reports and self.reports.send(happened, note.visit.arrival, note.writes)
        return self._with(map(Write.to, note.writes, self.tables), crowd=self.crowd.apply(note.crowd), reports=reports)


def _next_trip(network: NetworkArrays, visit: Visit, here: StopRow) -> Write:
    """When the vehicle is expected to start it."""
    assert network.blocks is not None
    block = network.blocks[visit.line, visit.trip]
    start, end = (network.slowed_at(visit.line, stop, visit.arrival) for stop in (visit.stop, as_index(here.last_stop)))
    free = visit.arrival + here.to_end + end - start + block.layover
    arriving = ~jnp.asarray(visit.closing) & (visit.line < network.shape[0])
    line = jnp.where(arriving, as_index(block.next_line), NOWHERE)
    return Write(line, as_index(block.next_trip), later(block.next_planned, free))
