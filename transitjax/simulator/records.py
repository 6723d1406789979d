"""What a simulated day writes down."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.model.serve import Served
from transitjax.model.visit import Order, Visit
from transitjax.scenario.network import Components, StopRow, TripRow
from transitjax.scenario.table import NEVER
from transitjax.solvers.base import Status

EARLY_S = 60
LATE_S = 180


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

    visits: Array
    headways: Array
    headway_error: Array
    """Arrival headway less the line's planned one, which keeps the sum of squares precise."""
    headway_error_squared: Array
    early: Array
    late: Array
    hold: Array
    speed_change: Array
    load: Array
    boarded: Array
    lateness: Array

    @property
    def seconds(self) -> Components:
        return Components(*self[:6])


class Counters(NamedTuple):
    """Over the whole day, measured or not."""

    solves: Array
    unconverged: Array
    failed: Array
    late_slots: Array
    """Trips that were due before a slot was free. Any at all, and the day is run again with more slots."""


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
    visit: Visit, here: StopRow, trip: TripRow, served: Served, order: Order, run: Array, leader_arrival: Array
) -> Tally:
    arrived = trip.measured * ~jnp.asarray(visit.closing)
    leaving = trip.measured * served.final
    has_headway = arrived * (leader_arrival > -NEVER / 2)
    error = has_headway * (visit.arrival - leader_arrival - here.headway)
    lateness = visit.arrival - trip.planned - here.arrival
    return Tally(
        *served.seconds._replace(riding=served.final * served.load.counted * run),
        journeys=served.journeys,
        transfers=served.transfers,
        denied_passengers=served.denied,
        visits=arrived,
        headways=has_headway,
        headway_error=error,
        headway_error_squared=error**2,
        early=arrived * (lateness < -EARLY_S),
        late=arrived * (lateness > LATE_S),
        hold=trip.measured * served.hold,
        speed_change=leaving * order.speed_change_kmh,
        load=leaving * served.load.people,
        boarded=trip.measured * served.boarded,
        lateness=arrived * lateness,
    )


def count(decided: Array, status: Array, late_slot: Array) -> Counters:
    flags = [decided & flag for flag in (status >= 0, status > Status.CONVERGED, status == Status.FAILED)]
    return Counters._make(flag.astype(jnp.int32) for flag in (*flags, late_slot))
