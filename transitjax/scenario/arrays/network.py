"""A scenario as padded arrays: what compiled code works on.

Axes: `line`, `stop`, `trip` (in planned order, unmeasured ones included), `bus` (a slot that trips
take in turn), `visit` (a trip at a stop), `queue` (passengers at a stop who accept the same lines),
`piece` (a stretch of time in which a queue grows at one rate), `connection` (a transfer from a line and
stop to a queue), `period`, and `column` (see `NetworkArrays.destinations`). A line at a stop is a call.
Indices start at 0. Times are seconds after the scenario's start.
Padding follows the real entries and carries no passengers.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from transitjax.numerics.table import Table, as_index, take


class Components(NamedTuple):
    """Something for each way in which a passenger spends time."""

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
    alighting: Array
    shared: Array
    """1 if boarding waits for alighting, 0 if they use separate doors."""


class Limits(NamedTuple):
    """Those of `ControlLimits` that are the same at every stop, and the ends of `OnTime`."""

    max_trip_hold: Array
    min_hold: Array
    early_start: Array
    latency: Array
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
    """From arrival here to arrival at the last stop, likewise."""
    timepoint: Array
    judged_on_leaving: Array
    """1 where being on time refers to the departure, because the scenario gives published times."""
    published_wait: Array
    """The mean wait of a passenger who comes at random, if the measured trips run as published."""
    run_variance: Array
    """Variance of the running time from the first stop to this one."""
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


class TripRow(NamedTuple):
    planned: Array
    """When the trip is due at its first stop; NEVER for padding."""
    headway: Array
    """The planned gap to the trip before."""
    measured: Array
    first_visit: Array
    """Where the trip's stops begin among all the stop visits of a day."""
    dispatch_sd: Array
    compliance: Array
    """The share of its orders that its driver follows. Controllers know the mean."""


class DueRow(NamedTuple):
    """A visit as published, in seconds from its trip's planned start."""

    arrival: Array
    departure: Array
    gap: Array
    """To the trip that is due here before it."""


class BlockRow(NamedTuple):
    """What a trip's vehicle does before and after it."""

    follows: Array
    """1 if it comes from another trip."""
    next_line: Array
    """NOWHERE after its last trip."""
    next_trip: Array
    next_planned: Array
    layover: Array
    """The least time before that next trip."""


class VehicleRow(NamedTuple):
    number: Array
    """The same for all trips of a block."""
    absent_share: Array


class QueueRow(NamedTuple):
    first_piece: Array
    last_piece: Array
    headway: Array
    """Of all its lines together."""
    opens: Array
    """When service begins; NEVER if it began before the simulated day."""
    counted_from: Array
    counted_until: Array
    home_line: Array
    """With `home_stop`, the call at which those whom no bus takes are reported."""
    home_stop: Array


class PieceRow(NamedTuple):
    """Arrivals at a steady rate, and the queue's totals at both ends. `moment` sums the counted's arrival times."""

    start: Array
    end: Array
    rate: Array
    next_rate: Array
    next_end: Array
    counted_rate: Array
    people_at_start: Array
    counted_at_start: Array
    moment_at_start: Array
    people_at_end: Array
    counted_at_end: Array
    moment_at_end: Array


class GridRow(NamedTuple):
    """A queue's time, cut into equal cells."""

    first_cell: Array
    last_cell: Array
    origin: Array
    cells_per_second: Array


class PieceIndex(NamedTuple):
    grids: Table[GridRow]  # queue
    pieces: Int[Array, " cell"]
    """The first that reaches into each cell."""


class MemberRow(NamedTuple):
    """One of the queues that a call serves."""

    queue: Array
    """NOWHERE for padding."""
    mix: Array
    """Its row in `Sharing.mixes`."""


class Sharing(NamedTuple):
    members: Table[MemberRow]  # line stop member
    """The call's own queue comes first."""
    mixes: Float[Array, "mix 2 column"]
    """As `NetworkArrays.destinations`, for those of one queue who board one line."""


class RidershipRow(NamedTuple):
    """How those who may board at a call come to it, in passengers per second."""

    own: Array
    """At random, and for this line alone."""
    shared: Array
    """At random, for this line and its companions alike."""
    timed: Array
    """Aiming at this line's trips."""
    timed_shared: Array
    """The share of those who, if they miss their bus, may take a companion's."""
    shared_headway: Array
    """Of this line and its companions here together."""
    next_shared: Array
    """The first stop from here on that has a companion; this one if there is none."""


class Companions(NamedTuple):
    """The few other lines with which a line shares the most passengers."""

    lines: Int[Array, "line companion"]
    stops: Int[Array, "line stop companion"]
    """A stop's number on each of them, or -1 where they share few passengers or none."""
    hours: Float[Array, "line 2"]
    """Between which planned starts each line has passengers of its own."""
    sources: Float[Array, "line companion"]
    """The share of `RidershipRow.shared` that each brings."""


class ConnectionRow(NamedTuple):
    queue: Array
    walk: Array
    rate: Array
    column: Array
    """Where the feeder line counts these passengers in `NetworkArrays.destinations`."""


