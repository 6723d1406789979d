"""One bus on one trip: the arrivals and departures inferred between its reports."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from transitjax.live.message import Report
from transitjax.live.place import Place, next_stop


class Pace(NamedTuple):
    """The usual seconds from a trip's start to each whole phase of a line, at this time of day."""

    marks: np.ndarray

    def seconds(self, phase: float) -> float:
        whole = min(int(phase), len(self.marks) - 2)
        return float(self.marks[whole] + (phase - whole) * (self.marks[whole + 1] - self.marks[whole]))

    def phase(self, seconds: float) -> float:
        return float(np.interp(seconds, self.marks, np.arange(len(self.marks))))

    @property
    def end(self) -> float:
        """The phase of a bus at its last stop."""
        return len(self.marks) - 1.5


@dataclasses.dataclass
class Track:
    report: Report
    """The last one that was believed."""
    line: int
    phase: float
    times: list[float]
    """Of each whole phase so far: arrival at the first stop, departure from it, arrival at the second..."""
    moved: float
    """When its report last changed."""
    planned: float = 0.0
    headway: float = 0.0
    timetabled: bool = False
    """Whether the feed said which planned start is this trip's."""
    doubted: float | None = None
    """The time of a report since then that put the bus where it cannot be."""
    loads: dict[int, float] = dataclasses.field(default_factory=dict)
    """Stop: the reported share of capacity on the way to it."""

    @classmethod
    def begin(cls, report: Report, place: Place, pace: Pace) -> Self:
        """A bus first seen along the line is taken to have come at the usual pace."""
        start = report.time - pace.seconds(place.phase)
        times = start + pace.marks[: int(place.phase) + 1]
        if place.phase % 2 < 1:
            times += report.time - times[-1]
        return cls(report, place.line, place.phase, times.tolist(), report.time)

    @property
    def stop(self) -> int:
        return next_stop(self.phase)

    @property
    def standing(self) -> bool:
        return len(self.times) % 2 == 1

    def move(self, report: Report, place: Place, pace: Pace) -> None:
        """Share the time between two reports among the links and stops passed, as they usually take."""
        elapsed, before, phase = report.time - self.report.time, pace.seconds(self.phase), place.phase
        if not place.measured:
            link = int(phase)
            on_link_already = int(self.phase) == link
            reckoned = before + elapsed if on_link_already else min(pace.marks[link] + elapsed / 2, pace.seconds(phase))
            phase = min(pace.phase(reckoned), link + 0.9)
        if phase > self.phase:
            passed = pace.marks[len(self.times) : int(phase) + 1]
            self.times += np.interp(passed, [before, pace.seconds(phase)], [self.report.time, report.time]).tolist()
            self.phase = phase
        if _whereabouts(report) != _whereabouts(self.report):
            self.moved = report.time
        self.report, self.doubted = report, None

    def reckoned(self, time: float, pace: Pace) -> Self:
        """A copy, carried on at the usual pace since the last report. A bus on layover stays."""
        copy = dataclasses.replace(self, times=list(self.times))
        if self.phase >= 1:
            ahead = min(time - self.report.time, pace.seconds(pace.end) - pace.seconds(self.phase))
            phase = min(pace.phase(pace.seconds(self.phase) + ahead), pace.end)
            copy.move(self.report._replace(time=self.report.time + ahead), Place(self.line, phase), pace)
        return copy

    def arrival(self, pace: Pace) -> float:
        """At `stop`: inferred if the bus is there, else forecast. A layover lasts until the planned start."""
        if not self.standing:
            return self.report.time + float(pace.marks[2 * self.stop]) - pace.seconds(self.phase)
        return max(self.times[-1], self.planned) if self.stop == 0 and self.timetabled else self.times[-1]


def _whereabouts(report: Report) -> object:
    return report.position, report.stop, report.sequence, report.status
