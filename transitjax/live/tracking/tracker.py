"""Every bus's progress, from one message to the next. It remembers a bounded number of trips."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.message import CLOCK_SKEW_S, STALE_S, Detour, FeedError, Message, Report
from transitjax.live.feed.timetable import Run, Timetable
from transitjax.live.tracking.amendments import Amendments
from transitjax.live.tracking.assignment import LONGEST_LAYOVER_S, TERMINAL_M, Assignment, continues, jump, starts_again
from transitjax.live.tracking.pace import Paces
from transitjax.live.tracking.place import MOVING_MS, Map, Place, Unplaced, next_stop, offset_m
from transitjax.live.tracking.strays import MOVED_M, Strays
from transitjax.live.tracking.track import LONGEST_GAP_S, Track
from transitjax.live.tracking.updates import Updates
from transitjax.scenario.schema.description import Scenario

ENDED_TRIPS = 3
"""Kept on each line, as the leaders of the buses near its end."""
LOST_S = 300
"""How long a silent bus is taken to run on, and how long an unchanging report is believed."""

_STALE = "its report is stale"
# How far past a stop a bus may seem to be while it is expected to wait there: for its start, and at other times.
_LAYOVER_M, _WAITING_M = 150, 60
# A bus that stands for longer has a trouble of its own, which says nothing of the road.
_LONGEST_HALT_S = 120


class StopVisit(NamedTuple):
    track: Track
    stop: int
    arrival: float
    departure: float
    is_skipped: bool = False


class Tracker:
    """`service` is the usual time at each [line, stop]. Reports over `longest_gap_s` apart show no visit."""

    def __init__(
        self, scenario: Scenario, service: np.ndarray, most_buses: int, *, longest_gap_s: float = LONGEST_GAP_S
    ) -> None:
        self.scenario, self._most_buses, self._longest_gap_s = scenario, most_buses, longest_gap_s
        self.timetable = Timetable(scenario, service)
        self.map, self.paces = Map(self.timetable), Paces(self.timetable, service)
        self._assignment = Assignment(self.timetable, self.map, self.paces)
        self.now = 0.0
        self.reasons: dict[str, str | None] = {}
        """For each vehicle of the last message: why it gets no advice, or None."""
        self.visits: list[StopVisit] = []
        """Those that the last message showed to be over."""
        self.tracks: dict[str, Track] = {}
        self.ended: list[deque[Track]] = [deque(maxlen=ENDED_TRIPS) for _ in scenario.lines]
        self.named_lines: dict[str, int] = {}
        """For each vehicle with a fresh report, a line of the route that it names."""
        self.labels: dict[str, str] = {}
        self.unseen_visits = 0
        """How many have fallen between two reports that were too far apart."""
        self.amendments, self.strays = Amendments(self.timetable), Strays()
        self.updates = Updates((), 0, self.map, self.timetable, self.amendments)
        self._detours: tuple[Detour, ...] = ()
        self._detours_came_with_updates = False
        self._positions: Message | None = None
        self._predictions: Message | None = None
        self._moved_from: dict[str, tuple[tuple[float, float], float | None]] = {}
        self._on_line: Counter[int] = Counter()
        self._silent: dict[object, str] = {}

    @property
    def origin(self) -> float:
        """The scenario's start on this service day, from which a controller counts time."""
        return self.timetable.midnight + self.scenario.start

    def take(self, message: Message) -> None:
        self._file(message)
        self.now = max(self.now, message.time)
        self.timetable.turn_to(self.now)
        self.paces.turn_to(self.now)
        updates = self._predictions.updates if self._predictions else ()
        self.updates = Updates(updates, self.now, self.map, self.timetable, self.amendments, self._detours)
        if self._positions and self._positions.reports:
            reports = [self.updates.completed(self._with_bearing(report)) for report in self._positions.reports]
        else:
            reports = self.updates.as_reports()
        self.reasons, self.visits = dict.fromkeys(report.vehicle for report in reports), []
        self._on_line = Counter(track.line for track in self.tracks.values())
        self._silent = {track.run.key: name for name, track in self.tracks.items() if name not in self.reasons}
        self.labels = {report.vehicle: report.label or report.vehicle for report in reports}
        self.named_lines = {}
        self.strays.note(reports)
        for report in reports:
            try:
                self._follow(report)
            except Unplaced as reason:
                self.reasons[report.vehicle] = str(reason)
        for vehicle, why in self.strays.parked_twins(self.tracks, self.paces, self.now).items():
            self._on_line[self.tracks.pop(vehicle).line] -= 1
            self.reasons[vehicle] = why
        self._moved_from = {key: value for key, value in self._moved_from.items() if key in self.reasons}
        for track in list(self.tracks.values()):
            self._pass_on(track)
            if self.now - track.report.time > LOST_S:
                self._retire(track, track.report.time + LOST_S)

    def is_heard(self, vehicle: str) -> bool:
        """Whether the last message has a fresh report of it, of any use or none."""
        return vehicle in self.reasons and not (self.reasons[vehicle] or "").startswith(_STALE)

    def layover_began(self, track: Track) -> float:
        """After a trip whose end was seen. A driver may take the break at a stop just short of the last."""
        if not (track.finished and track.observed[-1]):
            return -math.inf
        path, marks, end = self.map.paths[track.line], self.paces[track.line].marks, 2 * track.run.course.last
        near = (phase for phase in range(end, 1, -2) if path.metres_at(end) - path.metres_at(phase) <= TERMINAL_M)
        return min(track.times[phase] + marks[end] - marks[phase] for phase in near)

    def _file(self, message: Message) -> None:
        """Positions and trip updates may come as two feeds, each with its own clock. An empty message may be either."""
        before = self._positions if message.reports else self._predictions if message.updates else None
        if before is not None and message.time < before.time and not message.whole:
            raise FeedError(
                f"{message.source} goes back in time, to {before.time - message.time:,.0f} s before the last message; "
                "messages must come in time order"
            )
        if message.reports and self._positions is None:
            # Whatever trip updates suggested until now gives way to real positions.
            self.tracks.clear()

        def kept(old: Message | None) -> Message | None:
            empty = not (message.reports or message.updates)
            gone = old is not None and (message.whole or (empty and message.time - old.time > STALE_S))
            return message._replace(reports=(), updates=()) if gone else old

        self._positions = message if message.reports else kept(self._positions)
        if message.detours or message.whole or (message.updates and self._detours and self._detours_came_with_updates):
            self._detours, self._detours_came_with_updates = message.detours, bool(message.updates)
        self._predictions = message if message.updates else kept(self._predictions)

    def _with_bearing(self, report: Report) -> Report:
        """Where a feed gives no bearing, the way the vehicle last moved tells its direction."""
        if report.position is None:
            return report
        position, bearing = self._moved_from.setdefault(report.vehicle, (report.position, None))
        step = complex(offset_m(position, *report.position))
        if abs(step) >= MOVED_M:
            bearing = float(np.angle(step, deg=True)) % 360
            self._moved_from[report.vehicle] = (report.position, bearing)
        # Producers fill in a bearing of 0 for none.
        return report if report.bearing else report._replace(bearing=report.bearing if bearing is None else bearing)

    def _follow(self, report: Report) -> None:
        """Bring one vehicle's track up to date, and raise `Unplaced` if it is to get no advice."""
        track = self.tracks.get(report.vehicle)
        if report.time - self.now > CLOCK_SKEW_S:
            raise Unplaced(f"its report is dated {report.time - self.now:,.0f} s after the message")
        report = report._replace(time=min(report.time, self.now))
        if self.now - report.time <= LOST_S and not (track and report.time < track.report.time):
            track = self._advance(track, report)
        age = self.now - max(report.time, track.report.time if track else 0)
        if track is None or age > STALE_S:
            raise Unplaced(f"{_STALE}: {age:,.0f} s old, past the limit of {STALE_S} s")
        if track.finished and not (track.then and track.then.start - self.now <= LONGEST_LAYOVER_S):
            raise Unplaced("it has finished its trip")
        # Where every timestamp is the header's, this is the only sign of a dead receiver.
        marks, still = self.paces[track.line].marks, track.report.time - track.moved
        link = 0 if report.position else 2 * (marks[2 * track.stop] - marks[max(2 * track.stop - 2, 0)])
        waits = track.finished or (track.stop in track.told and track.told[track.stop].depart_at > self.now - STALE_S)
        if track.started and still > LOST_S + link and not waits:
            raise Unplaced(f"its report has not changed for {still / 60:.0f} min")
        if not track.started and track.timetabled and track.run.start - self.now > LONGEST_LAYOVER_S:
            raise Unplaced(f"its trip does not start for {(track.run.start - self.now) / 60:.0f} min")

    def _advance(self, track: Track | None, report: Report) -> Track:
        is_broken = False
        try:
            lines = self.map.lines(report.trip, report.stop)
            if self.now - report.time <= STALE_S:
                self.named_lines[report.vehicle] = lines[0]
            run = self._assignment.named(report, lines)
            if is_broken := report.vehicle in self.amendments.out_of_service:
                raise Unplaced("it has broken down")
            if report.trip.cancelled or self.updates.cancels(run, report.trip):
                raise Unplaced("its trip is cancelled")
            if run and report.trip.replaced and not self.updates.replaces(run):
                raise Unplaced("its trip has been replaced, and no trip update gives the new stops and times")
        except Unplaced:
            if track and is_broken:
                self._on_line[self.tracks.pop(report.vehicle).line] -= 1
            elif track and (report.trip != track.report.trip or self.updates.cancels(track.run, report.trip)):
                self._retire(track, track.report.time)
            raise
        run = run and self.updates.as_it_runs(run)
        if track is None and run and run.key in self._silent:
            # Another vehicle has taken the trip over, or the feed has renamed it.
            track = self.tracks[report.vehicle] = self.tracks.pop(self._silent.pop(run.key))
            track.report = track.report._replace(vehicle=report.vehicle, time=min(track.report.time, report.time))
        then = None
        if run and (earlier := self._assignment.still_on(track, report, run)):
            lines, run, then = [earlier.course.line], earlier, run
            report = report._replace(stop="", sequence=None, status="IN_TRANSIT_TO")

        before = None
        if track and not continues(track, report, run):
            before, track = self._retire(track, report.time), None
        running = track is not None and not track.finished
        last = Place(track.line, track.phase) if track and running else None
        plans = {plan.course.line: plan.course for plan in self.timetable.plans_of(report.trip)}
        courses = [run.course] if run else [plans.get(line, self.timetable.usual[line]) for line in lines]
        place = self.map.place(report, courses, last, settled=track is not None and track.doubted is None)
        metres = self.map.paths[place.line].metres_at(place.phase)
        self.strays.check_direction(report, run, place, metres, is_new=track is None)
        if track and (place.line != track.line or starts_again(track, place)):
            before, track = self._retire(track, report.time), None
        if track and running and self._was_wrong(track, report, place):
            before, track = self.tracks.pop(report.vehicle), None
            self._on_line[before.line] -= 1
            if metres < before.doubted_at - MOVED_M:
                self.strays.goes_back(report, place, metres)
                self.strays.check_direction(report, run, place, metres, is_new=False)
        new = track is None
        if track is None:
            course = next(course for course in courses if course.line == place.line)
            track = self._begin(report, run or self.timetable.unlisted(place.line, report.time, course), place, before)
            track.timetabled = run is not None
        else:
            self._move(track, report, place)
        if not track.timetabled and (new or track.stop <= track.run.course.first + 1):
            track.run = self._assignment.guess(track, self.tracks.values(), self.updates)
        track.run = self.updates.as_it_runs(track.run)
        then = then or (self.timetable.in_block(track.run, 1) if track.timetabled else None)
        then = then and self.updates.as_it_runs(then)
        if then and (self.updates.cancels(then) or not track.started):
            then = None
        if not (then and track.then and then.key == track.then.key):
            track.told_then = {}
        track.then = then
        # A feed may drop a stop from its update once the bus is past it.
        update = self.updates.of(track.run if track.timetabled else None, report.trip)
        skipped = self.updates.skipped_stops(update, track.run)
        track.skipped = skipped | {stop for stop in track.skipped if stop <= track.stop}
        if (
            skipped
            and not track.finished
            and skipped >= set(range(track.stop, track.run.course.last + 1)) - track.run.course.passed
        ):
            self._on_line[self.tracks.pop(report.vehicle).line] -= 1
            raise Unplaced("it serves none of the stops that are left of its trip")
        if report.occupancy is not None and not track.standing:
            track.loads[track.stop] = report.occupancy
        return track

    def _was_wrong(self, track: Track, report: Report, place: Place) -> bool:
        """One odd report is a glitch. A second means that the track was wrong, as does a return to the first stop."""
        first = track.run.course.first
        if first < track.stop <= first + 1 and next_stop(place.phase) == first:
            return True
        if (odd := jump(self.map.paths[track.line], track, report, place)) and track.doubted in (None, report.time):
            metres = self.map.paths[track.line].metres_at
            track.doubted = report.time
            track.doubted_at = metres(place.phase) if place.phase < track.phase else -math.inf
            raise Unplaced(odd)
        return odd is not None

    def _begin(self, report: Report, run: Run, place: Place, before: Track | None) -> Track:
        """`before` is the vehicle's last track, if that ends here."""
        if self._on_line[place.line] >= self._most_buses:
            raise Unplaced(f"its line already has {self._most_buses} buses, far more than the scenario's headway needs")
        if report.time < run.start:
            place = self.map.paths[place.line].kept_at(run.course.first, _LAYOVER_M, report, place)
        track = self.tracks[report.vehicle] = Track.begin(report, run, place, self.paces[place.line])
        track.longest_gap_s = self._longest_gap_s
        self._on_line[place.line] += 1
        # A feed may drop a vehicle during its layover.
        own = (each for ended in self.ended for each in ended if each.report.vehicle == report.vehicle)
        before = before or max(own, key=lambda each: each.times[-1], default=None)
        if before and before.run.key == run.key and not (before.finished and starts_again(before, place)):
            track.told, track.ended_last = before.told, before.ended_last
        elif before:
            track.told = before.told_then if before.then and before.then.key == run.key else {}
            track.ended_last = self.layover_began(before)
        ended = self.ended[place.line]
        for i, lost in reversed(list(enumerate(ended))):
            # Found again: the new track covers the same stops.
            if (
                lost.report.vehicle == report.vehicle
                and lost.times[-1] > track.times[0] + LOST_S
                and not track.finished
            ):
                del ended[i]
        return track

    def _move(self, track: Track, report: Report, place: Place) -> None:
        path, pace = self.map.paths[track.line], self.paces[track.line]
        phase, elapsed, stop, started = track.phase, report.time - track.report.time, track.stop, track.started
        told = track.told.get(stop)
        if not started:
            place = path.kept_at(stop, _LAYOVER_M if report.time < track.run.start else _WAITING_M, report, place)
        elif told and told.hold and report.time < told.depart_at:
            place = path.kept_at(stop, _WAITING_M, report, place)
        halted = report.time - track.advanced
        track.move(report, place, pace)
        self.unseen_visits += (track.stop - stop) * (elapsed > self._longest_gap_s)
        if report.speed is not None:
            track.moving = report.speed > MOVING_MS
        elif elapsed > 0 and report.position:
            track.moving = path.metres_at(track.phase) - path.metres_at(phase) > MOVING_MS * elapsed
        if not started and track.started:
            # A layover is not time spent serving the first stop.
            arrival, departure = 2 * stop, 2 * stop + 1
            track.times[arrival] = max(
                track.times[arrival], track.times[departure] - self.paces.service[track.line][stop]
            )
            track.observed[arrival] = track.observed[departure]
        held = any(told.hold for each, told in track.told.items() if stop <= each <= track.stop)
        if (
            started
            and phase < track.end - 0.5
            and report.position
            and not held
            and 0 < elapsed <= halted <= _LONGEST_HALT_S
        ):
            ordered = track.told.get(max((each for each in track.told if 2 * each < phase), default=-1))
            self.paces.note(track.line, phase, track.phase, elapsed, ordered.stretch if ordered else 1)

    def _retire(self, track: Track, time: float) -> Track:
        """Carry it on to a time. If that ends its trip, its last visits count."""
        del self.tracks[track.report.vehicle]
        self._on_line[track.line] -= 1
        self._silent.pop(track.run.key, None)
        path, pace = self.map.paths[track.line], self.paces[track.line]
        ended = track.reckoned(time, pace)
        # Feeds name the next trip as the bus pulls in, so its last few metres are seldom reported.
        pulling_in = path.metres_at(track.end) - path.metres_at(ended.phase) <= TERMINAL_M
        if track.started and pulling_in and time - track.report.time <= STALE_S + self._longest_gap_s - LONGEST_GAP_S:
            ended.move(track.report._replace(time=time), Place(track.line, track.end), pace)
            self._pass_on(ended)
        if track.started and (any(track.observed) or not track.finished):
            self.ended[track.line].append(ended)
        return ended

    def _pass_on(self, track: Track) -> None:
        """The first visit waits for the next stop, since a bus may only be changing bays."""
        course = track.run.course
        if len(track.times) <= 2 * course.first + 2:
            return
        over = len(track.times) // 2 + track.finished
        for stop in range(max(track.reported, course.first), over):
            phases = 2 * stop, min(2 * stop + 1, len(track.times) - 1)
            if all(track.observed[phase] for phase in phases):
                arrival, departure = (track.times[phase] for phase in phases)
                self.visits.append(StopVisit(track, stop, arrival, departure, stop in track.skipped))
        track.reported = over
