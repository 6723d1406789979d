"""One bus on one trip: the arrivals and departures inferred between its reports, and what it has been told."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np

from transitjax.live.feed.message import Report
from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.pace import Pace
from transitjax.live.tracking.place import MOVING_MS, Place, next_stop

# A time that is interpolated over a longer silence is no observation.
LONGEST_GAP_S = 120


class Told(NamedTuple):
    """The order that stands for a stop."""

    hold: float
    depart_at: float
    service: float
    """The seconds that passengers were expected to take."""
    speed_change: float
    stretch: float
    """The next link's time at that speed, over its usual time."""
    head_start: float
    basis: Any
    """The controller's latest `Answer`."""


@dataclasses.dataclass
class Track:
    report: Report
    """The last one that was believed."""
    run: Run
    phase: float
    times: list[float]
    """Of each whole phase so far: arrival at the first stop, departure from it, arrival at the second..."""
    observed: list[bool]
    """Which of them lie between two reports."""
    moved: float
    """When its report last changed."""
    advanced: float
    """When it last got further."""
    moving: bool = False
    timetabled: bool = False
    """Whether the feed said which trip it is."""
    doubted: float | None = None
    """The time of a report since then that put the bus where it cannot be."""
    doubted_at: float = -math.inf
    """How many metres along the line that was, if it was behind the bus."""
    skipped: frozenset[int] = frozenset()
    """The stops that the feed has said it does not serve."""
    loads: dict[int, float] = dataclasses.field(default_factory=dict)
    """Stop: the reported share of capacity on the way to it."""
    ended_last: float = -math.inf
    """When the vehicle ended its previous trip."""
    then: Run | None = None
    """The vehicle's next trip."""
    told: dict[int, Told] = dataclasses.field(default_factory=dict)
    told_then: dict[int, Told] = dataclasses.field(default_factory=dict)
    reported: int = 0
    """The stops before this one have been passed on as visits."""
    longest_gap_s: float = LONGEST_GAP_S

    @classmethod
    def begin(cls, report: Report, run: Run, place: Place, pace: Pace) -> Self:
        """A bus first seen along the line is taken to have come at the usual pace."""
        start = report.time - pace.seconds(place.phase)
        times = start + pace.marks[: int(place.phase) + 1]
        if place.phase % 2 < 1:
            times += report.time - times[-1]
        moving = (report.speed or 0) > MOVING_MS
        return cls(report, run, place.phase, times.tolist(), [False] * len(times), report.time, report.time, moving)

    @property
    def line(self) -> int:
        return self.run.course.line

    @property
    def stop(self) -> int:
        return next_stop(self.phase)

    @property
    def standing(self) -> bool:
        return len(self.times) % 2 == 1

    @property
    def started(self) -> bool:
        return self.stop > self.run.course.first

    @property
    def finished(self) -> bool:
        return len(self.times) > 2 * self.run.course.last

    @property
    def end(self) -> float:
        """Its phase at its last stop."""
        return 2 * self.run.course.last + 0.5

    def move(self, report: Report, place: Place, pace: Pace) -> None:
        """Share the time between two reports among the links and stops passed, as they are expected to take."""
        elapsed, before, phase = report.time - self.report.time, pace.seconds(self.phase), place.phase
        if not place.measured:
            link = int(phase)
            on_link_already = int(self.phase) == link
            reckoned = before + elapsed if on_link_already else min(pace.marks[link] + elapsed / 2, pace.seconds(phase))
            phase = min(pace.phase(reckoned), link + 0.9)
        if phase > self.phase:
            wholes = np.arange(len(self.times), int(phase) + 1)
            clock = np.array([before, *pace.marks[wholes], pace.seconds(phase)])
            for stop, told in self.told.items():
                if told.hold and self.phase < 2 * stop + 1 <= phase:
                    clock[2 * stop + 2 - len(self.times) :] += min(max(told.depart_at - self.report.time, 0), told.hold)
            self.times += np.interp(clock[1:-1], clock[[0, -1]], [self.report.time, report.time]).tolist()
            self.observed += [elapsed <= self.longest_gap_s] * len(wholes)
            self.phase, self.advanced = phase, report.time
        if _whereabouts(report) != _whereabouts(self.report):
            self.moved = report.time
        self.report, self.doubted, self.doubted_at = report, None, -math.inf

    def reckoned(self, time: float, pace: Pace) -> Self:
        """A copy, carried on at the usual pace since the last report. A bus on layover stays."""
        copy = dataclasses.replace(self, times=list(self.times), observed=list(self.observed))
        if self.started and not self.finished:
            ahead = min(time - self.report.time, pace.seconds(self.end) - pace.seconds(self.phase))
            phase = min(pace.phase(pace.seconds(self.phase) + ahead), self.end)
            copy.move(self.report._replace(time=self.report.time + ahead), Place(self.line, phase), pace)
        return copy


def _whereabouts(report: Report) -> object:
    return report.position, report.stop, report.sequence, report.status
