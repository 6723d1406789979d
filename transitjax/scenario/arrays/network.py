"""A scenario's lines, trips and limits as padded arrays: what both the simulator and the controllers work on.

The axes are `line`, `stop`, `trip` (in planned order, unmeasured ones included), `bus` (a slot that a line's trips
take in turn), `visit` (a trip at a stop), `connection` (a transfer from one line's stop to a queue), `period`, and
`column` (see `NetworkArrays.destinations`). A line at one of its stops is a call.

Indices start at 0. Times are seconds after the scenario's start. Padding follows the real entries, and carries no
passengers.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.kernels import computed_once, fields_along_days
from transitjax.numerics.table import Table


class Components(NamedTuple):
    """A number for each way in which a passenger spends time."""

    riding: Array
    dwell: Array
    holding: Array
    waiting: Array
    transfer: Array
    denied: Array

    def weighted(self, weights: "Components") -> Array:
        first, *rest = (value * weight for value, weight in zip(self, weights, strict=True))
        return sum(rest, first)


class DwellTimes(NamedTuple):
    door: Array
    boarding: Array
    """One number, unless `Network.scaled` has made it differ by [line, stop]."""
    alighting: Array
    shared: Array
    """1 if boarding waits for alighting, and 0 if they use separate doors."""


class Limits(NamedTuple):
    """Those of `ControlLimits` that are the same at every stop, and the ends of `OnTime`."""

    max_trip_hold: Array
    min_hold: Array
    early_start: Array
    latency: Array
    compliance: Array
    compliance_spread: Array
    on_time_early: Array
    on_time_late: Array


class StopRow(NamedTuple):
    """A stop, the link after it, and what it inherits from its line."""

    rate: Array
    """Passengers per second who begin a journey here. Lines share a queue's by their frequency."""
    transfer_rate: Array
    """Passengers per second who change to this line here."""
    distance: Array
    run_mean: Array
    run_sd: Array
    max_hold: Array
    can_hold: Array
    slower_kmh: Array
    faster_kmh: Array
    arrival: Array
    """Seconds from a trip's planned start, with mean running and dwell times and no factors."""
    departure: Array
    to_end: Array
    """The seconds from arrival here to arrival at the last stop, likewise."""
    timepoint: Array
    judged_on_leaving: Array
    """1 where being on time refers to the departure, because the scenario gives published times."""
    run_variance: Array
    """The variance of the running time from the first stop to this one."""
    usual_load: Array
    """Passengers who stay on board here, on a bus that runs at the planned headway."""
    receives: Array
    """1 if anyone changes to this line here."""
    next_hub: Array
    """The first stop from here on with a connection, or a number past the line's end."""
    last_stop: Array
    headway: Array
    capacity: Array
    overtaking: Array

    @property
    def usual_dwell(self) -> Array:
        return self.departure - self.arrival

    @property
    def allows_hold(self) -> Array:
        """A bus may always wait at a timepoint for its time."""
        return (self.can_hold > 0) | (self.timepoint > 0)

    @property
    def allows_speed(self) -> Array:
        return (self.slower_kmh > 0) | (self.faster_kmh > 0)


class TripRow(NamedTuple):
    planned: Array
    """When the trip is due at its first stop. It is NEVER for padding, which each line's last row is."""
    headway: Array
    """The planned gap to the trip before."""
    first_visit: Array
    """Where the trip's stops begin among all the stop visits of a day."""
    dispatch_sd: Array


class DueRow(NamedTuple):
    """A visit as published, in seconds from its trip's planned start."""

    arrival: Array
    departure: Array
    gap: Array
    """The time since the trip that is due here before it."""


class BlockRow(NamedTuple):
    """What a trip's vehicle does before and after it."""

    follows: Array
    """1 if it comes from another trip."""
    next_line: Array
    """NOWHERE after its last trip."""
    next_trip: Array
    next_planned: Array
    layover: Array
    """The least time before that next trip, with any empty running."""


class RidershipRow(NamedTuple):
    """How those who may board at a call come to it, in passengers per second."""

    own: Array
    """Those who come at random, and for this line alone."""
    shared: Array
    """Those who come at random, for this line and its companions alike."""
    timed: Array
    """Those who aim at this line's trips."""
    timed_shared: Array
    """The share of the timed who, if they miss their bus, may take a companion's."""
    shared_headway: Array
    """The headway of this line and its companions here together."""
    next_shared: Array
    """The first stop from here on that has a companion, or this one if there is none."""


class Companions(NamedTuple):
    """The few other lines with which a line shares the most passengers."""

    lines: Int[Array, "line companion"]
    stops: Int[Array, "line stop companion"]
    """A stop's number on each of them, or -1 where they share few passengers or none."""
    hours: Float[Array, "line 2"]
    """Between which planned starts each line has passengers of its own."""
    sources: Float[Array, "line companion"]
    """The share of `RidershipRow.shared` that each brings."""


