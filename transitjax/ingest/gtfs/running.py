"""Running times from a timetable that has blanks, is rounded to minutes, and includes the time at stops."""

import numpy as np

from transitjax.ingest.gtfs.feed import note
from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.timetable import DAY

FALLBACK_KMH = 18
TOP_KMH = {True: 100, False: 300}
"""For buses, and for other modes."""
START_AND_STOP_S = 10
CRAWL_KMH = 6
_WAIT_S = 90


def scheduled_waits(line: Pattern) -> np.ndarray:
    """The seconds that the timetable has a bus stand at each stop in mid-route, where that is more than a dwell."""
    waits = np.nan_to_num(line.by_trip("departure") - line.by_trip("arrival"))[line.typical].clip(0, 3600).mean(axis=0)
    waits[[0, -1]] = 0
    return np.where(waits >= _WAIT_S, waits, 0)


def scheduled_times(line: Pattern, lengths: np.ndarray) -> np.ndarray:
    """Seconds from each stop's arrival to the next one's, as the mean over the line's trips."""
    arrivals, departures = (line.by_trip(column)[line.typical] for column in ("arrival", "departure"))
    along = np.concatenate([[0], np.cumsum(lengths)])
    trips = [_links(times, along) for times in np.column_stack([departures[:, 0], arrivals[:, 1:]])]
    timed = [links for links in trips if links is not None]
    if not timed:
        note(f"line {line.name}: its trips take no time in the timetable, so {FALLBACK_KMH} km/h is assumed")
        return lengths / FALLBACK_KMH * 3.6
    mean = np.mean(timed, axis=0)
    # The first link lacks a dwell, and the last takes the remainder.
    if len(mean) > 5 and np.ptp(mean[1:-1]) <= 1 and np.ptp(lengths) > lengths.mean() / 2:
        note(f"line {line.name}: the timetable gives every link the same time, so the total is shared by distance")
        return lengths * mean.sum() / lengths.sum()
    return mean


def stated_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stops at which a trip has a time, and those times. Some feeds go from 23:59 to 00:01."""
    known = np.flatnonzero(np.isfinite(times))
    return known, times[known] + DAY * np.cumsum(np.diff(times[known], prepend=0) < -DAY / 2)


def _links(times: np.ndarray, along: np.ndarray) -> np.ndarray | None:
    """One trip's link times. A time that is blank, or no later than the one before, is interpolated by distance."""
    known, clock = stated_times(times)
    if len(known) < 2 or clock[-1] <= clock[0]:
        return None
    # The ends are trusted. Between them, a time must come after all before it, and before the last.
    inner = np.where(clock < clock[-1], clock, clock[0])
    usable = np.concatenate([[True], inner[1:-1] > np.maximum.accumulate(inner)[:-2], [True]])
    known, clock = known[usable], clock[usable]
    links = np.diff(np.interp(along, along[known], clock))
    pace = (clock[-1] - clock[0]) / (along[known[-1]] - along[known[0]])
    return np.where(links > 0, links, np.diff(along) * pace)


def running_times(line: Pattern, lengths: np.ndarray, service: np.ndarray, bus: bool) -> np.ndarray:
    """What is left of the scheduled times after `service`, or a scheduled wait, at each link's first stop.

    Links that would be too fast or too slow trade time with the others, so that the trip takes what the timetable says.
    """
    wanted = scheduled_times(line, lengths) - np.maximum(service, scheduled_waits(line)[:-1])
    total = wanted.sum()
    least = START_AND_STOP_S + lengths / TOP_KMH[bus] * 3.6
    if total <= least.sum():
        note(
            f"line {line.name}: no vehicle could keep its timetable and serve the passengers, so trips take "
            f"{least.sum() - total:.0f} s longer; check the demand and its stops' positions"
        )
        return least
    # A link at walking pace would flatter speed control, for which 2 km/h more would be a great gain.
    most = np.maximum(least, lengths * max(3.6 / CRAWL_KMH, 2 * total / lengths.sum()))
    wanted = np.clip(wanted, least, most)
    room = (most if wanted.sum() < total else least) - wanted
    return wanted + room * (total - wanted.sum()) / (room.sum() or 1)
