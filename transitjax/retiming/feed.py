"""The user's own GTFS feed beside a scenario: which of its trips move, and which others share their buses."""

import datetime
import itertools
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import format_time
from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.feed import Feed, among, counted, note, some
from transitjax.ingest.gtfs.timetable import DAY
from transitjax.retiming.blocks import Blocks
from transitjax.retiming.feed_files import Edits, check_editable
from transitjax.retiming.limits import Ties
from transitjax.retiming.rules import Rules
from transitjax.retiming.times import Times
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.storage.live_timetable import Days

# Seconds. The import takes a first stop without a time as this much before the next.
_SAME_START_S = 60
_MOST_DAYS = 3660


class _FeedTrip(NamedTuple):
    service: str
    block: str | None
    route: str
    stops: list[str]
    sequences: list[int]
    arrival: np.ndarray
    departure: np.ndarray
    """NaN where the feed gives no time."""

    @property
    def start(self) -> float:
        return next(iter(self.departure[np.isfinite(self.departure)]), np.nan)

    @property
    def end(self) -> float:
        return next(iter(self.arrival[np.isfinite(self.arrival)][::-1]), np.nan)


def _dates(days: Days) -> frozenset[datetime.date]:
    spans = (range(first.toordinal(), last.toordinal() + 1)[:_MOST_DAYS] for first, last, _ in days.weeks)
    possible = {*map(datetime.date.fromordinal, itertools.chain(*spans)), *days.added}
    return frozenset(day for day in possible if day in days)


def _read_trips(feed: Feed, trips: pl.DataFrame) -> dict[str, _FeedTrip]:
    keep = among("trip_id", trips["trip_id"])
    table = feed.table("stop_times", "trip_id stop_sequence", "stop_id arrival_time departure_time", keep)
    arrival, departure = table.times("arrival_time"), table.times("departure_time")
    calls = table.frame.select(
        "trip_id",
        "stop_id",
        sequence=table.integers("stop_sequence"),
        arrival=arrival.fill_null(departure),
        departure=departure.fill_null(arrival),
    )
    by_trip = calls.sort("sequence").group_by("trip_id").agg("stop_id", "sequence", "arrival", "departure")
    return {
        name: _FeedTrip(service, block, route, stops, sequences, np.array(arrives, float), np.array(leaves, float))
        for name, service, block, route, stops, sequences, arrives, leaves in trips.join(by_trip, on="trip_id").rows()
    }


def _rows_of(line: Line, trip: _FeedTrip) -> dict[int, int]:
    """For each stop of the line that the feed's trip has, its row. Of two rows for one call, it is the second."""
    found, row = {}, -1
    for k, stop in enumerate(line.stops):
        if stop.stop in trip.stops[row + 1 :]:
            row = trip.stops.index(stop.stop, row + 1)
            again = k + 1 < len(line.stops) and line.stops[k + 1].stop == stop.stop
            while not again and k + 1 < len(line.stops) and trip.stops[row + 1 : row + 2] == [stop.stop]:
                row += 1
            found[k] = row
    return found


