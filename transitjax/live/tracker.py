"""Every bus's progress, from one message to the next. It remembers a bounded number of trips."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from transitjax.live.message import CLOCK_SKEW_S, STALE_S, Call, FeedError, Message, Report, TripRef, Update
from transitjax.live.place import Map, Place, Unplaced, next_stop, offset_m
from transitjax.live.timetable import Timetable
from transitjax.live.track import Pace, Track
from transitjax.scenario.description import Scenario
from transitjax.scenario.network import Network

ENDED_TRIPS = 3
"""Kept on each line, as the leaders of the buses near its end."""
LOST_S = 300
"""How long a silent bus is taken to run on, and how long an unchanging report is believed."""
FINISHED = "it has finished its trip"

_TOP_SPEED_MS = 50
_SLACK_M = 1000
_JITTER_M = 150
_MOVED_M = 30
_LONGEST_LAYOVER_S = 1800
_LONGEST_SILENCE_S = 1800


class TrackedBus(NamedTuple):
    """A trip as it stands at the time of a message."""

    track: Track
    arrival: float | None
    """At `track.stop`. None once the trip is over."""
    advised: bool = False
    skips_stop: bool = False


class Tracker:
    def __init__(self, scenario: Scenario, network: Network, most_buses: int) -> None:
        self.scenario, self.map, self.timetable = scenario, Map(scenario), Timetable(scenario)
        self._most_buses = most_buses
        stops = network.stops.row_type(*np.moveaxis(np.asarray(network.stops.data, float), -1, 0))
        # A stop that takes no time would give its arrival and its departure one mark.
        self._dwell, self._run = np.maximum(stops.departure - stops.arrival, 0.01), stops.run_mean
        self._breaks, self._factors = np.asarray(network.breaks), np.asarray(network.factors, float)[:, :, 1]
        self.now = 0.0
        self.paces: list[Pace] = []
        self.reasons: dict[str, str | None] = {}
        """For each vehicle of the last message: why it gets no advice, or None."""
        self._tracks: dict[str, Track] = {}
        self._ended: list[deque[Track]] = [deque(maxlen=ENDED_TRIPS) for _ in scenario.lines]
        self._positions: Message | None = None
        self._predictions: Message | None = None
        self._updates: dict[str, list[Update]] = {}
        self._moved_from: dict[str, tuple[tuple[float, float], float | None]] = {}

    @property
    def origin(self) -> float:
        """The scenario's start on this service day, from which a controller counts time."""
        return self.timetable.midnight + self.scenario.start

    def take(self, message: Message) -> None:
        """Positions and trip updates may come as two feeds, each with its own clock."""
        has_positions = bool(message.reports) or not message.updates
        before = self._positions if has_positions else self._predictions
        if before is not None and message.time < before.time:
            raise FeedError(
                f"{message.source} goes back in time, to {before.time - message.time:,.0f} s before the last message; "
                "messages must come in time order"
            )
        if message.reports and before is None:
            # Whatever trip updates suggested until now gives way to real positions.
            self._tracks.clear()
        self._positions = message if has_positions else self._positions
        self._predictions = message if message.updates else self._predictions
        self._turn_to(max(self.now, message.time))
        self._updates = defaultdict(list)
        # A cancellation may be hours old, and stands for as long as the feed repeats it.
        sent = self._predictions.time if self._predictions else 0
        for update in self._predictions.updates if self._predictions else ():
            if self.now - (sent if update.trip.cancelled else update.time) <= STALE_S:
                self._updates[update.trip.trip].append(update)
        self._updates.pop("", None)

        reports = [self._with_bearing(report) for report in self._reports()]
        self.reasons = {}
        for report in reports:
            try:
                self._follow(report)
                self.reasons[report.vehicle] = None
            except Unplaced as reason:
                self.reasons[report.vehicle] = str(reason)
        self._moved_from = {key: value for key, value in self._moved_from.items() if key in self.reasons}
        for track in list(self._tracks.values()):
            if self.now - track.report.time > LOST_S:
                self._retire(track, track.report.time + LOST_S)

    def buses(self) -> list[list[TrackedBus]]:
        """By line: those on the road, reporting or not, and the last to have finished."""
        lines: list[list[TrackedBus]] = []
        for line, ended in zip(self.scenario.lines, self._ended, strict=True):
            # The first bus of the morning has no leader.
            recent = self.now - max(3 * line.headway_s, 2 * LOST_S)
            lines.append([TrackedBus(track, None) for track in ended if track.times[-1] > recent])
        for vehicle, track in self._tracks.items():
            pace = self.paces[track.line]
            if self.reasons.get(vehicle, "absent") is None:
                lines[track.line].append(self._reporting(track, pace))
            else:
                track = track.reckoned(self.now, pace)
                lines[track.line].append(TrackedBus(track, None if _finished(track, pace) else track.arrival(pace)))
        return lines

    def coming(self, line: int, buses: list[TrackedBus]) -> list[float]:
        """The planned starts of the next trips that have no bus yet and are not cancelled."""
        taken = [bus.track.planned for bus in buses]
        for updates in self._updates.values():
            for update in updates:
                if update.trip.cancelled and self._is_on(update.trip, line):
                    taken.append(self.timetable.stated_start(update.trip, self.now) or 0)
        return self.timetable.coming(line, self.now, taken)

    def _is_on(self, trip: TripRef, line: int) -> bool:
        try:
            return [path.index for path in self.map.candidates(Report("", 0, trip))] == [line]
        except Unplaced:
            return False

    def _turn_to(self, now: float) -> None:
        self.now = now
        self.timetable.turn_to(now)
        period = np.sum(self._breaks[1:-1] <= now - self.origin)
        steps = np.stack([self._dwell, self._run * self._factors[..., period]], axis=-1).reshape(len(self._run), -1)
        marks = np.cumsum(steps, axis=1) - steps
        self.paces = [Pace(row[: 2 * len(line.stops)]) for row, line in zip(marks, self.scenario.lines, strict=True)]

    def _reports(self) -> list[Report]:
        if self._positions and (self._positions.reports or not self._updates):
            return list(self._positions.reports)

        def urgency(update: Update) -> float:
            times = (call.departure or call.arrival or 0 for call in update.calls)
            return next((time for time in times if time >= update.time), np.inf)

        # A vehicle may have an update for each of its next trips; it is on the one that calls first.
        reports: dict[str, Report] = {}
        for update in sorted(self._predictions.updates if self._predictions else (), key=urgency):
            report = update.as_report()
            reports.setdefault(report.vehicle, report)
        return list(reports.values())

    def _with_bearing(self, report: Report) -> Report:
        """Where a feed gives no bearing, the way the vehicle last moved tells its direction."""
        if report.position is None:
            return report
        position, bearing = self._moved_from.setdefault(report.vehicle, (report.position, None))
        step = complex(offset_m(position, *report.position))
        if abs(step) >= _MOVED_M:
            bearing = float(np.angle(step, deg=True)) % 360
            self._moved_from[report.vehicle] = (report.position, bearing)
        # Producers fill in a bearing of 0 for none.
        return report if report.bearing else report._replace(bearing=report.bearing if bearing is None else bearing)

    def _update_of(self, trip: TripRef) -> Update | None:
        return next((update for update in self._updates.get(trip.trip, ()) if update.trip.same_run(trip)), None)

    def _follow(self, report: Report) -> None:
        """Bring one vehicle's track up to date, and raise `Unplaced` if it is to get no advice."""
        age, track, update = self.now - report.time, self._tracks.get(report.vehicle), self._update_of(report.trip)
        stale = Unplaced(f"its report is stale: {age:,.0f} s old, past the limit of {STALE_S} s")
        if age < -CLOCK_SKEW_S:
            raise Unplaced(f"its report is dated {-age:,.0f} s after the message")
        if age > LOST_S:
            raise stale
        report = report._replace(time=min(report.time, self.now))
        if track and report.time < track.report.time:
            raise Unplaced("its report goes back in time")
        cancelled = report.trip.cancelled or (update is not None and update.trip.cancelled)
        if track and (cancelled or not _continues(track, report)):
            self._retire(track, track.report.time if cancelled else report.time)
            track = None
        if cancelled:
            raise Unplaced("its trip is cancelled")

        running = track and not _finished(track, self.paces[track.line])
        last = Place(track.line, track.phase) if track and running else None
        place = self.map.place(report, last, settled=track is not None and track.doubted is None)
        pace = self.paces[place.line]
        if track and (place.line != track.line or _starts_again(track, place, pace)):
            self._retire(track, report.time)
            track = None
        if track and running and (jump := self._jump(track, report, place)):
            # One odd report is a glitch. A second means that the track was wrong.
            if track.doubted in (None, report.time):
                track.doubted = report.time
                raise Unplaced(jump)
            del self._tracks[report.vehicle]
            track = None
        if track is None:
            track = self._begin(report, place)
        elif running:
            track.move(report, place, pace)
        if track.phase < 3:
            self._plan(track)
        if report.occupancy is not None and not track.standing:
            track.loads[track.stop] = report.occupancy

        if _finished(track, pace):
            raise Unplaced(FINISHED)
        if age > STALE_S:
            raise stale
        # Where every timestamp is the header's, this is the only sign of a dead receiver.
        link = 0 if report.position else 2 * self._run[track.line, max(track.stop - 1, 0)]
        if track.stop > 0 and report.time - track.moved > LOST_S + link:
            raise Unplaced(f"its report has not changed for {(report.time - track.moved) / 60:.0f} min")
        if track.stop == 0 and (wait := (self._reporting(track, pace).arrival or 0) - self.now) > _LONGEST_LAYOVER_S:
            raise Unplaced(f"its trip does not start for {wait / 60:.0f} min")

    def _jump(self, track: Track, report: Report, place: Place) -> str | None:
        metres = self.map.paths[track.line].metres
        before, after = np.interp([track.phase, place.phase], np.arange(len(metres)), metres)
        if not place.measured:
            after = np.clip(before, metres[int(place.phase)], metres[int(place.phase) + 1])
        elapsed = report.time - track.report.time
        if after < before - _JITTER_M and (report.position or next_stop(place.phase) < track.stop):
            return f"it has jumped back {before - after:,.0f} m"
        if after > before + _SLACK_M + _TOP_SPEED_MS * elapsed:
            return f"it has jumped {after - before:,.0f} m ahead in {elapsed:.0f} s"
        return None

    def _begin(self, report: Report, place: Place) -> Track:
        track = Track.begin(report, place, self.paces[place.line])
        if _finished(track, self.paces[place.line]):
            raise Unplaced(FINISHED)
        if sum(other.line == place.line for other in self._tracks.values()) >= self._most_buses:
            raise Unplaced(f"its line already has {self._most_buses} buses, far more than the scenario's headway needs")
        ended = self._ended[place.line]
        for i, lost in reversed(list(enumerate(ended))):
            # Found again: the new track covers the same stops.
            if lost.report.vehicle == report.vehicle and lost.times[-1] > track.times[0] + LOST_S:
                del ended[i]
        self._plan(track)
        self._tracks[report.vehicle] = track
        return track

    def _plan(self, track: Track) -> None:
        """Find the trip in the timetable, and do not count a layover as time spent at the first stop."""
        if len(track.times) > 1:
            track.times[0] = max(track.times[0], track.times[1] - self._dwell[track.line, 0])
        start = track.times[0] if len(track.times) > 1 else track.report.time
        stated = self.timetable.stated_start(track.report.trip, start)
        nearest, track.headway = self.timetable.nearest(track.line, stated or start)
        track.planned, track.timetabled = stated or nearest, stated is not None

    def _retire(self, track: Track, time: float) -> None:
        del self._tracks[track.report.vehicle]
        if track.phase >= 1:
            self._ended[track.line].append(track.reckoned(time, self.paces[track.line]))

    def _reporting(self, track: Track, pace: Pace) -> TrackedBus:
        """The agency's own prediction, where it gives one, knows of traffic that the scenario does not."""
        arrival, call = track.arrival(pace), self._next_call(track)
        predicted = call and not call.skipped and (call.arrival or call.departure)
        if call and track.stop == 0 and call.departure:
            predicted = call.departure - self._dwell[track.line, 0]
        if predicted and predicted >= self.now and (track.stop == 0 or not track.standing):
            arrival = min(predicted, self.now + 6 * 3600)
        arrival = arrival if track.standing else max(arrival, self.now)
        return TrackedBus(track, arrival, advised=True, skips_stop=bool(call and call.skipped))

    def _next_call(self, track: Track) -> Call | None:
        update, path = self._update_of(track.report.trip), self.map.paths[track.line]
        calls = update.calls if update else ()
        return next(
            (call for call in calls if path.named_stop(call.stop, call.sequence, track.phase) == track.stop), None
        )


def _finished(track: Track, pace: Pace) -> bool:
    return len(track.times) >= len(pace.marks) - 1


def _continues(track: Track, report: Report) -> bool:
    return track.report.trip.same_run(report.trip) and report.time - track.report.time < _LONGEST_SILENCE_S


def _starts_again(track: Track, place: Place, pace: Pace) -> bool:
    """From the end of the line to its start under one trip id, or none: the next round of a loop."""
    if _finished(track, pace):
        return place.phase < pace.end / 2
    return track.phase > max(pace.end - 4, pace.end * 0.7) and place.phase < min(4, pace.end * 0.3)
