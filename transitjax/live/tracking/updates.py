"""Trip updates: which trip each is about, and what it says of that trip's stops."""

import contextlib
import dataclasses
from collections import Counter
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.message import STALE_S, Call, Detour, Report, TripRef, Update
from transitjax.live.feed.timetable import Run, Timetable
from transitjax.live.tracking.amendments import Amendments, on_course
from transitjax.live.tracking.place import Map, Unplaced

_LONGEST_DELAY_S = 6 * 3600
_ABOUT_TO_START_S = 300


class Prediction(NamedTuple):
    arrivals: dict[int, float]
    """By stop. At a trip's first, its departure."""
    skipped: frozenset[int]


class Updates:
    """Cancellations and skipped stops stand for as long as the feed repeats them. Times go stale."""

    def __init__(
        self,
        updates: tuple[Update, ...],
        now: float,
        places: Map,
        timetable: Timetable,
        amendments: Amendments,
        detours: tuple[Detour, ...] = (),
    ) -> None:
        self._now, self._map, self._timetable, self._amendments = now, places, timetable, amendments
        self._replaced: dict[object, Run] = {}
        self._detours: dict[str, list[Detour]] = {}
        for detour in detours:
            self._detours.setdefault(detour.trip.trip, []).append(detour)
        self._all: list[tuple[Update, Run | None]] = []
        self._by_run: dict[object, Update] = {}
        self._by_id: dict[str, list[tuple[Update, Run | None]]] = {}
        self._by_vehicle: dict[str, list[Update]] = {}
        self._placing = False
        self.extras: list[Run] = list(amendments.extras)
        """Trips that run as well as the timetable's."""
        self.cancelled: list[Run] = []
        for update in updates:
            run = None
            with contextlib.suppress(Unplaced):
                times = (time for call in update.calls if (time := call.arrival or call.departure))
                run = timetable.named(update.trip, places.lines(update.trip), next(times, now))
            if self._serves_no_stop(update, run):
                update = update._replace(trip=update.trip._replace(cancelled=True))
            elif run and update.trip.replaced and (replacement := self._replacement(update, run)):
                run = self._replaced[run.key] = replacement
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

    def _serves_no_stop(self, update: Update, run: Run | None) -> bool:
        """Some producers drop a trip by marking every stop as skipped."""
        if len(update.calls) < 2 or not all(call.skipped for call in update.calls):
            return False
        stops = set() if run is None else set(range(run.course.first, run.course.last + 1)) - run.course.passed
        return run is None or stops <= self._calls(update, run).keys()

    def _replacement(self, update: Update, run: Run) -> Run | None:
        """With the stops and the times that the update gives. Without published ones, its predictions stand in."""
        calls = self._calls(update, on_course(run, dataclasses.replace(run.course, numbers={})))
        times = {
            stop: time for stop, call in calls.items() if (time := call.scheduled or call.departure or call.arrival)
        }
        if len(times) < 2:
            return None
        old, stops = run.course.due, sorted(times)
        due = old + np.interp(old, old[stops], [times[stop] - run.due(stop) for stop in stops])
        course = dataclasses.replace(
            run.course,
            due=due,
            numbers={call.sequence: stop for stop, call in calls.items() if call.sequence is not None},
            first=stops[0],
            last=stops[-1],
            passed=frozenset(range(stops[0], stops[-1])) - calls.keys(),
            lead=float(due[stops[0]]),
            waits={},
        )
        return on_course(run, course)

    def as_it_runs(self, run: Run) -> Run:
        """With any replacement in the feed, and any change that a dispatcher has made."""
        return self._amendments.amended(self._replaced.get(run.key, run))

    def replaces(self, run: Run) -> bool:
        return run.key in self._replaced

    def skipped_stops(self, update: Update | None, run: Run) -> frozenset[int]:
        """Those that its update skips, and those that a detour leaves out."""
        path, found = self._map.paths[run.course.line], set[int]()
        if update is not None and any(call.skipped for call in update.calls):
            found.update(stop for stop, call in self._calls(update, run).items() if call.skipped)
        for trip, stretches in self._detours.get(run.plan.trip, ()):
            named = self._timetable.named(trip, [run.course.line], run.start)
            for ends in stretches if named and named.key == run.key else ():
                first, last = (path.named_stop(end.stop, end.sequence, run.course, None) for end in ends)
                found.update(range(first, last + 1) if first is not None and last is not None else ())
        return frozenset(found)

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
        # A vehicle that names a trip which a response has withdrawn is running it all the same.
        if run is not None and trip is None and self._amendments.withdraws(run):
            return True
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
        skipped = self.skipped_stops(update, run)
        if update is None or self._now - update.time > STALE_S:
            return Prediction({}, skipped)
        calls = self._calls(update, run)
        arrivals, delay = _arrivals(calls, run), update.delay
        # A stated delay holds until the next stop that has a word of its own. A past time says less than a position.
        for call in (call for stop, call in calls.items() if stop <= ahead and not call.skipped):
            delay = call.arrival_delay if call.departure_delay is None else call.departure_delay
        if self._placing and (times := _everywhere(calls, update, run)) is not None:
            arrivals.setdefault(ahead, float(times[min(ahead, len(times) - 1)]))
        elif delay is not None and ahead <= run.course.last:
            arrivals.setdefault(ahead, run.due_in(ahead) + delay)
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
            update = update._replace(
                delay=None,
                calls=tuple(call._replace(arrival_delay=None, departure_delay=None) for call in update.calls),
            )
        calls, course = self._calls(update, run), run.course
        times = _everywhere(calls, update, run)
        if times is None or update.trip.cancelled:
            return np.inf, report
        leaving = [
            (_events(calls[stop], run, stop)[1] if stop in calls else None) or time for stop, time in enumerate(times)
        ]
        stop = next((stop for stop in range(course.first, course.last) if leaving[stop] >= update.time), course.last)
        report = report._replace(
            stop=self._map.paths[course.line].line.stops[stop].stop,
            sequence=next((number for number, own in course.numbers.items() if own == stop), None),
            status="STOPPED_AT" if times[stop] <= update.time else "IN_TRANSIT_TO",
        )
        return np.inf if times[course.last] < update.time else times[course.first], report


