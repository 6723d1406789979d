"""What one event adds to the day's totals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from transitjax.control.orders import Instruction
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, to_write
from transitjax.numerics.kernels import computed_once
from transitjax.numerics.smooth import above_zero, only_just
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import DueRow, Limits
from transitjax.scenario.arrays.world import WorldStopRow, WorldTripRow
from transitjax.simulator.detours import Detours
from transitjax.simulator.events import Event
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import WAITING
from transitjax.simulator.totals import BIG_GAP, BUNCHED, Counters, SharedLink, Tally, Totals, VisitRow
from transitjax.simulator.visit import Visited
from transitjax.solvers.base import Status

# Seconds. A shorter hold, or a layover that is longer than the least by less, is rounding.
_NO_HOLD, _NO_SPARE = 0.01, 0.1
# Seconds. A count has no derivative, so its slope is read off the cases that are this near to counting or not.
_NEARLY_ON_TIME, _SHORT_HOLD = 20.0, 5.0


class Facts(NamedTuple):
    """The rows that say how an event is drawn and measured."""

    trip: WorldTripRow
    stop: WorldStopRow

    @classmethod
    def of(cls, setting: Setting, event: Event) -> "Facts":
        return cls(trip=setting.world.trips[event.line, event.trip], stop=setting.world.stops[event.line, event.stop])


def add_up(
    setting: Setting,
    totals: Totals,
    event: Event,
    facts: Facts,
    visited: Visited,
    instruction: Instruction,
) -> tuple[Totals, Tally]:
    """The totals after an event, once `commit` has been called on them; and what the event adds at its stop."""
    trip = setting.network.trips[event.line, event.trip]
    number = as_index(trip.first_visit) + event.stop
    added = tally(
        event, facts.trip, visited, instruction, trip.planned, setting.network.due[number], setting.network.limits
    )
    return Totals(
        stops=totals.stops.add((event.line, event.stop), added, where=event.is_visit),
        shared=totals.shared and _with_shared_gap(totals.shared, event, facts),
        counts=totals.counts,
        visits=totals.visits
        and totals.visits.add(number, _visit_row(event, visited, instruction), where=event.is_visit),
    ), added


def with_odd_seconds(setting: Setting, detours: Detours, event: Event, facts: Facts) -> Detours:
    """Trip times are summed from measured trips' delays at their first and last stops. These are the other trips'."""
    assert event.duty is not None
    planned = setting.network.trips[event.line, event.trip].planned
    cut_short = facts.trip.measured * event.is_cut_short * (event.time - planned)
    extra = event.duty.is_extra * event.time * (1.0 * event.ends_trip - (event.vehicle.phase == WAITING))
    return detours._replace(
        odd_seconds=to_write(detours.odd_seconds, event.line, cut_short + extra, where=event.is_visit, add=True)
    )


def count(event: Event, visited: Visited, *, status: Array, slot_came_late: Array) -> Int[Array, " counter"]:
    """What an event adds to the fields of `Counters`, if it has a step to itself."""
    decided = event.real & ~event.is_closing
    counted = Counters(
        steps=event.real,
        visits=event.is_visit & ~event.is_closing,
        solves=decided & (status >= 0),
        unconverged=decided & (status > Status.CONVERGED),
        failed=decided & (status == Status.FAILED),
        late_slots=slot_came_late,
        merged_groups=event.is_visit & visited.served.too_few_groups,
    )
    return computed_once(jnp.stack([as_index(flag) for flag in counted]))


def tally(
    event: Event,
    trip: WorldTripRow,
    visited: Visited,
    instruction: Instruction,
    planned: Array,
    due: DueRow,
    limits: Limits,
) -> Tally:
    here, served, departure = event.here, visited.served, visited.served.standing.departure
    arrived, leaving = trip.measured * ~event.is_closing, trip.measured * event.is_final
    run = jnp.where(event.is_final & (event.stop < here.last_stop), visited.next_arrival - departure, 0)
    has_headway, gap = arrived * (visited.leader_arrival > -NEVER / 2), event.time - visited.leader_arrival
    error = has_headway * (gap - here.headway)
    on_leaving = here.judged_on_leaving > 0
    judged = jnp.where(on_leaving, leaving, arrived)
    lateness = jnp.where(on_leaving, departure - due.departure, event.time - due.arrival) - planned
    layovers = jnp.where((event.stop == 0) & ~event.is_closing, trip.layover_measured, 0)
    spare, hold = event.time - event.planned.free, served.standing.hold
    return Tally(
        **served.seconds._replace(riding=served.counted_load * run)._asdict(),
        journeys=served.journeys,
        transfers=served.transfers,
        denied_passengers=served.denied,
        stranded=jnp.zeros(()),
        visits=arrived,
        headways=has_headway,
        headway_error=error,
        headway_error_squared=error**2,
        bunched=has_headway * (gap < BUNCHED * due.gap),
        big_gaps=has_headway * (due.gap > 0) * (gap > BIG_GAP * due.gap),
        early=judged * above_zero(-limits.on_time_early - lateness, _NEARLY_ON_TIME),
        late=judged * above_zero(lateness - limits.on_time_late, _NEARLY_ON_TIME),
        hold=trip.measured * served.hold,
        holds=leaving * only_just(hold > _NO_HOLD, hold - instruction.shortest_hold, _SHORT_HOLD),
        speed_change=leaving * instruction.speed_change_kmh,
        load=leaving * served.standing.load,
        boarded=trip.measured * served.boarded,
        delay=arrived * (event.time - planned - here.arrival),
        layovers=layovers,
        layover=layovers * (spare + trip.min_layover),
        short_layovers=layovers * (spare < _NO_SPARE),
    )


def _with_shared_gap(shared: Table[SharedLink], event: Event, facts: Facts) -> Table[SharedLink]:
    link, usual = as_index(facts.stop.shared_link), facts.stop.shared_gap
    old = shared[link]
    counts = facts.trip.measured * (old.last_arrival > -NEVER / 2)
    gap = counts * (event.time - old.last_arrival)
    new = SharedLink(
        last_arrival=event.time,
        gaps=old.gaps + counts,
        seconds=old.seconds + gap,
        squares=old.squares + gap**2,
        bunched=old.bunched + counts * (gap < BUNCHED * usual),
        big_gaps=old.big_gaps + (gap > BIG_GAP * usual),
    )
    return shared.set(link, new, where=event.is_visit & ~event.is_closing & (link < NOWHERE))


def _visit_row(event: Event, visited: Visited, instruction: Instruction) -> VisitRow:
    """What this round adds to the visit's row."""
    served = visited.served
    return VisitRow(
        arrival=~event.is_closing * event.time,
        departure=event.is_final * served.standing.departure,
        hold=served.hold,
        speed_change=event.is_final * instruction.speed_change_kmh,
        boarded=served.boarded,
        alighted=served.alighted,
        load=event.is_final * served.standing.load,
        left_behind=event.is_final * served.left_behind,
    )
