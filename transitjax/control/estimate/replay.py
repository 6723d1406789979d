"""`Reports` from a list of stop visits, for decisions outside the simulator."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.estimate.observation import Observation, Visit
from transitjax.control.estimate.reporting import Happened, send_reports
from transitjax.control.estimate.reports import BusReport, Detail, Reports, StartReport
from transitjax.control.orders import Instruction
from transitjax.numerics.indexing import NEVER, as_index, commit, side_by_side, take
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import NetworkArrays

# A fixed size, so that one compiled program serves any number of visits.
_PAGE = 128
# A row changes when its bus leaves the stop, which is within so many pages.
_PAGES_KEPT = 4


class Entry(NamedTuple):
    """A stop visit, as plain numbers. Trip i is in slot i modulo their number."""

    line: Any
    trip: Any
    stop: Any
    arrival: Any
    departure: Any
    hold: Any = NEVER
    until: Any = NEVER
    speed_change: Any = 0
    load: Any = -1
    """On arrival, or -1 if it was not counted."""
    held: Any = 0
    early: Any = 0
    known_as: Any = 0
    """The bus's number for a controller's memory."""

    def observation(self, network: NetworkArrays, now: Array, reports: Reports) -> Observation:
        trip = as_index(self.trip)
        visit = Visit(
            line=as_index(self.line),
            trip=trip,
            bus=trip % network.buses,
            stop=as_index(self.stop),
            arrival=self.arrival,
            held=self.held,
            early=self.early,
            counted_load=jnp.where(network.passenger_counts, self.load, -1),
            known_as=self.known_as,
        )
        return Observation.of(network, now, visit, reports)


@jax.jit
def no_reports(network: NetworkArrays) -> Reports:
    first_trips = jnp.tile(jnp.minimum(jnp.arange(network.buses), network.no_trip), (network.shape[0], 1))
    return Reports.before_the_day(network, first_trips, runs=True, detail=Detail.LOADS)


def reports_of(network: NetworkArrays, reports: Reports, entry: Entry) -> Reports:
    """The reports after one more visit, with writes that are still to be committed."""
    observation = entry.observation(network, entry.arrival, reports)
    next_trip = jnp.minimum(observation.visit.trip + network.buses, network.no_trip)
    happened = Happened(
        told=Instruction(longest_hold=entry.hold, until=entry.until, speed_change_kmh=entry.speed_change),
        departure=entry.departure,
        next_trip=next_trip,
        next_start=network.trips[observation.line, next_trip].planned,
    )
    return send_reports(reports, observation, happened, where=jnp.asarray(True))


@jax.jit
def _replay_page(network: NetworkArrays, reports: Reports, entries: Array, count: Array) -> Reports:
    def one_round(i: Array, reports: Reports) -> Reports:
        sent, _ = side_by_side(lambda row: (reports_of(network, reports, Entry(*row)), None), take(entries, i))
        return commit(sent)

    return jax.lax.fori_loop(0, count, one_round, reports)


def replay(network: NetworkArrays, reports: Reports, rounds: np.ndarray) -> Reports:
    """The reports after [round, lane] rows of `Entry`. The visits of one round share no bus and no stop."""
    for page, count in in_pages(rounds):
        reports = _replay_page(network, reports, page, count)
    return reports


class Replayer:
    """For one network. A caller who asks again and again, with a few more visits each time, pays only for those."""

    def __init__(self, network: NetworkArrays) -> None:
        self.network = network
        self._kept: list[tuple[np.ndarray, Reports]] = [(np.zeros((0, len(Entry._fields))), no_reports(network))]

    def after(self, rows: np.ndarray) -> Reports:
        """The reports after some rows of `Entry`, one by one."""
        kept = [(done, reports) for done, reports in self._kept if np.array_equal(done, rows[: len(done)])]
        done, reports = kept[-1]
        for first in range(len(done), len(rows), _PAGE):
            reports = replay(self.network, reports, rows[first : first + _PAGE, None])
            if first + _PAGE <= len(rows):
                kept = [kept[0], *kept[1:][-_PAGES_KEPT:], (rows[: first + _PAGE], reports)]
        self._kept = kept
        return reports


def in_pages(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.int32]]:
    """Pages of one size, each with the number of its rows that are not padding."""
    for first in range(0, len(rows), _PAGE):
        page = rows[first : first + _PAGE]
        yield np.concatenate([page, np.zeros((_PAGE - len(page), *page.shape[1:]))]), np.int32(len(page))


def expecting(network: NetworkArrays, reports: Reports, now: Array, next_stop: Array, arrival: Array) -> Reports:
    """With each [line, slot] bound for a stop, and due there at a time. Trip i is in slot i, and NEVER empties it.

    A live position tells more of the next arrival than the last departure does.
    """
    line, slot, there = jnp.arange(len(arrival))[:, None], jnp.arange(network.buses), arrival < NEVER / 2
    next_stop, trip = next_stop * there, jnp.where(there, slot, network.no_trip)
    offset = network.stops[line, next_stop].arrival
    start = arrival - offset
    buses = BusReport(
        number=jnp.zeros(()),
        time=now,
        trip=trip,
        next_stop=next_stop,
        start=start,
        departure=now,
        usual_departure=now,
        expected_departure=now,
        run=arrival - now,
        offset=offset,
        next_trip=jnp.where(next_stop > 0, network.no_trip, trip),
        next_start=jnp.where(next_stop > 0, NEVER, start),
    )
    table = Table.of(buses, of_vectors=True, changing=True)
    starts = reports.starts
    if starts is not None:
        by_trip = jnp.pad(start, ((0, 0), (0, 1)), constant_values=NEVER)[..., None]
        starts = Table.of(StartReport(time=now, start=by_trip), changing=True)
    return reports._replace(buses=table.with_data(table.data[:, None]), starts=starts)
