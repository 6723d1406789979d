"""Vehicles that name a trip which they are not running: a parked twin, or a bus that still shows its last trip."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from transitjax.live.feed.message import Report
from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.pace import Paces
from transitjax.live.tracking.place import MOVING_MS, Place, Unplaced, offset_m
from transitjax.live.tracking.track import Track

MOVED_M = 30
"""A smaller change of position may be only the error of a fix."""
# A fix that wanders further than this from where a vehicle stood is a move.
_DRIVEN_M = 80
# Seconds. A twin is parked once it has stood so long, and a trip is long over once it should have ended so long ago.
_PARKED_S, _LONG_OVER_S = 120, 600


class Strays:
    def __init__(self) -> None:
        self._stood_at: dict[str, Report] = {}
        self._moved_at: dict[str, float] = {}
        self._backing: dict[str, tuple[int, float]] = {}
        """By vehicle, the line along which it goes backwards, and how far along that it last was."""

    def note(self, reports: Iterable[Report]) -> None:
        """The reports of one message. Vehicles that it lacks are forgotten."""
        stood_at, moved_at = {}, {}
        for report in reports:
            name = report.vehicle
            before = self._stood_at.get(name, report)
            if before.position and report.position:
                has_moved = abs(complex(offset_m(before.position, *report.position))) > _DRIVEN_M
            else:
                has_moved = (before.stop, before.sequence) != (report.stop, report.sequence)
            has_moved = has_moved or (report.speed or 0) > MOVING_MS
            stood_at[name] = report if has_moved else before
            moved_at[name] = report.time if has_moved else self._moved_at.get(name, -math.inf)
        self._stood_at, self._moved_at = stood_at, moved_at
        self._backing = {name: each for name, each in self._backing.items() if name in stood_at}

    def still_since(self, vehicle: str) -> float:
        """Since when it has been seen where it is."""
        return max(self._stood_at[vehicle].time, self._moved_at[vehicle]) if vehicle in self._stood_at else math.inf

    def goes_back(self, report: Report, place: Place, metres: float) -> None:
        """Note that a vehicle has gone back along its line twice running."""
        self._backing[report.vehicle] = place.line, metres

    def check_direction(self, report: Report, run: Run | None, place: Place, metres: float, *, is_new: bool) -> None:
        """Raise `Unplaced` for as long as it does not go forwards. `metres` is how far along its line it is."""
        line, last = self._backing.pop(report.vehicle, (None, -math.inf))
        is_long_over = run is not None and report.time > run.due(run.course.last) + _LONG_OVER_S
        still_backing = line == place.line and metres < last + MOVED_M and place.phase > 1
        if still_backing or (is_new and place.is_against and is_long_over and (report.speed or 0) > MOVING_MS):
            self._backing[report.vehicle] = place.line, min(metres, last) if still_backing else metres
            raise Unplaced(
                f"it is driving against {f'its trip {report.trip.trip}' if report.trip.trip else 'its line'}"
            )

    def parked_twins(self, tracks: Mapping[str, Track], paces: Paces, now: float) -> dict[str, str]:
        """With the reason for each. Of a trip's vehicles, the last to have moved runs it, or else the least late."""
        by_trip = defaultdict(list)
        for name, track in tracks.items():
            # Trips of frequencies.txt share an id, and a feed may not tell them apart.
            if track.timetabled and track.report.trip.trip and name in self._moved_at and not track.finished:
                by_trip[track.run.key].append(name)

        def claim(name: str) -> tuple[float, float]:
            track = tracks[name]
            late = now - track.run.planned - paces[track.line].seconds(track.phase)
            return self._moved_at[name], -abs(late)

        found = {}
        for names in (names for names in by_trip.values() if len(names) > 1):
            real = tracks[max(names, key=claim)].report
            for name in names:
                # One report shows that a bus stands only if it gives a speed.
                is_seen = tracks[name].report.speed is not None or now - self.still_since(name) >= _PARKED_S / 2
                if name != real.vehicle and is_seen and now - self._moved_at[name] > _PARKED_S:
                    found[name] = (
                        f"it stands still, and bus {real.label or real.vehicle} is running its trip {real.trip.trip}"
                    )
        return found
