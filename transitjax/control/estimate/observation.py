"""What a controller is shown when a bus enters a stop. Nothing that it gives out depends on the future."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from transitjax.control.estimate.loads import ExpectedVisit, LastBus, expect_visit
from transitjax.control.estimate.reports import (
    BusReport,
    NotKept,
    Reports,
    StopReport,
    latest,
    latest_by_bus,
    latest_start,
    latest_version,
)
from transitjax.control.estimate.unreported import TIE, in_likely_order
from transitjax.numerics.extremes import maximum, smallest
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, read, take
from transitjax.numerics.kernels import computed_once
from transitjax.numerics.reuse import traced_once
from transitjax.numerics.smooth import later, positive
from transitjax.numerics.vectors import least
from transitjax.scenario.arrays.network import DueRow, Factors, NetworkArrays, StopRow, TripRow
from transitjax.scenario.arrays.timing import speed_range

Slowness = Callable[[Array, Array], Array]
"""For some lines and stops, how many times its usual time the link after each is forecast to take."""


class Visit(NamedTuple):
    """A bus entering a stop."""

    line: Array
    trip: Array
    bus: Array
    """Its slot."""
    stop: Array
    arrival: Array
    held: ArrayLike = 0.0
    """The seconds for which this trip was held at its earlier stops."""
    early: ArrayLike = 0.0
    """Above zero, the trip has not begun, and the one question is whether to send it up to this much early."""
    counted_load: ArrayLike = -1.0
    """How many a passenger counter finds on board, or -1."""
    needs_order: ArrayLike = True
    """If not, the answer is thrown away, and so a solver may spare itself the work."""
    known_as: ArrayLike | None = None
    """The number by which a controller's memory knows the bus, where its slot does not last."""


class Fleet(NamedTuple):
    """A forecast by [..., bus] for a line's slots. One that has no trip left arrives NEVER."""

    trip: Array
    next_stop: Array
    """The stop after the last at which it has been reported."""
    arrival: Array
    """When it gets there. Under latency this may be past, and it may have gone further since."""
    offset: Array
    """The usual time from the start to that stop."""
    next_trip: Array
    next_start: Array
    """These two are of the next trip to start from the slot."""
    version: Array
    """Where its riders are kept."""


