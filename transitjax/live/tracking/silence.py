"""Buses that should be in the feed and are not."""

from collections import Counter
from typing import NamedTuple

from transitjax.live.tracking.tracker import Tracker
from transitjax.scenario.schema.parts import Line

# Seconds. A trip is missed once it is this far from both its ends, and a bus until its trip is this long overdue.
_UNDER_WAY_S, _OVERDUE_S = 300, 900
_LONGEST_TRIP_S = 4 * 3600


def route_of(line: Line) -> str:
    """An imported line's name begins with its route's public one."""
    if line.route_id and ": " in (line.name or ""):
        return (line.name or "").partition(": ")[0]
    return line.route_id or line.line


class _Seen(NamedTuple):
    line: int
    trip: object
    missed_until: float


class Silence:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._routes = tracker, [route_of(line) for line in tracker.scenario.lines]
        self._seen: dict[str, _Seen] = {}
        self.by_line: Counter[int] = Counter()
        """How many buses have fallen silent in the middle of a trip."""
        self.alerts: dict[str, str] = {}
        """By route, where half of its buses or more are silent."""

    def look(self) -> None:
        """After the tracker has taken a message."""
        tracker, now = self._tracker, self._tracker.now
        heard = {name: track for name, track in tracker.tracks.items() if tracker.is_heard(name)}
        taken = {track.run.key for track in heard.values()}
        self._seen = {
            name: seen
            for name, seen in self._seen.items()
            if not tracker.is_heard(name) and seen.trip not in taken and now < seen.missed_until
        }
        self.by_line = Counter(seen.line for seen in self._seen.values())
        for name, track in heard.items():
            pace = tracker.paces[track.line]
            # Feeds drop a bus as it nears its terminal, and during its layover.
            if track.started and (left := pace.seconds(track.end) - pace.seconds(track.phase)) > _UNDER_WAY_S:
                self._seen[name] = _Seen(track.line, track.run.key, now + left + _OVERDUE_S)

        reporting = Counter(self._routes[track.line] for track in heard.values())
        reporting.update(self._routes[line] for name, line in tracker.named_lines.items() if name not in heard)
        silent, due = Counter[str](), Counter[str]()
        for line, route in enumerate(self._routes):
            silent[route] += self.by_line[line]
            due[route] += 0 if reporting[route] else self._due_on_the_road(line)
        self.alerts = {
            route: f"Route {route}: {count} bus{'es' * (count > 1)} not reporting"
            for route in dict.fromkeys(self._routes)
            if (count := max(silent[route], due[route])) and count >= max(reporting[route], 2 * bool(reporting[route]))
        }

    def _due_on_the_road(self, line: int) -> int:
        """By the timetable, where that is known for this day and hour."""
        tracker, now, count = self._tracker, self._tracker.now, 0
        if tracker.timetable.shortcoming() is None:
            for run in tracker.timetable.after(line, now - _LONGEST_TRIP_S):
                if run.planned > now:
                    break
                is_due = run.start + _UNDER_WAY_S <= now <= run.due(run.course.last) - _UNDER_WAY_S
                count += is_due and run.plan.listed and not tracker.updates.cancels(run)
        return count
