"""The scenario's trips on the calendar, and which of them a feed means."""

import bisect
import datetime as dt
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from transitjax.errors import InputError
from transitjax.files.times import parse_time
from transitjax.live.feed.message import TripRef
from transitjax.live.feed.plans import DAY, Course, Plan, daily_plans, feed_plans
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.live_timetable import LiveTimetable

_NOT_THAT_DAY_S = 6 * 3600


class Run(NamedTuple):
    """A trip on one day."""

    plan: Plan
    day: dt.date
    planned: float
    """Its start at the line's first stop."""
    headway: float
    """The planned gap to the trip before."""
    extra: bool = False

    @property
    def course(self) -> Course:
        return self.plan.course

    @property
    def start(self) -> float:
        """At its own first stop."""
        return self.planned + self.course.lead

    @property
    def key(self) -> tuple[object, ...]:
        return self.course.line, self.plan.trip, round(self.planned), self.extra

    def due(self, stop: int) -> float:
        return self.planned + float(self.course.due[stop])

    def due_in(self, stop: int) -> float:
        return self.due(stop) - self.course.waits.get(stop, 0)


def zone_of(scenario: Scenario) -> dt.tzinfo:
    try:
        return ZoneInfo(scenario.timezone) if scenario.timezone else dt.UTC
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"this machine does not know the time zone {scenario.timezone!r}; pip install tzdata"
        ) from None


def midnight_of(day: dt.date, zone: dt.tzinfo) -> float:
    """GTFS counts a day's times from noon less twelve hours, which differs when the clocks change."""
    return dt.datetime.combine(day, dt.time(12), zone).timestamp() - 12 * 3600