class Observation(eqx.Module):
    """Times are seconds after the scenario's start; lines and stops are numbered from 0."""

    network: NetworkArrays
    """Historical means. It knows the factors by time of day, but no disruption or incident."""
    now: Array
    visit: Visit
    """The bus to be given an order. Its arrival is `now`, or a forecast when it is asked ahead."""
    here: StopRow
    factors: Factors
    """Those of this stop, at this time of day."""
    _trip: TripRow
    _due: DueRow
    _reports: Reports | None
    _own: BusReport | None
    """Every version of this bus's own reports."""
    _at_stop: StopReport | None
    """Every version of this stop's."""
    _expected: ExpectedVisit | None

    @classmethod
    def of(
        cls, network: NetworkArrays, now: Array, visit: Visit, reports: Reports | None, last_bus: LastBus | None = None
    ) -> Self:
        """The rows that most controllers need are gathered here, once. `last_bus` spares finding it a second time."""
        trip = network.trips[visit.line, visit.trip]
        observation = cls(
            network=network,
            now=now,
            visit=visit,
            here=network.stops[visit.line, visit.stop],
            factors=network.factors_at(visit.line, visit.stop, now),
            _trip=trip,
            _due=network.due[as_index(trip.first_visit) + visit.stop],
            _reports=reports,
            _own=reports and reports.buses.item((visit.line, jnp.arange(network.reports_kept), visit.bus)),
            _at_stop=reports and reports.stops[visit.line, visit.stop],
            _expected=None,
        )
        if reports is not None and reports.riders is not None:
            # Not in a copy, which would work out again whatever this has needed.
            object.__setattr__(observation, "_expected", observation._expect_visit(last_bus or observation._last_bus()))
        return observation

    @property
    def line(self) -> Array:
        return self.visit.line

    @property
    def stop(self) -> Array:
        return self.visit.stop

    @property
    def bus(self) -> Array:
        """A number below `network.buses` that a trip keeps to its end, and that a later one on its line takes over."""
        return self.visit.bus if self.visit.known_as is None else as_index(self.visit.known_as)

    @property
    def arrival(self) -> Array:
        return self.visit.arrival

    @property
    def planned_start(self) -> Array:
        return self._trip.planned

    @property
    def planned_headway(self) -> Array:
        return self._trip.headway

    @property
    def published_departure(self) -> Array:
        return self.planned_start + self._due.departure

    @property
    def at_timepoint(self) -> Array:
        return self.here.timepoint > 0

    @property
    def lateness(self) -> Array:
        """Against the published departure, less the usual dwell."""
        return self.arrival - self.planned_start - self._due.arrival

    @property
    def max_hold(self) -> Array:
        """The longest hold that is allowed here, and within what is left of the trip's budget."""
        return jnp.minimum(self.here.max_hold, self.hold_left)

    @property
    def hold_left(self) -> Array:
        return positive(self.network.limits.max_trip_hold - self.visit.held)

    @property
    def min_hold(self) -> Array:
        return self.network.limits.min_hold

    @property
    def early_start(self) -> Array:
        """Above zero, the trip has not begun, and a hold down to minus this sends it early."""
        return jnp.asarray(self.visit.early, float)

    @property
    def usual_departure(self) -> Array:
        return self.arrival + self.here.usual_dwell

    @property
    def speed_range(self) -> tuple[Array, Array]:
        """The least and the greatest change of speed allowed on the next link, in km/h."""
        return speed_range(self.here, self.factors.running)

    @property
    def arrival_rate(self) -> Array:
        """Passengers per second at this stop, transfers included."""
        return (self.here.rate + self.here.transfer_rate) * self.factors.demand

    @property
    def boarding_share(self) -> Array:
        """The seconds of boarding that a second of gap brings."""
        return self.arrival_rate * self.network.dwell_at(self.line, self.stop).boarding

    @property
    def expected_end(self) -> Array:
        """When the bus will reach its last stop, at the usual times for this time of day."""
        return (
            self.arrival + self.here.to_end + self.slowed_between(self.line, self.stop, as_index(self.here.last_stop))
        )

    @property
    def layover_left(self) -> Array:
        """The delay that the vehicle can still take and start its next trip on time. It is NEVER if it has none."""
        if self.network.blocks is None:
            return jnp.asarray(NEVER)
        block = self.network.blocks[self.line, self.visit.trip]
        return jnp.where(block.next_line < NOWHERE, block.next_planned - block.layover - self.expected_end, NEVER)

    def slowed_between(self, line: Array, start: Array, end: Array) -> Array:
        """What the factors of this time of day add to the usual time from arrival at one stop to arrival at another."""
        return self.network.slowed_at(line, end, self.now) - self.network.slowed_at(line, start, self.now)

    # What follows needs reports of positions.

    @property
    def seen_by(self) -> Array:
        """What other buses have done since this time is not yet known."""
        return self.network.seen_by(self.now)

    @property
    def has_leader(self) -> Array:
        return self._leader_arrival > -NEVER / 2

    @property
    def leader_arrival(self) -> Array:
        """When the last bus reached this stop, by its report or else by its forecast.

        The day's first bus is shown one a planned headway ahead.
        """
        arrival = self._leader_arrival
        return jnp.where(arrival > -NEVER / 2, arrival, self.arrival - self.planned_headway)

    @property
    def leader_lateness(self) -> Array:
        reported = self._reported_here()
        lateness = jnp.where(reported.time > -NEVER / 2, reported.lateness, self.lateness)
        if not self.network.has_latency:
            return lateness
        fleet = self.fleet(self.line, estimated=False)
        times = self._unreported_arrivals(fleet, self.line, self.stop, self.here)
        time = times.max()
        trip = as_index(jnp.where(times == time, fleet.trip, 0).max())
        due = self.network.trips[self.line, trip].planned + self.network.due_at(self.line, trip, self.stop).arrival
        return jnp.where(time > reported.time, time - due, lateness)

    @property
    def last_link_time(self) -> Array:
        """How long this bus took from the stop before. It is 0 at a first stop."""
        return jnp.where(self.stop > 0, self.arrival - self.last_own_report.departure, 0)

    @property
    def expected_last_link_time(self) -> Array:
        """How long that usually takes, at that time of day and at the speed that was ordered."""
        return jnp.where(self.stop > 0, self.last_own_report.run, 0)

    def follower_arrivals(self, count: int = 1) -> Float[Array, " count"]:
        """When the next buses will reach this stop, from their last stop and the usual times (eq. 27).

        Factors count, and trips that have not started, as late as their vehicles make them. Where there are no more,
        a planned headway is added.
        """
        seen = self._reported_buses(self.line)
        on_the_way = (seen.next_stop > 0) & (seen.next_stop <= self.stop)
        excluded, start = self._is_own(self.line), seen.start
        if self.network.has_latency:
            fleet = self.fleet(self.line, estimated=False)
            passed = self._unreported_arrivals(fleet, self.line, self.stop, self.here) > -NEVER / 2
            on_the_way, excluded = on_the_way & ~passed, excluded | (passed & (seen.next_stop == 0))
            # A bus that should have reached its next stop by now is reckoned from there, though no report says so yet.
            start = jnp.where(fleet.arrival <= self.now, fleet.arrival - fleet.offset, start)
        starts = jnp.where(on_the_way, start - self.slowed_by_bus(self.line), seen.next_start) + self.factors.slowed
        starts = jnp.where(excluded, NEVER, starts)
        arrivals = [self.arrival]
        for start in smallest(starts, count):
            forecast = jnp.maximum(start + self.here.arrival, self.arrival)
            arrivals.append(jnp.where(start < NEVER / 2, forecast, arrivals[-1] + self.here.headway))
        return jnp.stack(arrivals[1:])

    def expected_start(self, line: Array, trip: Array) -> Array:
        """When any trips will start, given where their vehicles are. It is only known where there are blocks."""
        starts = self._kept().starts
        assert starts is not None
        return self._unless_lost(line, trip, latest_start(starts, line, trip, self.seen_by))

    def reported_at(self, line: Array, stop: Array) -> StopReport:
        """The last report that has come from any stops. A departure that is not yet known is shown as expected."""
        return self._as_known(self._kept(loads=True).stops[line, stop])

    def last_arrival(self, line: Array, stop: Array) -> Array:
        """The last that has been reported at any stops. It is -NEVER before the first bus."""
        return latest(self._kept().stops[line, stop], self.seen_by).time

    def last_departure(self, line: Array, stop: Array) -> Array:
        """The departure of that bus: as reported if it has happened, and otherwise as expected."""
        stops = self._kept(loads=True).stops
        index = line, stop, latest_version(stops, line, stop, self.seen_by)
        return self._if_past(stops.field(index, "departure"), stops.field(index, "expected_departure"))

    @traced_once
    def fleet(
        self, line: Array, *, estimated: bool = True, slowness: Slowness | None = None, may_be_own: bool = True
    ) -> Fleet:
        """Where the buses of one or several lines are heading. Dwells are `estimated`, or else the usual ones.

        It is quicker if the caller knows that none of the lines `may_be_own`.
        """
        self._kept(loads=estimated)
        seen, own = self._reported_buses(line), may_be_own and self._is_own(line)
        departure = self._if_past(seen.departure, seen.expected_departure if estimated else seen.usual_departure)
        run = seen.run
        if slowness is not None:
            run *= slowness(jnp.asarray(line)[..., None], jnp.maximum(as_index(seen.next_stop) - 1, 0))
        # A bus that had reached its next stop by `seen_by` would have been reported there.
        arrival = later(jnp.where(seen.next_stop > 0, departure + run, seen.next_start), self.seen_by)
        if self.network.has_latency:
            arrival += jnp.where(seen.trip < self.visit.trip, -TIE, TIE)
            arrival = computed_once(self._in_likely_order(line, seen, arrival) if may_be_own else arrival)
        number = jnp.where(own, self.last_own_report.number, seen.number)
        return Fleet(
            trip=jnp.where(own, self.visit.trip, seen.trip),
            next_stop=jnp.where(own, self.stop, seen.next_stop),
            arrival=jnp.where(own, self.arrival, arrival),
            offset=jnp.where(own, self.here.arrival, seen.offset),
            next_trip=seen.next_trip,
            next_start=jnp.where(own, NEVER, later(seen.next_start, self.seen_by)),
            version=self.network.version_of(number),
        )

    @traced_once
    def slowed_by_bus(self, line: Array) -> Array:
        """By [..., bus], what this time of day adds to the other buses' `Fleet.offset`."""
        next_stop = as_index(self._reported_buses(line).next_stop)
        return self.network.slowed_at(jnp.asarray(line)[..., None], next_stop, self.now)

    @property
    def last_own_report(self) -> BusReport:
        """The deciding bus is in touch, so all its own reports are known at once."""
        self._kept()
        assert self._own is not None
        return latest(self._own, NEVER)

    # What follows needs estimates of passengers too.

    @property
    def expected(self) -> ExpectedVisit:
        """How this visit is expected to go."""
        if self._expected is None:
            raise NotKept
        return self._expected

    @property
    def load(self) -> Array:
        """The estimated number on board on arrival."""
        return self.expected.estimated_load

    @property
    def leader_departure(self) -> Array:
        """When the last bus left this stop. It is a forecast while that bus still stands here."""
        departure = self.expected.last_bus.own_departure
        return jnp.where(departure > -NEVER / 2, departure, self.usual_departure - self.planned_headway)

    def riders(self, line: Array, bus: Array, version: Array, column: Array) -> Array:
        """Estimated numbers on board any buses, in the columns of `NetworkArrays.destinations`."""
        return read(self._kept(loads=True).riders, (line, bus, version, column))

    def _kept(self, *, loads: bool = False) -> Reports:
        if self._reports is None or (loads and self._reports.riders is None):
            raise NotKept
        return self._reports

    def _is_own(self, line: Array) -> Array:
        return (jnp.asarray(line) == self.line)[..., None] & (jnp.arange(self.network.buses) == self.visit.bus)

    def _if_past(self, real: Array, expected: Array) -> Array:
        return jnp.where(real <= self.seen_by, real, jnp.maximum(expected, self.seen_by))

    def _as_known(self, versions: StopReport) -> StopReport:
        seen = latest(versions, self.seen_by)
        return seen._replace(departure=self._if_past(seen.departure, seen.expected_departure))

    @traced_once
    def _reported_here(self) -> StopReport:
        self._kept()
        assert self._at_stop is not None
        return self._as_known(self._at_stop)

    @traced_once
    def _reported_buses(self, line: Array) -> BusReport:
        """By [..., bus]. A trip that has not started does so as late as its vehicle makes it."""
        reports = self._kept()
        seen = latest_by_bus(reports.buses, line, self.seen_by)
        if reports.starts is None and reports.lost is None:
            return seen
        trips = jnp.asarray(line)[..., None], as_index(seen.next_trip)
        start = self._unless_lost(*trips, seen.next_start) if reports.starts is None else self.expected_start(*trips)
        return seen._replace(next_start=start)

    def _unless_lost(self, line: Array, trip: Array, start: Array) -> Array:
        lost = self._kept().lost
        return start if lost is None else jnp.where(read(lost, (line, trip)) <= self.seen_by, NEVER, start)

    def _in_likely_order(self, line: Array, seen: BusReport, arrival: Array) -> Array:
        assert self._own is not None
        to_go = self.here.arrival - seen.offset + (self.factors.slowed - self.slowed_by_bus(line))
        level = self.arrival - to_go
        corrected = in_likely_order(arrival, seen, self._own, trip=self.visit.trip, level=level)
        return jnp.where((jnp.asarray(line) == self.line)[..., None], corrected, arrival)

    @traced_once
    def _unreported_arrivals(self, fleet: Fleet, line: Array, stop: Array, there: StopRow) -> Array:
        """By [..., bus], when those came to a stop that are forecast to be there before us, but not yet reported."""
        slowed = self.network.slowed_at(line, stop, self.now)[..., None] - self.slowed_by_bus(line)
        times = fleet.arrival + (there.arrival[..., None] - fleet.offset + slowed)
        passed = (fleet.next_stop <= jnp.asarray(stop)[..., None]) & (times < self.arrival) & ~self._is_own(line)
        return computed_once(jnp.where(passed, times, -NEVER))

    @property
    def _leader_arrival(self) -> Array:
        reported = self._reported_here().time
        if not self.network.has_latency:
            return reported
        fleet = self.fleet(self.line, estimated=False)
        return later(reported, maximum(self._unreported_arrivals(fleet, self.line, self.stop, self.here)))

    @traced_once
    def lines_around(self) -> Array:
        """The own line, and then its companions."""
        others = self.network.companions
        return self.line[None] if others is None else jnp.append(self.line, take(others.lines, self.line))

    def stops_around(self, stop: Array) -> Array:
        """By [..., line], the numbers that stops of the own line have on `lines_around`, or -1."""
        others, own = self.network.companions, jnp.asarray(stop)[..., None]
        return own if others is None else jnp.concatenate([own, take(others.stops, (self.line, stop))], axis=-1)

    def _last_bus(self) -> LastBus:
        lines, stops, reported = self.lines_around(), self.stops_around(self.stop), self._reported_here()
        departures = reported.departure[None] if len(lines) == 1 else self.last_departure(lines, stops)
        left_behind = reported.left_behind
        if self.network.has_latency:
            there = self.network.stops[lines, stops]
            unreported = maximum(self._unreported_arrivals(self.fleet(lines), lines, stops, there))
            departures = later(departures, unreported + there.usual_dwell * (unreported > -NEVER / 2))
            left_behind = jnp.where(unreported[0] > -NEVER / 2, 0, left_behind)
        any_line = -least(-jnp.where(stops >= 0, departures, -NEVER))
        return LastBus(own_departure=departures[0], any_departure=any_line, left_behind=left_behind)

    def _expect_visit(self, last_bus: LastBus) -> ExpectedVisit:
        version = self.network.version_of(self.last_own_report.number)
        riders = read(self._kept(loads=True).riders, (self.line, self.visit.bus, version))
        return expect_visit(
            self.network,
            self.here,
            line=self.line,
            stop=self.stop,
            arrival=self.arrival,
            riders=riders,
            counted_load=jnp.asarray(self.visit.counted_load),
            last_bus=last_bus,
            demand_factor=self.factors.demand,
            planned_start=self.planned_start,
            due=self._due,
        )
