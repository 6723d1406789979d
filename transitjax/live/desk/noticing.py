"""The incidents that a feed shows: cancelled trips, and buses that have stopped."""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.assignment import TERMINAL_M
from transitjax.live.tracking.track import Track
from transitjax.live.tracking.tracker import Tracker

STUCK_S = 360
"""A bus that stands so long on its way, with no reason to wait, is stuck."""
# Seconds. A cancellation is taken up from so long before its trip's start until so long after.
_AHEAD_S, _PAST_S = 2700, 300
_AT_STOP_M = 150


class Noticed(NamedTuple):
    id: str
    kind: Literal["cancellation", "breakdown", "blockage"]
    words: str
    run: Run
    vehicle: str | None = None
    stop: int = 0
    """The last that the bus has reached."""
    since: float = 0.0


def notice(tracker: Tracker, declared: Collection[str]) -> list[Noticed]:
    """`declared` are the vehicles that a dispatcher has said are broken down."""
    return [*_stopped(tracker, declared), *_cancelled(tracker)]


def _cancelled(tracker: Tracker) -> Iterator[Noticed]:
    for run in sorted(tracker.updates.cancelled, key=lambda run: run.start):
        if -_PAST_S <= run.start - tracker.now <= _AHEAD_S and run.course.first == 0:
            line, time = (
                tracker.scenario.lines[run.course.line],
                dt.datetime.fromtimestamp(run.start, tracker.timetable.zone),
            )
            words = f"The {time:%H:%M} of {line.name or f'line {line.line}'} is cancelled"
            yield Noticed(
                f"cancellation-{run.course.line}-{round(run.planned)}", "cancellation", words, run, since=tracker.now
            )


def _standing_for(tracker: Tracker, vehicle: str, track: Track) -> float:
    """The seconds for which it has stood for no known reason. Near a terminal, a driver may be taking a break."""
    path, run, stop = tracker.map.paths[track.line], track.run, (len(track.times) - 1) // 2
    ends = (path.metres_at(2 * each) for each in (run.course.first, run.course.last))
    if not tracker.is_heard(vehicle) or min(abs(path.metres_at(track.phase) - end) for end in ends) <= TERMINAL_M:
        return 0
    near = [
        each for each in (stop, track.stop) if abs(path.metres_at(2 * each) - path.metres_at(track.phase)) <= _AT_STOP_M
    ]
    free = [
        tracker.strays.still_since(vehicle),
        *(run.due(each) for each in near if track.timetabled and path.line.stops[each].timepoint),
    ]
    free += [track.told[each].depart_at for each in near if each in track.told and track.told[each].hold]
    # Without a position, a report does not change for as long as a link takes.
    marks = tracker.paces[track.line].marks
    return tracker.now - max(free) - (0 if track.report.position else marks[2 * track.stop] - marks[2 * track.stop - 2])


def _stopped(tracker: Tracker, declared: Collection[str]) -> Iterator[Noticed]:
    """One bus is taken to have broken down. Several at one place are taken to be behind a blockage."""
    places = defaultdict(list)
    for vehicle, track in tracker.tracks.items():
        if track.run.course.first == 0 and not track.finished:
            stop = (len(track.times) - 1) // 2
            if vehicle in declared:
                yield _breakdown(tracker, track, stop, "has broken down")
            elif track.started and (seconds := _standing_for(tracker, vehicle, track)) > STUCK_S / 3:
                places[track.line, stop].append((seconds, track))
    for (line, stop), buses in places.items():
        seconds, first = max(buses, key=lambda each: each[0])
        if seconds >= STUCK_S and len(buses) == 1:
            yield _breakdown(tracker, first, stop, "is stuck", ". These responses take it to have broken down")
        elif seconds >= STUCK_S:
            words = f"{len(buses)} buses are stuck {_after(tracker, line, stop)}"
            words += ". These responses take the street to be blocked"
            name = f"blockage-{line}-{round(first.run.planned)}"
            yield Noticed(name, "blockage", words, first.run, stop=stop, since=tracker.now - seconds)


def _after(tracker: Tracker, line: int, stop: int) -> str:
    own = tracker.scenario.lines[line]
    return f"near {own.stops[stop].name or own.stops[stop].stop} on {own.name or f'line {own.line}'}"


def _breakdown(tracker: Tracker, track: Track, stop: int, what: str, more: str = "") -> Noticed:
    report = track.report
    words = f"Bus {report.label or report.vehicle} {what} {_after(tracker, track.line, stop)}{more}"
    name = f"breakdown-{track.line}-{round(track.run.planned)}"
    return Noticed(
        name, "breakdown", words, track.run, report.vehicle, stop, since=min(track.times[2 * stop], tracker.now)
    )
