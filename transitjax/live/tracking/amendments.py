"""Trips that no longer run as published: the feed has replaced them, or a dispatcher has changed them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.plans import Course
from transitjax.live.feed.timetable import Run, Timetable

TripName = tuple[int, int]
"""A line's number, and a trip's planned start to the second."""


def name_of(run: Run) -> TripName:
    return run.course.line, round(run.planned)


def on_course(run: Run, course: Course) -> Run:
    """The same trip, which keeps its key, with other times or stops."""
    return run._replace(plan=run.plan._replace(course=course))


class Change(NamedTuple):
    """One thing that an accepted response does to a trip. It is stored as it stands, so its fields are plain."""

    kind: str
    """`shift`, `hold`, `pass`, `end`, `withdraw` or `add`."""
    line: int
    planned: int
    stop: int = 0
    amount: float = 0.0
    """Seconds for a shift or a hold, and for `pass` the stop at which it takes passengers on again."""


class Amendments:
    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable
        self._changes: dict[TripName, list[Change]] = {}
        self.extras: list[Run] = []
        self.out_of_service: set[str] = set()
        """Vehicles that have broken down."""

    def take(self, changes: list[Change], out_of_service: set[str]) -> None:
        """These are all that stand."""
        self._changes, self.extras, self.out_of_service = {}, [], out_of_service
        for change in changes:
            if change.kind == "add":
                usual = self._timetable.usual[change.line]
                course = dataclasses.replace(usual, first=change.stop, lead=float(usual.due[change.stop]))
                self.extras.append(self._timetable.unlisted(change.line, change.planned, course)._replace(extra=True))
            else:
                self._changes.setdefault((change.line, change.planned), []).append(change)

    def _of(self, run: Run, kind: str) -> list[Change]:
        return [each for each in self._changes.get(name_of(run), ()) if each.kind == kind and not run.extra]

    def withdraws(self, run: Run) -> bool:
        return bool(self._of(run, "withdraw"))

    def hold_at(self, run: Run, stop: int) -> float:
        return sum(each.amount for each in self._of(run, "hold") if each.stop == stop)

    def held_stops(self, run: Run) -> list[int]:
        return [each.stop for each in self._of(run, "hold")]

    def amended(self, run: Run) -> Run:
        """A trip that has been amended before is amended from its first course again."""
        if name_of(run) not in self._changes and run.course.unamended is None:
            return run
        old = run.course.unamended or run.course
        later = sum(each.amount for each in self._of(run, "shift"))
        passed = {stop for each in self._of(run, "pass") for stop in range(each.stop, int(each.amount))}
        course = dataclasses.replace(
            old,
            due=np.asarray(old.due) + later,
            lead=old.lead + later,
            last=min([old.last, *(each.stop for each in self._of(run, "end"))]),
            passed=old.passed | passed,
            unamended=old,
        )
        return on_course(run, course)
