"""Where a calibrated line's buses wait for their time, and where a controller may hold them."""

from collections.abc import Collection

import numpy as np

from transitjax.ingest.gtfs.published import TIMEPOINT_EVERY_S, evenly_spread
from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.marks import Marks
from transitjax.ingest.records.fit.runs import Runs
from transitjax.ingest.records.read.account import Account, some
from transitjax.scenario.schema.parts import Line

_HARMLESS_WAIT_S = 10
"""Drivers who are not seen to wait at a stop may be taken to, if that would add no more to their mean trip."""


def recorded_timepoints(runs: Runs) -> np.ndarray:
    """The stops that the records mark as timepoints, or else the few at which they give scheduled times."""
    visits = np.maximum(runs.seen.sum(axis=0), 1)
    if np.isfinite(runs.timepoint).any():
        return np.nansum(runs.timepoint, axis=0) / visits > 0.5
    scheduled = np.isfinite(runs.scheduled).sum(axis=0) / visits > 0.5
    return scheduled & (scheduled.mean() < 0.7)


def proposed_timepoints(path: Runs) -> set[str]:
    """Stops spread evenly along a route and direction, so that its short trips and its long ones share them."""
    spread = evenly_spread(path.elapsed, np.ones(len(path.elapsed), bool))
    return {stop for stop, chosen in zip(path.layout.stops, spread, strict=True) if chosen}


def with_timepoints(
    line: Line,
    runs: Runs,
    *,
    waits: np.ndarray,
    named: Collection[str],
    proposed: Collection[str],
    marks: Marks,
    account: Account,
) -> Line:
    """Allow holds at the first stop and at timepoints: those `named`, or those found, or else proposed ones.

    `waits` says at which stops drivers are seen to wait for their time. Today's practice is simulated as waiting at
    every timepoint, so a proposed one is only a place for holds wherever waiting there would change today's service.
    """
    inner = np.isin(np.arange(len(line.stops)), [0, len(line.stops) - 1], invert=True)
    has_timetable = line.stops[0].scheduled_s is not None
    given = np.array([stop.stop in named for stop in line.stops])
    holds = (given if given.any() else recorded_timepoints(runs)) & inner | waits
    timepoints = holds & has_timetable
    if (holds & ~waits).any():
        how = "as named" if given.any() else "as the records mark them"
        account.notes.append(f"line {line.line}: its timepoints are {_stops(line, holds)}, {how}")
    elif (
        not holds.any() and not given.any() and (holds := inner & [stop.stop in proposed for stop in line.stops]).any()
    ):
        marks.assume(
            line.line,
            f"timepoints: the records show none, so holds are proposed about every {TIMEPOINT_EVERY_S // 60} min",
        )
        account.notes.append(f"line {line.line}: timepoints are proposed at {_stops(line, holds)}")
        early_s = robust.mean(np.maximum(runs.scheduled - np.fmax(runs.arrival, runs.departure), 0), 0)
        timepoints = holds & has_timetable & (early_s < _HARMLESS_WAIT_S)
    holds[0], timepoints[0] = True, has_timetable
    flags = zip(line.stops, holds.tolist(), timepoints.tolist(), strict=True)
    return line.replace(stops=[stop.replace(control=hold, timepoint=timepoint) for stop, hold, timepoint in flags])


def _stops(line: Line, chosen: np.ndarray) -> str:
    return some([stop.stop for stop, flag in zip(line.stops, chosen, strict=True) if flag], 12)
