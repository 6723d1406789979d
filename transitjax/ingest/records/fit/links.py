"""Running times and lengths of links."""

import warnings
from typing import NamedTuple

import numpy as np

from transitjax.ingest.gtfs.distances import DETOUR, straight_m
from transitjax.ingest.gtfs.feed import counted
from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.runs import Runs, interpolate
from transitjax.ingest.records.read.account import Account

ASSUMED_CV = 0.25
ASSUMED_KMH = 20
_FEWEST_TIMES = 3
_UNITS = {"feet": 0.3048, "kilometres": 1000, "miles": 1609.344}


class Links(NamedTuple):
    mean: np.ndarray
    """NaN where no trip was timed across the link."""
    sd: np.ndarray
    """NaN where too few were timed at both its ends."""


def fit_links(runs: Runs, arrival: np.ndarray, service: np.ndarray, fitted: bool, account: Account) -> Links:
    """The mean and sd of each link's lognormal time.

    A link is the time from one arrival to the next, less the dwell model's `service`. Whatever that model
    misses at a stop goes into the link after it, so simulated trips take as long as recorded ones.
    """
    service, hold = service[:, :-1], runs.hold[:, :-1]
    total = np.diff(arrival, axis=1) - hold
    believed = np.apply_along_axis(robust.believable, 0, total)
    account.ignore("link times that were negative or far out", np.sum(np.isfinite(total) & ~believed))
    direct = np.where(believed, total, np.nan)

    # A bus that passed a stop unrecorded was usually quick there; leaving it out would slow the line.
    across = np.diff(interpolate(arrival, runs.elapsed), axis=1) - hold
    across = np.where(np.isfinite(total), direct, across)
    across = np.where(np.apply_along_axis(robust.believable, 0, across) | believed, across, np.nan)
    whole = robust.mean(across)
    mean = robust.mean(across - service)
    if short := int(np.sum(mean < whole / 5)):
        account.notes.append(
            f"line {runs.layout.line}: the dwell model leaves almost no time to run {counted(short, 'link')}, "
            "where a fifth of the time between the stops is kept"
        )

    dwell = runs.stood[:, :-1]
    dwell[:, 0] = service[:, 0]
    if fitted:
        dwell = np.where(np.isfinite(runs.boarded[:, :-1]), service, dwell)
    variance = np.full(len(mean), np.nan)
    for link in np.flatnonzero(believed.sum(axis=0) >= _FEWEST_TIMES):
        times, known = direct[:, link], np.isfinite(dwell[:, link])
        if known[believed[:, link]].mean() > 0.5:
            variance[link] = robust.variance_between_neighbours(times - dwell[:, link], runs.day)
        else:
            # The simulator adds the dwell's variance back. An assumed dwell need not move with the times,
            # so it is the variance that is taken out, not each value.
            both = robust.variance_between_neighbours(times, runs.day)
            stopping = robust.variance_between_neighbours(service[:, link], runs.day)
            variance[link] = max(both - stopping, both / 4)
    # Rounding a link's two ends adds a variance of its own.
    variance = np.maximum(variance - robust.mean(runs.rounding[:, 1:] ** 2, 0) / 6, variance / 4)
    return Links(np.maximum(np.maximum(mean, whole / 5), 1), np.sqrt(variance))


def link_lengths(runs: Runs, lat_lon: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres as recorded, and from coordinates. NaN where that gives a speed that no bus could have."""
    straight = DETOUR * straight_m(lat_lon[:-1], lat_lon[1:])
    adjacent = runs.seen[:, 1:] & runs.seen[:, :-1]
    recorded = np.where(adjacent, runs.distance[:, 1:], np.nan)
    # Some systems count from the start of the trip, or read the odometer, under the same heading.
    steps = np.diff(runs.distance, axis=1)

    rising = np.isfinite(steps).sum() >= 3 and np.mean(steps[np.isfinite(steps)] > 0) > 0.9
    stated, mapped = robust.median(steps if rising else recorded), _drivable(straight, seconds)
    return _drivable(stated * _unit(runs.layout.line, stated / (mapped / DETOUR)), seconds), mapped


def _unit(line: str, detours: np.ndarray) -> float:
    """Metres in the unit of the recorded distances, by their ratios to straight lines. NaN if none fits."""
    if not np.isfinite(detours).any() or 0.7 < (ratio := float(np.nanmedian(detours))) < 2.8:
        return 1
    name, metres = next((unit for unit in _UNITS.items() if 0.9 < ratio * unit[1] < 2), (None, np.nan))
    outcome = f"are read as {name}" if name else "are not used"
    warnings.warn(
        f"line {line}: distances are {ratio:.3g} times those between the stops' coordinates, so they {outcome}",
        stacklevel=1,
    )
    return metres


def _drivable(metres: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    kmh = 3.6 * metres / seconds
    # Lengths in other units are wrong everywhere, even where they happen to look right.
    right_units = np.isfinite(kmh).any() and 5 < np.nanmedian(kmh) < 110
    return np.where(right_units & (kmh > 1) & (kmh < 130), metres, np.nan)