class PartnerRow(NamedTuple):
    """A stop of another line that trades passengers with this one. Heaviest first."""

    exists: Array
    line: Array
    stop: Array
    inbound: Array
    """The connection from the partner; the last, empty connection if there is none."""
    outbound: Array


class NetworkArrays(eqx.Module):
    stops: Table[StopRow]  # line stop
    trips: Table[TripRow]  # line trip
    due: Table[DueRow]  # visit
    blocks: Table[BlockRow] | None  # line trip
    """None if no vehicle runs two trips."""
    vehicles: Table[VehicleRow] | None  # line trip
    """None if no vehicle is ever absent, and all comply alike."""
    queues: Table[QueueRow]  # queue
    """Each call's own, line by line; then those that lines share; then an empty one."""
    sharing: Sharing | None
    ridership: Table[RidershipRow]  # line stop
    companions: Companions | None
    timed_early: Array
    pieces: Table[PieceRow]  # piece
    piece_starts: Float[Array, " piece"]
    piece_index: PieceIndex | None
    """It shortens the search where queues have many pieces."""
    destinations: Float[Array, "line stop 2 column"]
    """Where those who board here go, for new passengers and for transfers.

    Column s is the share still on board on arrival at stop s, so a bus's load is one look-up.
    The columns after the stops are the shares bound for each connection from this line.
    """
    usual_riders: Float[Array, "line stop column"]
    """The same columns, summed over everyone who boards before this stop in a planned headway."""
    connections: Table[ConnectionRow]  # connection
    incoming: Int[Array, "line stop _"]
    outgoing: Int[Array, "line stop _"]
    rejoining: Int[Array, "line stop _"] | None
    """Each outgoing connection's place among the same call's incoming ones, or -1. None if there is no such pair."""
    partners: Table[PartnerRow]  # line stop partner
    breaks: Float[Array, " period+1"]
    factors: Float[Array, "line stop 2 period"]
    """Multipliers of demand and of running time."""
    slowed: Float[Array, "line stop period"]
    """The seconds that a period's factors add to `StopRow.arrival`."""
    dwell: DwellTimes
    weights: Components
    limits: Limits
    passenger_counts: Array
    events: Array
    """Stop visits in a day, one more for each that receives transfers, and one for each trip that may start early."""
    buses: int = eqx.field(static=True)
    """Slots per line."""
    visits: int = eqx.field(static=True)
    """Stop visits in a day, padded."""
    walking_groups: int = eqx.field(static=True)
    """How many feeders' passengers a connection keeps apart."""
    reports: int = eqx.field(static=True)
    """How many visits' reports can be on their way to the control room. 0 without latency."""
    search_levels: int = eqx.field(static=True)
    """The halvings that find a piece, from the first of its queue or of its cell."""

    @property
    def shape(self) -> tuple[int, int]:
        """Lines and padded stops."""
        return self.destinations.shape[0], self.destinations.shape[1]

    @property
    def has_transfers(self) -> bool:
        return self.incoming.shape[-1] > 0

    @property
    def has_periods(self) -> bool:
        return self.factors.shape[-1] > 1

    def own_queue(self, line: Array, stop: Array) -> Array:
        """Of those who accept only this call. It also records when the line last left the stop."""
        return line * self.shape[1] + jnp.clip(stop, 0, self.shape[1] - 1)

    def with_room(self, *, buses: int = 0, walking_groups: int = 0, reports: int = 0) -> Self:
        """With at least this many slots, groups and reports. None changes a result."""
        groups, reports = max(walking_groups, self.walking_groups), self.reports and max(reports, self.reports)
        return dataclasses.replace(self, buses=max(buses, self.buses), walking_groups=groups, reports=reports)

    def seen_by(self, now: Array) -> Array:
        return now - self.limits.latency if self.reports else now

    def in_service(self, line: Array, time: Array) -> Array:
        """The share of a line's `RidershipRow.shared` that comes for a trip planned at this time."""
        if (others := self.companions) is None:
            return jnp.ones(())
        opens, closes = take(others.hours, take(others.lines, line)).T
        return 1 - jnp.sum(take(others.sources, line) * ((time < opens) | (time > closes)))

    def due_at(self, line: Array, trip: Array, stop: Array) -> DueRow:
        return self.due[as_index(self.trips[line, trip].first_visit) + stop]

    def factors_at(self, line: Array, stop: Array, time: Array) -> tuple[Array, Array]:
        """Multipliers of demand and of running time, at one time and any number of stops."""
        if not self.has_periods:
            return jnp.ones(()), jnp.ones(())
        period = self._period(time)
        return take(self.factors, (line, stop, 0, period)), take(self.factors, (line, stop, 1, period))

    def slowed_at(self, line: Array, stop: Array, time: Array) -> Array:
        """What the factors of one time add to the usual time from the start to any stops."""
        return take(self.slowed, (line, stop, self._period(time))) if self.has_periods else jnp.zeros(())

    def _period(self, time: Array) -> Array:
        return jnp.sum(self.breaks[1:-1] <= time)
