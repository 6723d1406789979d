"""The calibrated scenario as its drivers are seen to run it, for finding causes.

A scenario for studying control keeps the agency's rules, under which no bus leaves a timepoint early. To explain the
recorded gaps, it has to have the starts and the waits that were recorded, good or bad.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from transitjax.diagnosis.service import Service
from transitjax.diagnosis.waiting import gaps_in_front, hour_of, mean_by_hour
from transitjax.ingest.records.fit.counts import whole_trips
from transitjax.ingest.records.fit.dwell import service_time
from transitjax.ingest.records.fit.family import Family
from transitjax.ingest.records.fit.schedule import start_errors, turns, with_waits
from transitjax.scenario.schema.description import Scenario

_FEWEST_STARTS = 5
_WRONG_CLOCK_S = 1800
_FACTORS = (0.3, 1.5)


def as_driven(scenario: Scenario, families: Sequence[Family], services: dict[str, Service]) -> Scenario:
    """Change the lines that have a timetable. The others already have their recorded spread, and nobody waits."""
    every = [runs for family in families for runs in family.around]
    standing = [service_time(scenario.dwell, *map(np.nan_to_num, whole_trips(runs))) for runs in every]
    at_start = dict(zip((runs.layout.line for runs in every), turns(every, standing), strict=True))
    waits = {runs.layout.line: with_waits(runs, own)[1] for runs, own in zip(every, standing, strict=True)}
    lines = {line.line: line for line in scenario.lines}
    for family in families:
        own = [lines[runs.layout.line] for runs in family.lines]
        service = services.get(family.pooled.layout.line)
        if service is None or not own[0].whole_service:
            continue
        for line in own:
            alike = [at_start[other.line] for other in own if other.stops[0].stop == line.stops[0].stop]
            errors = np.concatenate([start_errors(at, line.min_layover_s, within=service.window) for at in alike])
            errors = errors[np.abs(errors) < _WRONG_CLOCK_S]
            lines[line.line] = line.replace(
                # A few very late starts are a cause like any other, so this spread is not a robust one.
                dispatch_sd_s=float(errors.std(ddof=1)) if len(errors) >= _FEWEST_STARTS else line.dispatch_sd_s,
                stops=[
                    stop.replace(timepoint=bool(seen)) for stop, seen in zip(line.stops, waits[line.line], strict=True)
                ],
                # The share is an assumption, and excess wait is that of passengers who come at random.
                timed_share=0,
                absent_share=line.absent_share if service.absent_share is None else service.absent_share,
            )
    return scenario.replace(lines=list(lines.values()))


class Feedback(NamedTuple):
    """The seconds that a bus loses from one stop to the next for each second more of gap in front of it."""

    slope: float
    error: float

    @classmethod
    def of(cls, service: Service, arrival: np.ndarray, *, day: np.ndarray, start: np.ndarray) -> Self:
        """From recorded or simulated arrivals along a service's path. Stops at which buses wait are left out."""
        measured = (start >= service.window[0]) & (start < service.window[1])
        gaps, taken = gaps_in_front(arrival, day, measured)[:, :-1], np.diff(arrival, axis=1)
        usual = np.diff(service.runs.elapsed)
        known = np.isfinite(gaps) & (taken >= 0) & (taken < 3 * usual + 300) & ~service.runs.hold[:, :-1].any(axis=0)
        known[:, 0] = False
        gaps, taken = (np.where(known, each, np.nan) for each in (gaps, taken))
        gaps, taken = ((each - mean_by_hour(each, start)[hour_of(start)])[known] for each in (gaps, taken))
        if not (spread := np.sum(gaps**2)) > 0:
            return cls(slope=0, error=np.inf)
        slope = np.sum(gaps * taken) / spread
        return cls(slope=float(slope), error=float(np.sqrt(np.sum((gaps * (taken - slope * gaps)) ** 2)) / spread))

    def factor_to_reach(self, recorded: "Feedback") -> float:
        """The factor on simulated passengers that gives the recorded feedback, as far as that is clearly another.

        Real drivers hurry when they are late, and real passengers aim at trips. Both weaken what the counts imply.
        """
        if not self.slope > 2 * self.error:
            return 1.0
        nearest = np.clip(self.slope, recorded.slope - recorded.error, recorded.slope + recorded.error)
        return float(np.clip(nearest / self.slope, *_FACTORS))