class PartnerRow(NamedTuple):
    """A stop of another line that trades passengers with this one. The one that trades most comes first."""

    exists: Array
    line: Array
    stop: Array
    inbound_rate: Array
    """Passengers per second who change from the partner. As with the next three, it is 0 if there are none."""
    inbound_walk: Array
    inbound_column: Array
    """Where the feeder line counts these passengers in `NetworkArrays.destinations`."""
    inbound_share: Array
    """Their share of all who alight from the feeder."""
    outbound_rate: Array
    """This field and the rest say the same of those who change to the partner."""
    outbound_walk: Array
    outbound_column: Array
    outbound_share: Array


class NetworkArrays(eqx.Module):
    stops: Table[StopRow]  # line stop
    trips: Table[TripRow]  # line trip
    due: Table[DueRow]  # visit
    blocks: Table[BlockRow] | None  # line trip
    """None if no vehicle runs two trips."""
    ridership: Table[RidershipRow]  # line stop
    companions: Companions | None
    partners: Table[PartnerRow]  # line stop partner
    destinations: Float[Array, "line stop column"]
    """Where those who board here usually go.

    Column s is the share still on board on arrival at stop s, so a bus's load is one look-up.
    The columns after the stops are the shares bound for each connection from this line.
    """
    destinations_by_kind: Float[Array, "line stop 2 column"]
    """The same, apart for those who begin a journey and those who change lines."""
    usual_riders: Float[Array, "line stop column"]
    """The same columns, summed over everyone who boards before this stop in a planned headway."""
    breaks: Float[Array, " period+1"]
    factors: Float[Array, "line stop period 3"]
    """Multipliers of demand and of running time, and the seconds that they add to `StopRow.arrival`."""
    dwell: DwellTimes
    weights: Components
    limits: Limits
    timed_early: Array
    passenger_counts: Array
    buses: int = eqx.field(static=True)
    """The slots of each line. Their number changes no result, and a day that has too few says so."""
    reports_kept: int = eqx.field(static=True)
    """How many of its latest reports are kept for each bus and stop. It is 1 without latency."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of lines and of padded stops."""
        return self.destinations.shape[0], self.destinations.shape[1]

    @property
    def no_trip(self) -> int:
        """The number of a trip that is padding on every line."""
        return self.trips.data.shape[1] - 1

    @property
    def most_partners(self) -> int:
        return self.partners.data.shape[2]

    @property
    def has_periods(self) -> bool:
        return self.factors.shape[2] > 1

    @property
    def has_latency(self) -> bool:
        return self.reports_kept > 1

    def seen_by(self, now: Array) -> Array:
        """The time up to which the control room knows what buses have done."""
        return now - self.limits.latency if self.has_latency else now

    def version_of(self, number: Array) -> Array:
        """The place that a report of this number has among its sender's. Their count is a power of two."""
        return (
            as_index(number) & (self.reports_kept - 1) if self.has_latency else jnp.zeros(jnp.shape(number), jnp.int32)
        )

    def in_service(self, line: Array, time: Array) -> Array:
        """The share of a line's `RidershipRow.shared` that comes for a trip planned at this time."""
        if (others := self.companions) is None:
            return jnp.ones(())
        opens, closes = take(others.hours, take(others.lines, line)).T
        return 1 - jnp.sum(take(others.sources, line) * ((time < opens) | (time > closes)))

    def dwell_at(self, line: Array, stop: Array) -> DwellTimes:
        boarding = self.dwell.boarding
        return self.dwell._replace(boarding=take(boarding, (line, stop))) if jnp.ndim(boarding) else self.dwell

    def due_at(self, line: Array, trip: Array, stop: Array) -> DueRow:
        return self.due[as_index(self.trips[line, trip].first_visit) + stop]

    def period_at(self, time: Array) -> Array:
        return jnp.sum(self.breaks[1:-1] <= time)

    def factors_at(self, line: Array, stop: Array, time: Array) -> "Factors":
        """The factors of one time, at any number of stops."""
        if not self.has_periods:
            one = jnp.ones(jnp.broadcast_shapes(jnp.shape(line), jnp.shape(stop)))
            return Factors(demand=one, running=one, slowed=0 * one)
        rows = take(self.factors, (line, stop, self.period_at(time)))
        return Factors(*fields_along_days(rows))

    def running_factor_range(self, line: Array, stop: Array) -> tuple[Array, Array]:
        """The least and the greatest factor that a link's running time has at any time of day."""
        if not self.has_periods:
            return jnp.ones(()), jnp.ones(())
        factors = take(self.factors, (line, stop))[..., Factors._fields.index("running")]
        return factors.min(axis=-1), factors.max(axis=-1)

    def slowed_at(self, line: Array, stop: Array, time: Array) -> Array:
        """`Factors.slowed` alone, which is far cheaper to look up for each bus of a fleet."""
        if not self.has_periods:
            return jnp.zeros(jnp.broadcast_shapes(jnp.shape(line), jnp.shape(stop)))
        return computed_once(take(self.factors, (line, stop, self.period_at(time), Factors._fields.index("slowed"))))


class Factors(NamedTuple):
    """What the time of day does to a stop and the link after it."""

    demand: Array
    running: Array
    slowed: Array
    """The seconds that it adds to the usual time from the line's start to this stop."""