class PublishedFeed:
    """It is refused at once if it cannot take the new times."""

    def __init__(self, path: Path, scenario: Scenario, rules: Rules) -> None:
        self._feed, self._scenario, self._today = Feed(path), scenario, Times.of(scenario)
        free = np.flatnonzero(rules.free_lines(scenario))
        for line in (scenario.lines[i] for i in free):
            if not line.trips or not all(trip.trip for trip in line.trips):
                raise InputError(f"{path}: line {line.line!r} has trips without ids to find there; add it to --fix")
        self._ids = [trip.trip if trip else None for line in scenario.lines for trip in line.trips or [None]]
        self._line = np.repeat(range(len(scenario.lines)), np.diff(self._today.first))
        self._moving = {str(self._ids[t]): t for t in np.flatnonzero(np.isin(self._line, free)).tolist()}
        self._refuse_frequencies()
        if len(self._moving) < np.isin(self._line, free).sum():
            raise InputError(f"{path}: some trips of the scenario have the same id; import less than 24 hours")

        table = self._feed.table("trips", "trip_id service_id route_id", "block_id")
        self._all = table.frame.select(map(table.ids, ("trip_id", "service_id", "block_id", "route_id")))
        ours = among("trip_id", list(filter(None, self._ids)))
        related = ours | among("block_id", self._all.filter(ours)["block_id"].drop_nulls())
        self._trips = _read_trips(self._feed, self._all.filter(related))
        self._check_trips()
        self._dates = {
            name: _dates(days) for name, days in Calendar(self._feed).days_of(self._all["service_id"]).items()
        }
        self._days = frozenset().union(*(self._dates[self._trips[name].service] for name in self._moving))
        outside = self._all.filter(~ours, among("service_id", self._services_on(self._days)))
        self.shared_blocks = frozenset(outside["block_id"].drop_nulls())
        """Those with trips that the scenario lacks, on a day on which one of its own runs."""
        check_editable(self._feed, set(self._moving))

    def _services_on(self, days: frozenset[datetime.date]) -> list[str]:
        return [name for name, own in self._dates.items() if not own.isdisjoint(days)]

    def _refuse_frequencies(self) -> None:
        repeated = self._feed.table_if_any("frequencies", "trip_id", keep=among("trip_id", list(self._moving))).frame
        if repeated.height:
            lines = sorted({self._scenario.lines[self._line[self._moving[name]]].line for name in repeated["trip_id"]})
            raise InputError(
                f"{self._feed.path}: frequencies.txt gives the trips of lines {some(lines)}, and has no room for a "
                "trip's own times; add them to --fix, or leave out --gtfs"
            )

    def _day_shift(self, name: str) -> float:
        """From the scenario's clock to that of the trip's service day."""
        return DAY * round((self._trips[name].start - self._start(self._moving[name])) / DAY)

    def _start(self, trip: int) -> float:
        return self._today.starts[self._line[trip]][trip - self._today.first[self._line[trip]]]

    def _check_trips(self) -> None:
        advice = "give the feed that the scenario came from, or add the line to --fix"
        for name, number in self._moving.items():
            line, trip = self._scenario.lines[self._line[number]], self._trips.get(name)
            where = f"{self._feed.path}: trip {name!r:.60} of line {line.line!r}"
            if trip is None or np.isnan(trip.start):
                raise InputError(f"{where} is not there, or has no times; {advice}")
            if len(rows := _rows_of(line, trip)) < 2:
                raise InputError(f"{where} calls at other stops; {advice}")
            stop, row = next(iter(rows.items()))
            i, j = self._line[number], number - self._today.first[self._line[number]]
            due = self._start(number) + self._today.stops[i][j, stop]
            if abs(trip.departure[row] - self._day_shift(name) - due) > _SAME_START_S:
                raise InputError(
                    f"{where} leaves at {format_time(trip.departure[row])}, not {format_time(due)}; {advice}"
                )

    def ties(self) -> Ties:
        """From the feed's blocks, where two trips follow each other on some date and the scenario does not say so."""
        following, by_block = Blocks.of(self._scenario, self._today).following, defaultdict(list)
        comes, leaves = np.full((2, len(self._ids)), np.nan)
        number, ends = (
            {name: t for t, name in enumerate(self._ids)},
            np.concatenate(self._today.starts) + self._today.durations,
        )
        for name, trip in sorted(self._trips.items(), key=lambda each: np.nan_to_num(each[1].start)):
            if trip.block and np.isfinite(trip.start):
                by_block[trip.block].append((name, trip))
        for block in by_block.values():
            services = {trip.service for _, trip in block}
            for running in {frozenset(each for each in services if day in self._dates[each]) for day in self._days}:
                for (first, a), (second, b) in itertools.pairwise(each for each in block if each[1].service in running):
                    if first in number and following[number[first]] == number.get(second):
                        continue
                    # Two trips that may both move get half the time each.
                    spare = (b.start - a.end) / (1 + (first in self._moving and second in self._moving))
                    if (t := self._moving.get(first)) is not None:
                        leaves[t] = np.fmin(leaves[t], ends[t] + spare)
                    if (t := self._moving.get(second)) is not None:
                        comes[t] = np.fmax(comes[t], self._start(t) - spare)
        return Ties(comes=comes, leaves=leaves)

    def edits(self, retimed: Scenario, rebuilt: np.ndarray) -> Edits:
        """Rows without times stay so, and waits at stops stay. A row that the line lacks moves with its neighbours."""
        new, edits = Times.of(retimed), Edits(self._feed, {}, {})
        for name, number in self._moving.items():
            i, trip = self._line[number], self._trips[name]
            j, rows = number - new.first[i], _rows_of(retimed.lines[i], trip)
            was, now = (each.starts[i][j] + each.stops[i][j] for each in (self._today, new))
            if np.abs(now - was).max() < 0.5:
                continue
            marks = np.append(trip.departure[:-1], trip.arrival[-1])
            timed = {k: row for k, row in rows.items() if np.isfinite(marks[row])}
            moves = now[list(timed)] + self._day_shift(name) - marks[list(timed.values())]
            marks = np.round(np.fmax.accumulate(marks + np.interp(range(len(marks)), list(timed.values()), moves)))
            waits = np.pad((trip.departure - trip.arrival)[1:-1], 1)
            arrivals = np.fmax(marks - waits, np.append(-np.inf, marks[:-1]))
            if np.nanmin(arrivals[np.isfinite(trip.arrival)]) < 0:
                raise InputError(f"{self._feed.path}: trip {name!r:.60} would start before its day; add --lock-ends")
            for row in np.flatnonzero(np.isfinite(trip.arrival)):
                edits.times[name, trip.sequences[row]] = int(arrivals[row]), int(marks[row])
        blocks = Blocks.of(retimed, new).names
        edits.blocks.update(
            {str(self._ids[t]): blocks[t] for t in np.flatnonzero(rebuilt) if self._ids[t] in self._trips}
        )
        return edits

    def tell_of_reach(self, edits: Edits) -> None:
        """Warn of what the new feed does beyond the one day that was simulated."""
        moved = {name for name, _ in edits.times} | set(edits.blocks)
        services = {self._trips[name].service for name in moved}
        days = sorted(frozenset().union(*(self._dates[each] for each in services)))
        if len(days) > 1:
            weekdays = ", ".join(f"{day:%a}" for _, day in sorted({day.weekday(): day for day in days}.items()))
            note(
                f"in gtfs.zip, the new times hold on every date on which those trips run: {len(days):,} dates from "
                f"{days[0]} to {days[-1]} ({weekdays})"
            )
        routes = [self._trips[name].route for name in moved]
        others = self._all.filter(
            among("route_id", routes),
            among("service_id", list(services)),
            ~among("trip_id", list(filter(None, self._ids))),
        )
        if others.height:
            note(
                f"{counted(others.height, 'other trip')} of these routes and days are not in the scenario and keep "
                "their times, so gaps change where the two meet; import the whole day to move them all"
            )
        if parted := sorted({self._trips[name].block or "" for name in edits.blocks} & self.shared_blocks):
            note(
                f"blocks {some(parted)} keep only their trips that are not in the scenario. The buses for those are "
                "not counted; join them to the new blocks, or import their routes too"
            )
