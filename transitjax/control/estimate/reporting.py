"""The reports that one visit sends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.observation import Observation
from transitjax.control.estimate.reports import BusReport, Reports, StartReport, StopReport, latest, next_number
from transitjax.control.orders import Instruction
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, to_write
from transitjax.numerics.smooth import later
from transitjax.scenario.arrays.timing import running_time


class Happened(NamedTuple):
    """What is reported of a visit, beyond what its observation holds."""

    told: Instruction
    """The order as it was sent. The control room does not know whether the driver follows it."""
    departure: Array
    next_trip: Array
    """With `next_start`, the number and planned start of the trip that takes the slot after this one."""
    next_start: Array
    correction: ArrayLike = False
    """Whether the visit has been reported already, and only its departure is new."""
    cut_short: ArrayLike = False
    """Whether the trip ends here, before its last stop."""
    dropped: ArrayLike = False
    """Whether it never came. Its slot is then reported as waiting for the next, though the visit is not reported."""


def send_reports(reports: Reports, observation: Observation, happened: Happened, *, where: ArrayLike) -> Reports:
    """The reports after this visit, once `commit` has been called on them."""
    network, visit, here = observation.network, observation.visit, observation.here
    assert observation._own is not None and observation._at_stop is not None
    last_here, is_new = latest(observation._at_stop, NEVER), where & ~jnp.asarray(happened.correction)

    corrected = (
        observation.last_own_report._replace(departure=happened.departure),
        last_here._replace(departure=later(last_here.departure, happened.departure)),
    )
    if happened.correction is np.True_:
        # This is known as the program is traced, so none of the rest need be in it.
        return _with_reports(reports, observation, *corrected, where=where)

    usual_departure = observation.usual_departure + happened.told.hold(observation.usual_departure)
    expected_departure, riders, left_behind, alighted = usual_departure, None, jnp.zeros(()), jnp.zeros(())
    if reports.riders is not None:
        expected = observation.expected
        expected_departure, alighted = expected.ready + happened.told.hold(expected.ready), expected.alighting
        riders, left_behind = expected.leaving(expected_departure)

    on_the_road = BusReport(
        number=next_number(observation._own, observation.seen_by),
        time=visit.arrival,
        trip=visit.trip,
        next_stop=visit.stop + 1,
        start=visit.arrival - here.arrival + observation.slowed_between(visit.line, visit.stop, visit.stop + 1),
        departure=happened.departure,
        usual_departure=usual_departure,
        expected_departure=expected_departure,
        run=running_time(here, observation.factors.running, jnp.asarray(happened.told.speed_change_kmh)),
        offset=here.departure + here.run_mean,
        next_trip=happened.next_trip,
        next_start=happened.next_start,
    )
    ends = (visit.stop >= here.last_stop) | happened.cut_short
    bus = on_the_road._replace(
        trip=jnp.where(ends, happened.next_trip, visit.trip),
        next_stop=jnp.where(ends, 0, on_the_road.next_stop),
        offset=jnp.where(ends, 0, on_the_road.offset),
    )
    stop = StopReport(
        number=next_number(observation._at_stop, observation.seen_by),
        time=visit.arrival,
        lateness=observation.lateness,
        departure=corrected[1].departure,
        usual_departure=later(last_here.usual_departure, usual_departure),
        expected_departure=later(last_here.expected_departure, expected_departure),
        left_behind=left_behind,
        alighted=alighted,
        time_before=last_here.time,
        alighted_before=last_here.alighted,
    )
    if happened.correction is not False:
        bus, stop = jax.tree.map(lambda old, new: jnp.where(happened.correction, old, new), corrected, (bus, stop))

    version = network.version_of(bus.number)
    starts = reports.starts
    if starts is not None and network.blocks is not None:
        block = network.blocks[visit.line, visit.trip]
        start = later(block.next_planned, observation.expected_end + block.layover)
        starts = starts.set(
            (as_index(block.next_line), as_index(block.next_trip), version),
            StartReport(time=visit.arrival, start=start),
            where=is_new & (block.next_line < NOWHERE),
        )
    return _with_reports(reports, observation, bus, stop, where=where, dropped=happened.dropped)._replace(
        starts=starts,
        riders=None
        if riders is None
        else to_write(reports.riders, (visit.line, visit.bus, version), riders, where=is_new),  # type: ignore[arg-type]
    )


def _with_reports(
    reports: Reports,
    observation: Observation,
    bus: BusReport,
    stop: StopReport,
    *,
    where: ArrayLike,
    dropped: ArrayLike = False,
) -> Reports:
    version_of, visit = observation.network.version_of, observation.visit
    return reports._replace(
        buses=reports.buses.set_item(
            (visit.line, version_of(bus.number), visit.bus), bus, where=jnp.logical_or(where, dropped)
        ),
        stops=reports.stops.set((visit.line, visit.stop, version_of(stop.number)), stop, where=where),
    )
