"""Trip updates: which trip each is about, and what it says of that trip's stops."""

import contextlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.message import STALE_S, Call, Report, TripRef, Update
from transitjax.live.feed.timetable import Run, Timetable
from transitjax.live.tracking.place import Map, Unplaced

_LONGEST_DELAY_S = 6 * 3600
_ABOUT_TO_START_S = 300


class Prediction(NamedTuple):
    arrivals: dict[int, float]
    """By stop. At a trip's first, its departure."""
    skipped: frozenset[int]


class Updates:
    """Cancellations and skipped stops stand for as long as the feed repeats them. Times go stale."""

    def __init__(self, updates: tuple[Update, ...], now: float, places: Map, timetable: Timetable) -> None:
        self._now, self._map, self._timetable = now, places, timetable
        self._all: list[tuple[Update, Run | None]] = []
        self._by_run: dict[object, Update] = {}
        self._by_id: dict[str, list[tuple[Update, Run | None]]] = {}
        self._by_vehicle: dict[str, list[Update]] = {}
        self._placing = False
        self.extras: list[Run] = []
        """Trips that run as well as the timetable's."""
        self.cancelled: list[Run] = []
        for update in updates:
            run = None
            with contextlib.suppress(Unplaced):
                times = (time for call in update.calls if (time := call.arrival or call.departure))
                run = timetable.named(update.trip, places.lines(update.trip), next(times, now))
            self._all.append((update, run))
            self._by_id.setdefault(update.trip.trip, []).append((update, run))
            if not update.trip.cancelled and (run is None or run.start < now + _ABOUT_TO_START_S):
                self._by_vehicle.setdefault(update.vehicle, []).append(update)
            if run and (run.key not in self._by_run or update.trip.cancelled):
                self._by_run[run.key] = update
                self.extras += [run] * run.extra
                self.cancelled += [run] * (update.trip.cancelled and not run.extra)
        self._by_id.pop("", None)
        self._by_vehicle.pop("", None)

    def of(self, run: Run | None, trip: TripRef | None = None) -> Update | None:
        """The update for a trip of the timetable, or else for one that has the same id and no other date or start."""
        if run and run.key in self._by_run:
            return self._by_run[run.key]
        if trip is None:
            return None
        for update, own in self._by_id.get(trip.trip, ()):
            if update.trip.same_run(trip) and (not own or (not run and self._timetable.believable(own, self._now))):
                return update
        return None

    def cancels(self, run: Run | None, trip: TripRef | None = None) -> bool:
        return (update := self.of(run, trip)) is not None and update.trip.cancelled

    def completed(self, report: Report) -> Report:
        """With what only an update says of its trip: the route of a new one, or the original of a copy."""
        trip, own = report.trip, self._by_vehicle.get(report.vehicle, [])
        if not (trip.trip or trip.start_time):
            fits = [each for each in own if len(own) == 1 and trip.route in ("", each.trip.route or trip.route)]
        elif trip.extra or not self._timetable.plans_of(trip):
            fits = [each for each, _ in self._by_id.get(trip.trip, ()) if each.trip.extra and each.trip.same_run(trip)]
            fits += [each for each in own if each.trip.copy_of == trip.trip != ""]
        else:
            return report
        for update in fits[:1]:
            known = {"route": trip.route or update.trip.route, "direction": trip.direction or update.trip.direction}
            return report._replace(trip=update.trip._replace(**known))  # type: ignore[arg-type]
        return report

    def prediction(self, update: Update | None, run: Run, ahead: int) -> Prediction:
        """For a bus that has yet to reach the stop `ahead`."""
        if update is None:
            return Prediction({}, frozenset())
        calls = self._calls(update, run)
        skipped = frozenset(stop for stop, call in calls.items() if call.skipped)
        if self._now - update.time > STALE_S:
            return Prediction({}, skipped)
        arrivals, delay = _arrivals(calls, run), update.delay
        # A stated delay holds until the next stop that has a word of its own. A past time says less than a position.
        for call in (call for stop, call in calls.items() if stop <= ahead and not call.skipped):
            delay = call.delay
        if self._placing and (times := _everywhere(arrivals, update, run)) is not None:
            arrivals.setdefault(ahead, float(times[min(ahead, len(times) - 1)]))
        elif delay is not None and ahead <= run.course.last:
            arrivals.setdefault(ahead, run.due(ahead) + delay)
        believed = {stop: time for stop, time in arrivals.items() if 0 <= time - self._now < _LONGEST_DELAY_S}
        return Prediction({stop: believed[stop] for stop in sorted(believed) if stop >= ahead}, skipped)

    def _calls(self, update: Update, run: Run) -> dict[int, Call]:
        path, calls, phase = self._map.paths[run.course.line], {}, None
        for call in update.calls:
            if (stop := path.named_stop(call.stop, call.sequence, run.course, phase)) is not None:
                calls[stop], phase = call, 2.0 * stop + 4
        return calls

    def as_reports(self) -> list[Report]:
        """For a feed without positions. A trip that has not begun is a bus only if it names its vehicle."""
        self._placing = True
        ids = Counter(update.trip.trip for update, _ in self._all)
        labels = Counter(update.label for update, _ in self._all)
        found: list[tuple[float, Report]] = []
        for update, run in self._all:
            trip = update.trip
            by_start = f"{trip.trip or trip.route} {trip.start_time}"
            own_name = trip.trip if trip.trip and ids[trip.trip] == 1 else by_start
            name = update.vehicle or update.label * (labels[update.label] == 1) or own_name.strip()
            soonest, report = self._report(update, run, Report(name, update.time, trip, label=update.label))
            if update.vehicle or (update.label and name == update.label) or soonest <= update.time:
                found.append((soonest, report))
        # A vehicle may have an update for each of its trips. It is on the first that is not over.
        reports: dict[str, Report] = {}
        for _, report in sorted(found, key=lambda each: each[0]):
            reports.setdefault(report.vehicle, report)
        return list(reports.values())

    def _report(self, update: Update, run: Run | None, report: Report) -> tuple[float, Report]:
        """When the trip began or will begin, infinite if it is over or says nothing, and where the bus is."""
        if run is None:
            try:
                lines = self._map.lines(update.trip, update.calls[0].stop if update.calls else "")
            except Unplaced:
                return update.time, report
            runs = (self._timetable.unlisted(line, update.time) for line in lines)
            run = max(runs, key=lambda run: len(self._calls(update, run)))
            # Without a start, a delay has nothing to count from.
            update = update._replace(delay=None, calls=tuple(call._replace(delay=None) for call in update.calls))
        calls, course = self._calls(update, run), run.course
        times = _everywhere(_arrivals(calls, run), update, run)
        if times is None or update.trip.cancelled:
            return np.inf, report
        leaving = [(calls[stop].departure if stop in calls else None) or time for stop, time in enumerate(times)]
        stop = next((stop for stop in range(course.first, course.last) if leaving[stop] >= update.time), course.last)
        report = report._replace(
            stop=self._map.paths[course.line].line.stops[stop].stop,
            sequence=next((number for number, own in course.numbers.items() if own == stop), None),
            status="STOPPED_AT" if times[stop] <= update.time else "IN_TRANSIT_TO",
        )
        return np.inf if times[course.last] < update.time else times[course.first], report


def _arrivals(calls: dict[int, Call], run: Run) -> dict[int, float]:
    found = {}
    for stop, call in calls.items():
        time = (call.departure or call.arrival) if stop == run.course.first else (call.arrival or call.departure)
        if not call.skipped and (time or call.delay is not None):
            found[stop] = time or run.due(stop) + (call.delay or 0)
    return found


def _everywhere(arrivals: dict[int, float], update: Update, run: Run) -> np.ndarray | None:
    """At every stop, with the delay of the nearest that have a time."""
    due, stops = run.planned + run.course.due, sorted(arrivals)
    if not stops:
        return None if update.delay is None else due + update.delay
    delays = [arrivals[stop] - due[stop] for stop in stops]
    return due + np.interp(np.arange(len(due)), stops, delays, left=update.delay)
