"""The rest of the day if nothing is done: where buses will be, and which gaps an incident leaves between them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from transitjax.files.times import format_time
from transitjax.numerics.indexing import NEVER, NOWHERE
from transitjax.scenario.schema.parts import Incident
from transitjax.simulator.state import State
from transitjax.study.respond.stage import SPARE_TRIPS, Stage, Trip, visit_rows
from transitjax.study.respond.streets import Call, Streets

# Seconds. Gaps that open later than this are left to a later decision.
_HORIZON_S = 2 * 3600
_HELD_UP_S = 150
NOTICE_S = 45.0
"""No order is for a stop that the bus will reach sooner than this."""


class Gap(NamedTuple):
    """A trip that will not serve its line from some stop on, or not nearly in time."""

    trip: Trip
    first_stop: int
    is_lost: bool


class Around(NamedTuple):
    """The buses before and after a gap at one stop, nearest first, with their times there."""

    ahead: list[tuple[float, Trip, int]]
    behind: list[tuple[float, Trip, int]]

    @property
    def width(self) -> float:
        return self.behind[0][0] - self.ahead[0][0]

    @property
    def middle(self) -> float:
        return (self.behind[0][0] + self.ahead[0][0]) / 2


class Outlook:
    def __init__(self, stage: Stage, streets: Streets, *, start: State, end: State, now: float) -> None:
        """`start` and `end` are a batch of futures now, and once they have run with no response."""
        assert start.detours is not None
        self.stage, self.streets, self.now, self.lines = stage, streets, now, stage.scenario.lines
        arrivals = visit_rows(end).arrival
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            self._times = np.where(np.isfinite(arrivals).mean(axis=0) > 0.5, np.nanmean(arrivals, axis=0), np.nan)
        # Vehicles' work and duties are orders, and so are alike in all futures.
        self._plan: Any = start.plan.with_data(start.plan.data[0]).all
        self._duties: Any = start.detours.duties.with_data(start.detours.duties.data[0]).all
        self._by_line = [
            np.array([self.times(Trip(line, trip)) for trip in range(count + SPARE_TRIPS)])
            for line, count in enumerate(stage.trip_counts)
        ]
        rows: Any = start.detours.blockages.with_data(start.detours.blockages.data[0]).all
        self.blocked: list[Call] = [
            (int(line), int(stop)) for line, stop, begins, ends in zip(*rows, strict=True) if begins <= now < ends
        ]

    def times(self, trip: Trip) -> np.ndarray:
        """By stop, its mean arrival. It is NaN where it will not come."""
        return self._times[self.stage.visits_of(trip)]

    def due(self, trip: Trip) -> np.ndarray:
        return self.stage.planned[trip] + self.stage.setting.network.due.all.arrival[self.stage.visits_of(trip)]

    def next_of(self, trip: Trip) -> Trip | None:
        """What its vehicle is to run next."""
        line = int(self._plan.next_line[trip])
        return Trip(line, int(self._plan.next_trip[trip])) if line < NOWHERE else None

    def layover_after(self, trip: Trip) -> float:
        return float(self._plan.layover[trip])

    def is_ordinary(self, trip: Trip) -> bool:
        """Whether it may be changed, runs to its end, and has had no response."""
        duty = [getattr(self._duties, name)[trip] for name in ("last_stop", "closes_at", "held_at")]
        return bool(self.stage.may_be_changed(trip) and np.isfinite(self.times(trip)[-1]) and min(duty) >= NOWHERE)

    def is_cancelled(self, trip: Trip) -> bool:
        return bool(self._duties.lost_from[trip] < -NEVER / 2)

    def spare_trip(self, line: int) -> Trip | None:
        spare = (Trip(line, self.stage.trip_counts[line] + i) for i in range(SPARE_TRIPS))
        return next((trip for trip in spare if not self._duties.is_extra[trip]), None)

    def stops_ahead(self, trip: Trip) -> list[int]:
        """Those for which it can still be given an order."""
        return np.flatnonzero(self.times(trip)[:-1] > self.now + NOTICE_S).tolist()

    def gaps(self, incident: Incident) -> list[Gap]:
        """In order of time."""
        if incident.kind == "blockage":
            return self._behind_blockage(incident)
        setting: Any = self.stage.with_only([incident])
        struck, found = setting.world.incidents.losses.all.lost_from < NEVER / 2, []
        for trip in (Trip(*map(int, each)) for each in np.argwhere(struck & (self._plan.planned < NEVER / 2))):
            unmade = np.flatnonzero(np.isnan(self.times(trip))[:-1])
            if len(unmade) and self._duties.last_stop[trip] >= NOWHERE and self.due(trip)[0] < self.now + _HORIZON_S:
                # Its passengers are at the last stop that it reached.
                found.append(Gap(trip, max(int(unmade[0]) - 1, 0), is_lost=True))
        return sorted(found, key=lambda gap: self.stage.planned[gap.trip])

    def held_up(self, incident: Incident) -> list[Trip]:
        """The trips that will stand at a blockage for some minutes, or have just done so, in their order there."""
        line, stop = [each.line for each in self.lines].index(incident.line or ""), (incident.sequence or 0) - 1
        times = self._by_line[line]
        late = times[:, stop + 1] - times[:, stop] - (self.lines[line].stops[stop].run_mean_s or 0)
        found = np.flatnonzero((late > _HELD_UP_S) & (times[:, stop + 1] > self.now - _HELD_UP_S))
        trips = [Trip(line, int(trip)) for trip in found[np.argsort(times[found, stop])]]
        return list(filter(self.is_ordinary, trips))

    def _behind_blockage(self, incident: Incident) -> list[Gap]:
        """The rest of the first trip that is held up, and then the next trips of those vehicles that will be late."""
        held, stop = self.held_up(incident), incident.sequence or 0
        found = [Gap(trip, stop, is_lost=False) for trip in held[:1] if stop < self.stage.lengths[trip.line] - 1]
        for _ in range(2):
            held = list(filter(None, map(self.next_of, held[:2])))
            for trip in filter(self.is_ordinary, held):
                if self.times(trip)[0] - self.due(trip)[0] > self.lines[trip.line].headway_s / 2:
                    found.append(Gap(trip, 0, is_lost=False))
        return found

    def around(self, gap: Gap, stop: int) -> Around | None:
        """Among all the lines that run the link. The gap is where its trip would be, as late as those before it."""
        line, number = gap.trip
        before = [Trip(line, each) for each in range(max(number - 3, 0), number)]
        lateness = [late for trip in before if np.isfinite(late := self.times(trip)[stop] - self.due(trip)[stop])]
        return self.around_time((line, stop), self.due(gap.trip)[stop] + np.median(lateness or [0]))

    def around_time(self, call: Call, time: float) -> Around | None:
        buses = sorted(
            (float(arrival), Trip(line, trip), stop)
            for line, stop in self.streets.alongside(call)
            for trip, arrival in enumerate(self._by_line[line][:, stop])
            if np.isfinite(arrival + self._by_line[line][trip, stop + 1])
        )
        found = Around([bus for bus in buses if bus[0] <= time][::-1], [bus for bus in buses if bus[0] > time])
        return found if found.ahead and found.behind else None

    def clock(self, time: float) -> str:
        return format_time(60 * round((time + self.stage.scenario.start) / 60))

    def trip_name(self, trip: Trip) -> str:
        start = format_time(round(self.stage.planned[trip] + self.stage.scenario.start))
        return f"the {start} of line {self.lines[trip.line].line}"

    def stop_name(self, line: int, stop: int) -> str:
        own = self.lines[line].stops[stop]
        return f"{own.name or own.stop} (stop {stop + 1})"