def _events(call: Call, run: Run, stop: int) -> tuple[float | None, float | None]:
    """The arrival and the departure. A delay counts from that event's own published time."""
    delays, due = (call.arrival_delay, call.departure_delay), (run.due_in(stop), run.due(stop))
    arrival, departure = (
        time or (None if delay is None else published + delay)
        for time, delay, published in zip((call.arrival, call.departure), delays, due, strict=True)
    )
    return (None, None) if call.skipped else (arrival, departure)


def _arrivals(calls: dict[int, Call], run: Run) -> dict[int, float]:
    found = {}
    for stop, call in calls.items():
        arrival, departure = _events(call, run, stop)
        if time := (departure or arrival) if stop == run.course.first else (arrival or departure):
            found[stop] = time
    return found


def _everywhere(calls: dict[int, Call], update: Update, run: Run) -> np.ndarray | None:
    """Arrivals at every stop, with the delay of the nearest events that have a time."""
    arrivals, delays = _arrivals(calls, run), {}
    for stop, time in arrivals.items():
        delays[float(stop)] = time - (run.due(stop) if stop == run.course.first else run.due_in(stop))
        if departure := _events(calls[stop], run, stop)[1]:
            delays[stop + 0.5] = departure - run.due(stop)
    due = np.array([run.due_in(stop) for stop in range(len(run.course.due))])
    if not delays:
        return None if update.delay is None else due + update.delay
    places = sorted(delays)
    times = due + np.interp(np.arange(len(due)), places, [delays[place] for place in places], left=update.delay)
    times[list(arrivals)] = list(arrivals.values())
    return times
