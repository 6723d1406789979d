"""What a simulated day writes down."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.table import NEVER
from transitjax.passengers.stop_visit import Served
from transitjax.passengers.stranded import Stranded
from transitjax.passengers.visit import Order, Visit
from transitjax.scenario.arrays.network import Components, DueRow, Limits, StopRow, TripRow
from transitjax.solvers.base import Status

BUNCHED, BIG_GAP = 0.25, 2.0
"""Of the published gap."""


# Seconds. Anything less is rounding.
_NO_HOLD = 0.01


class Tally(NamedTuple):
    """Sums at one stop. The first group is over counted passengers, the second over measured trips."""

    riding: Array
    dwell: Array
    holding: Array
    waiting: Array
    transfer: Array
    denied: Array
    journeys: Array
    transfers: Array
    denied_passengers: Array
    stranded: Array

    visits: Array
    headways: Array
    headway_error: Array
    """Arrival headway less the line's planned one, which keeps the sum of squares precise."""
    headway_error_squared: Array
    bunched: Array
    big_gaps: Array
    early: Array
    late: Array
    hold: Array
    holds: Array
    speed_change: Array
    load: Array
    boarded: Array
    delay: Array
    """Of arrival, against the planned start plus the usual times."""

    @property
    def seconds(self) -> Components:
        return Components(*self[:6])


class Counters(NamedTuple):
    """Over the whole day, measured or not."""

    solves: Array
    unconverged: Array
    failed: Array
    late_slots: Array
    """Trips that were due before a slot was free."""


class Trajectory(NamedTuple):
    """One stop visit."""

    arrival: Array
    departure: Array
    hold: Array
    speed_change: Array
    boarded: Array
    alighted: Array
    load: Array
    left_behind: Array


def tally(
    visit: Visit,
    here: StopRow,
    trip: TripRow,
    due: DueRow,
    served: Served,
    order: Order,
    run: Array,
    leader_arrival: Array,
    limits: Limits,
) -> Tally:
    arrived = trip.measured * ~jnp.asarray(visit.closing)
    leaving = trip.measured * served.final
    has_headway = arrived * (leader_arrival > -NEVER / 2)
    gap = visit.arrival - leader_arrival
    error = has_headway * (gap - here.headway)
    on_leaving = here.judged_on_leaving > 0
    judged = jnp.where(on_leaving, leaving, arrived)
    lateness = jnp.where(on_leaving, served.departure - due.departure, visit.arrival - due.arrival) - trip.planned
    return Tally(
        *served.seconds._replace(riding=served.final * served.counted_load * run),
        journeys=served.journeys,
        transfers=served.transfers,
        denied_passengers=served.denied,
        stranded=jnp.zeros(()),
        visits=arrived,
        headways=has_headway,
        headway_error=error,
        headway_error_squared=error**2,
        bunched=has_headway * (gap < BUNCHED * due.gap),
        big_gaps=has_headway * (gap > BIG_GAP * due.gap),
        early=judged * (lateness < -limits.on_time_early),
        late=judged * (lateness > limits.on_time_late),
        hold=trip.measured * served.hold,
        holds=leaving * (served.whole_hold > _NO_HOLD),
        speed_change=leaving * order.speed_change_kmh,
        load=leaving * served.load,
        boarded=trip.measured * served.boarded,
        delay=arrived * (visit.arrival - trip.planned - here.arrival),
    )


def tally_stranded(left: Stranded) -> Tally:
    sums = dict.fromkeys(Tally._fields, jnp.zeros(()))
    sums |= {name: getattr(left, name) for name in ("journeys", "transfers", "waiting", "transfer", "denied")}
    return Tally(**sums | {"stranded": left.people})


def trajectory(visit: Visit, served: Served, order: Order) -> Trajectory:
    """What this round adds to the visit's row."""
    return Trajectory(
        arrival=~jnp.asarray(visit.closing) * visit.arrival,
        departure=served.final * served.departure,
        hold=served.hold,
        speed_change=served.final * order.speed_change_kmh,
        boarded=served.boarded,
        alighted=served.alighted,
        load=served.final * served.load,
        left_behind=served.final * served.left_behind,
    )


def count(decided: Array, status: Array, late_slot: Array) -> Counters:
    flags = [decided & flag for flag in (status >= 0, status > Status.CONVERGED, status == Status.FAILED)]
    return Counters._make(flag.astype(jnp.int32) for flag in (*flags, late_slot))
