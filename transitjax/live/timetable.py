"""The scenario's timetable on the calendar: the same plan every day, continued past its window."""

import datetime as dt
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from transitjax.errors import InputError
from transitjax.files.times import parse_time
from transitjax.live.message import TripRef
from transitjax.scenario.description import Scenario

FOLLOWERS = 4
"""Trips still to start that a controller is shown on each line."""


class Timetable:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        name = scenario.timezone
        try:
            self.zone = ZoneInfo(name) if name else dt.UTC
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"this machine does not know the time zone {name!r}; pip install tzdata") from None
        # Without a time zone, a start that is an hour out is more likely a wrong clock than a late bus.
        self._believable_s = 3 * 3600 if name else 1800
        self._listed = [
            np.sort([trip.departure for trip in line.trips] or [scenario.start + line.offset_s])
            for line in scenario.lines
        ]
        self._departures: dict[str, list[float]] = {}
        for line in scenario.lines:
            for trip in line.trips:
                self._departures.setdefault(trip.trip or "", []).append(trip.departure)
        self._departures.pop("", None)
        self._midnights = np.zeros(1)
        self.midnight = 0.0

    def midnight_of(self, day: dt.date) -> float:
        """GTFS counts a day's times from noon less twelve hours, which differs when the clocks change."""
        return dt.datetime.combine(day, dt.time(12), self.zone).timestamp() - 12 * 3600

    def turn_to(self, now: float) -> None:
        """Choose the service day. At 00:30, a scenario that runs to 25:00 is still in yesterday's."""
        today = (dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=now)).astimezone(self.zone).date()
        self._midnights = np.array([self.midnight_of(today + dt.timedelta(days)) for days in (0, -1, -2, 1)])
        scenario = self.scenario

        def misfit(midnight: float) -> tuple[bool, float]:
            time = now - midnight
            outside = max(scenario.start - time, time - scenario.end, 0)
            return outside > 0 and not any(each.start <= time < each.end for each in scenario.factors), outside

        self.midnight = float(min(self._midnights, key=misfit))

    def stated_start(self, trip: TripRef, about: float) -> float | None:
        """A trip's planned start by the feed's `start_time`, else by its id, on the day nearest to `about`."""
        try:
            times = [parse_time(trip.start_time)]
        except ValueError:
            times = self._departures.get(trip.trip, [])
        starts = np.add.outer(self._midnights, times).ravel()
        starts = starts[abs(starts - about) <= self._believable_s]
        return float(starts[abs(starts - about).argmin()]) if len(starts) else None

    def _around(self, line: int, time: float) -> np.ndarray:
        listed, headway = self._listed[line] + self.midnight, self.scenario.lines[line].headway_s
        steps = np.arange(-2, 4 * FOLLOWERS)
        before, after = ((time - end) // headway + steps for end in (listed[0], listed[-1]))
        return np.concatenate(
            [listed[0] + headway * before[before < 0], listed, listed[-1] + headway * after[after > 0]]
        )

    def nearest(self, line: int, time: float) -> tuple[float, float]:
        """The planned start nearest to a time, and its gap to the one before."""
        starts = self._around(line, time)
        i = 1 + int(abs(starts[1:] - time).argmin())
        return float(starts[i]), float(starts[i] - starts[i - 1])

    def coming(self, line: int, now: float, taken: list[float]) -> list[float]:
        """The next planned starts, less those nearest to `taken`. A trip half a headway overdue is given up."""
        headway = self.scenario.lines[line].headway_s
        starts = self._around(line, now)
        free = starts > now - headway / 2
        for time in taken:
            i = abs(starts - time).argmin()
            free[i] &= abs(starts[i] - time) > headway / 2
        return starts[free][:FOLLOWERS].tolist()
