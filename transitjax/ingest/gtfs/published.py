"""A line's published times and timepoints, as its trips state them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.running import scheduled_waits, stated_times
from transitjax.ingest.gtfs.timetable import BLANK_START_S

TIMEPOINT_EVERY_S = 8 * 60


class Published(NamedTuple):
    times: np.ndarray
    """[trip, stop], from each trip's start to its departure, or its arrival at the last stop."""
    usual: np.ndarray
    """The most common row."""
    timepoints: np.ndarray
    chosen: bool
    """True if the feed marks no timepoints."""
    mended: int
    """Trips with a time that ran backwards."""


def published(line: Pattern, usual_links: np.ndarray, served: np.ndarray) -> Published:
    """`usual_links`, in seconds, share out the time where the feed gives none. No bus waits where none is `served`."""
    stated = np.column_stack([line.by_trip("departure")[:, :-1], line.by_trip("arrival")[:, -1]])
    along = np.concatenate([[0], np.cumsum(usual_links)])
    rows = [_from_start(times, along) for times in stated]
    times = np.array([row for row, _ in rows]).round()
    usual = np.array(Counter(map(tuple, times[line.typical])).most_common(1)[0][0])

    marks = line.by_trip("timepoint")
    exact, blank = (marks == 1).mean(axis=0) > 0.5, np.isnan(stated).mean(axis=0) > 0.5
    if (marks == 0).any():
        # Where some times are called approximate, an empty cell means exact.
        exact = ((marks != 0).mean(axis=0) > 0.5) & ~blank
    elif blank.any():
        exact = ~blank
    if chosen := not exact.any():
        exact = evenly_spread(usual, served)
    timepoints = (exact | (scheduled_waits(line) > 0)) & served
    timepoints[0], timepoints[-1] = served[0], False
    return Published(times, usual, timepoints, chosen, sum(mended for _, mended in rows))


def _from_start(times: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, bool]:
    known, clock = stated_times(times)
    if len(known) < 2 or clock[-1] <= clock[0]:
        return along, False
    # The ends are trusted. Between them, a time must come after all before it, and by the last.
    inner = np.where(clock <= clock[-1], clock, -np.inf)
    usable = (inner >= np.maximum.accumulate(inner)) & np.isfinite(inner)
    known, clock = known[usable], clock[usable] - clock[0] + BLANK_START_S * (known[0] > 0)
    if known[0] > 0:
        known, clock = np.append(0, known), np.append(0, clock)
    return np.interp(along, along[known], clock) + np.maximum(along - along[known[-1]], 0), not usable.all()


def evenly_spread(times: np.ndarray, served: np.ndarray) -> np.ndarray:
    """Timepoints for a line that has none: some of the `served` stops, which buses reach at these `times`."""
    chosen, last = np.zeros(len(times), bool), times[0]
    for stop in np.flatnonzero(served):
        if times[stop] - last >= TIMEPOINT_EVERY_S and times[-1] - times[stop] >= TIMEPOINT_EVERY_S / 2:
            chosen[stop], last = True, times[stop]
    return chosen