class Timetable:
    """On a day that the scenario's feed covers, the feed's trips. On any other, the scenario's own."""

    def __init__(self, scenario: Scenario, service: np.ndarray) -> None:
        self.scenario, self.zone = scenario, zone_of(scenario)
        self.feed = None if scenario.live_timetable is None else LiveTimetable.from_text(scenario.live_timetable)
        self.daily = daily_plans(scenario, service)
        self.usual = [plans[0].course for plans in self.daily]
        own = [plan for plans in self.daily for plan in plans if plan.listed]
        self._plans, self.strangers = feed_plans(scenario, self.feed, self.daily) if self.feed else (own, set())
        self.by_id: dict[str, list[Plan]] = {}
        self.longest_lead = [0.0] * len(self.daily)
        for plan in self._plans:
            self.longest_lead[plan.course.line] = max(self.longest_lead[plan.course.line], plan.course.lead)
            self.by_id.setdefault(plan.trip, []).append(plan)
        self.by_id.pop("", None)
        # Without a time zone, a start that is an hour out is more likely a wrong clock than a late bus.
        self._believable_s = 3 * 3600 if scenario.timezone else 1800
        self.today, self.midnight = dt.date.min, 0.0
        self._midnights: dict[dt.date, float] = {}
        self._runs: list[list[Run]] = []
        self._starts: list[list[float]] = []
        self._by_start: dict[tuple[int, int], Run] = {}
        self._beside: dict[tuple[int, object], Run] = {}
        self._in_window = False

    def covers(self, day: dt.date) -> bool:
        return self.feed is not None and self.feed.first <= day <= self.feed.last

    def shortcoming(self) -> str | None:
        """Why the trips that run now may be unknown."""
        if self.feed and not self.covers(self.today):
            dates = f"{self.feed.first} to {self.feed.last}"
            return f"the scenario's GTFS feed covers {dates}, not {self.today}; import the current one"
        if self.by_id and not self.feed and not self._in_window:
            return "the scenario lists only the trips around its window; import-gtfs keeps those of every day and hour"
        return None

    def turn_to(self, now: float) -> None:
        """Choose the service day. At 00:30, a scenario that runs to 25:00 is still in yesterday's."""
        today = (dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=now)).astimezone(self.zone).date()
        if today != self.today:
            self._lay_out(today)
        scenario = self.scenario

        def misfit(midnight: float) -> tuple[bool, float]:
            time = now - midnight
            outside = max(scenario.start - time, time - scenario.end, 0)
            return outside > 0 and not any(each.start <= time < each.end for each in scenario.factors), outside

        self.midnight = min(self._midnights.values(), key=misfit)
        self._in_window = scenario.start <= now - self.midnight < scenario.end

    def _lay_out(self, today: dt.date) -> None:
        days = [today + dt.timedelta(days) for days in (0, -1, -2, 1)]
        self.today, self._midnights = today, {day: midnight_of(day, self.zone) for day in days}
        lines: list[list[Run]] = [[] for _ in self.daily]
        for day, midnight in self._midnights.items():
            # The days around take their kind from today, or one trip would run twice.
            if self.feed and self.covers(today):
                running = {None, *(name for name, days in self.feed.services.items() if day in days)}
                plans = [plan for plan in self._plans if plan.service in running]
            else:
                plans = [plan for plans in self.daily for plan in plans]
            for plan in plans:
                planned = midnight + plan.departure - plan.course.lead
                if -DAY / 2 < planned - self._midnights[today] < 1.5 * DAY:
                    lines[plan.course.line].append(Run(plan, day, planned, 0))
        self._runs, blocks = [], defaultdict(list)
        for line, runs in zip(self.scenario.lines, lines, strict=True):
            runs.sort(key=lambda run: run.planned)
            gaps = np.diff([run.planned for run in runs], prepend=-np.inf)
            gaps = np.where((gaps > 0) & (gaps < max(3 * line.headway_s, 2 * 3600)), gaps, line.headway_s).tolist()
            self._runs.append([run._replace(headway=gap) for run, gap in zip(runs, gaps, strict=True)])
            for run in (run for run in self._runs[-1] if run.plan.block):
                blocks[run.day, run.plan.block].append(run)
        self._starts, self._beside = [[run.planned for run in runs] for runs in self._runs], {}
        self._by_start = {(i, round(run.start)): run for i, runs in enumerate(self._runs) for run in runs}
        for block in blocks.values():
            for before, after in itertools.pairwise(sorted(block, key=lambda run: run.start)):
                if after.start >= before.due(before.course.last) - 60:
                    self._beside |= {(1, before.key): after, (-1, after.key): before}

    def in_block(self, run: Run, step: int) -> Run | None:
        """The trip that its vehicle runs next (1), or ran before (-1)."""
        return self._beside.get((step, run.key))

    def after(self, line: int, time: float) -> Iterator[Run]:
        """In order. Inside the window, a line's whole service is not continued at its headway."""
        complete = self._in_window and self.scenario.lines[line].whole_service
        runs = self._runs[line]
        later = (runs[i] for i in range(bisect.bisect_left(self._starts[line], time), len(runs)))
        return (run for run in later if run.plan.listed or not complete)

    def nearest(self, line: int, planned: float) -> Run | None:
        place = bisect.bisect_left(self._starts[line], planned)
        around = self._runs[line][max(place - 1, 0) : place + 1]
        return min(around, key=lambda run: abs(run.planned - planned), default=None)

    def lists(self, run: Run) -> bool:
        return not run.extra and (run.course.line, round(run.start)) in self._by_start

    def at(self, plan: Plan, day: dt.date, planned: float, extra: bool = False) -> Run:
        """A trip that may not be in the timetable, with the headway of those around it."""
        near = self.nearest(plan.course.line, planned)
        return Run(plan, day, planned, near.headway if near else self.scenario.lines[plan.course.line].headway_s, extra)

    def unlisted(self, line: int, planned: float, course: Course | None = None) -> Run:
        plan = Plan(course or self.usual[line], planned - self._midnights[self.today], listed=False)
        return self.at(plan, self.today, planned)

    def believable(self, run: Run, time: float) -> bool:
        return _distance(run, time) <= self._believable_s

    def plans_of(self, trip: TripRef) -> list[Plan]:
        return self.by_id.get(trip.copy_of or trip.trip, [])

    def named(self, trip: TripRef, lines: Sequence[int], about: float) -> Run | None:
        """The trip that a descriptor names, on its date or else the nearest to `about`. It runs on one of `lines`."""
        plans, start = self.plans_of(trip), _start(trip)
        days = {day: midnight_of(day, self.zone) for day in _date(trip)} or self._midnights
        one_start = len({plan.departure for plan in plans}) == 1
        extra = trip.extra and not (one_start and start in (None, plans[0].departure) and not trip.copy_of)
        if one_start and not extra:
            found = [
                Run(plan, day, midnight + plan.departure - plan.course.lead, 0)
                for plan in plans
                for day, midnight in days.items()
            ]
        elif start is None:
            return None
        else:
            if plans:
                like = min(plans, key=lambda plan: abs(plan.departure - start))
            else:
                day = min(days, key=lambda day: abs(days[day] + start - about))
                starting = [run for line in lines if (run := self._by_start.get((line, round(days[day] + start))))]
                if len(starting) == 1 and not extra:
                    return starting[0]
                if len(lines) != 1:
                    return None
                like = Plan(self.usual[lines[0]], start, listed=False)
            plan = like._replace(departure=start, trip=trip.trip, block=None)
            found = [Run(plan, day, midnight + start - plan.course.lead, 0) for day, midnight in days.items()]
        run = min(found, key=lambda run: _distance(run, about) + _NOT_THAT_DAY_S * (not self._runs_on(run)))
        return self.at(run.plan, run.day, run.planned, extra)

    def _runs_on(self, run: Run) -> bool:
        service = run.plan.service
        return self.feed is None or service not in self.feed.services or run.day in self.feed.services[service]


def _distance(run: Run, time: float) -> float:
    return max(run.start - time, time - run.due(run.course.last), 0)


def _start(trip: TripRef) -> float | None:
    try:
        return parse_time(trip.start_time) if trip.start_time else None
    except ValueError:
        return None


def _date(trip: TripRef) -> list[dt.date]:
    try:
        day = dt.date.fromisoformat(trip.start_date)
    except ValueError:
        return []
    return [day] if 1970 < day.year < 3000 else []
