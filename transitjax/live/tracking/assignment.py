"""Which trip a vehicle is on, where a feed says it loosely, too soon, or not at all."""

import contextlib
import math
from collections.abc import Iterable

from transitjax.live.feed.message import Report
from transitjax.live.feed.timetable import Run, Timetable
from transitjax.live.tracking.pace import Paces
from transitjax.live.tracking.place import CLEAR_M, Map, Path, Place, Unplaced, next_stop
from transitjax.live.tracking.track import Track
from transitjax.live.tracking.updates import Updates

LONGEST_LAYOVER_S = 1800
TERMINAL_M = 300
"""A bus this near a trip's end is at the terminal."""

_TOP_SPEED_MS = 50
_SLACK_M = 1000
_JITTER_M = 150
_LONGEST_SILENCE_S = 1800


class Assignment:
    def __init__(self, timetable: Timetable, places: Map, paces: Paces) -> None:
        self.timetable, self.map, self.paces = timetable, places, paces

    def named(self, report: Report, lines: list[int]) -> Run | None:
        # Feeds get the date wrong around midnight.
        for trip in dict.fromkeys((report.trip, report.trip._replace(start_date=""))):
            run = self.timetable.named(trip, lines, report.time)
            if run and self.timetable.believable(run, report.time):
                return run
        return None

    def still_on(self, track: Track | None, report: Report, run: Run) -> Run | None:
        """The vehicle's previous trip, if the feed has moved on to the next while the bus is still on its way in."""
        earlier = track.run if track else self.timetable.in_block(run, -1)
        if earlier is None or earlier.key == run.key or report.position is None or (track and track.finished):
            return None
        if run.start < earlier.due(earlier.course.last) - 60:
            return None
        path, first = self.map.paths[run.course.line], run.course.first
        named = path.named_stop(report.stop, report.sequence, run.course, None)
        if named not in (None, first) or not path.metres_from(first, report.position) > TERMINAL_M:
            return None
        bare, doubt = report._replace(stop="", sequence=None), math.inf
        with contextlib.suppress(Unplaced):
            doubt = path.place(bare, run.course, None).doubt
        try:
            place = self.map.paths[earlier.course.line].place(bare, earlier.course, track.phase if track else None)
        except Unplaced:
            return None
        if place.phase >= 2 * earlier.course.last or place.doubt > doubt + CLEAR_M:
            return None
        if track:
            pace = self.paces[track.line]
            too_soon = pace.seconds(track.end) - pace.seconds(track.phase) > report.time - track.report.time
            return (
                earlier
                if track.started and too_soon and not jump(self.map.paths[track.line], track, bare, place)
                else None
            )
        return earlier if named == first or report.time < run.start - 60 or doubt > place.doubt + CLEAR_M else None

    def guess(self, track: Track, others: Iterable[Track], updates: Updates) -> Run:
        """The timetable's nearest to its start. At the first stop, the next that no other bus has."""
        line, course = track.line, track.run.course
        planned = (track.times[2 * course.first] if track.started else track.report.time) - course.lead
        run = None if track.report.trip.extra else self.timetable.nearest(line, planned)
        if run and not track.started:
            taken = {other.run.key for other in others if other is not track and other.line == line}
            free = (each for each in self.timetable.after(line, run.planned) if each.key not in taken)
            run = next((each for each in free if not updates.cancels(each)), None)
        if run and abs(run.planned - planned) <= LONGEST_LAYOVER_S and run.course.first == course.first:
            return run._replace(plan=run.plan._replace(course=course))
        return self.timetable.unlisted(line, planned, course)._replace(extra=track.report.trip.extra)


def jump(path: Path, track: Track, report: Report, place: Place) -> str | None:
    """Why the bus cannot have got there, if it cannot."""
    before, after = path.metres_at(track.phase), path.metres_at(place.phase)
    if not place.measured:
        after = min(max(before, path.metres_at(int(place.phase))), path.metres_at(int(place.phase) + 1))
    elapsed = report.time - track.report.time
    if after < before - _JITTER_M and (report.position or next_stop(place.phase) < track.stop):
        return f"it has jumped back {before - after:,.0f} m"
    if after > before + _SLACK_M + _TOP_SPEED_MS * elapsed:
        return f"it has jumped {after - before:,.0f} m ahead in {elapsed:.0f} s"
    return None


def continues(track: Track, report: Report, run: Run | None) -> bool:
    if report.time - track.report.time >= _LONGEST_SILENCE_S:
        return False
    return run.key == track.run.key if run else track.report.trip.same_run(report.trip)


def starts_again(track: Track, place: Place) -> bool:
    """From the end of the line to its start under one trip id, or none: the next round of a loop."""
    if track.finished:
        return place.phase < track.end / 2
    return track.phase > max(track.end - 4, track.end * 0.7) and place.phase < min(4, track.end * 0.3)
