"""Headways and the spread of dispatches, from when trips left the first stop."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

COMPLETE_SHARE = 0.8
"""Records with fewer of a timetable's trips than this are a sample of the service."""
_SAME_START_S = 300


class Dispatch(NamedTuple):
    headway: float
    offset: float
    sd: float
    patchy: bool
    """The gaps look like those of a sample of the trips."""


def gaps_within_days(starts: np.ndarray, day: np.ndarray) -> np.ndarray:
    order = np.lexsort((starts, day))
    return np.diff(starts[order])[np.diff(day[order]) == 0]


def seconds_served(starts: np.ndarray, headway: float, window: tuple[float, float]) -> float:
    """The time in which the passengers of the window's trips come, if these sorted `starts` are all there are."""
    return np.diff(starts, prepend=starts[:1] - headway)[(starts >= window[0]) & (starts < window[1])].sum()


def even_service(starts: np.ndarray, day: np.ndarray, window: float, seen: np.ndarray | None = None) -> Dispatch | None:
    """The even headway that these starts scatter round. They count from the window's start.

    None if no day has two trips. Starts that were not `seen` are worked back from later stops, with the noise of the
    road in them, so the spread is that of the others if there are enough.
    """
    gaps = gaps_within_days(starts, day)
    if not gaps.size or gaps.mean() < 10:
        return None
    headway, offset = _beat(starts, gaps.mean())
    planned = headway * np.arange(max(round(window / headway), 8))
    measured = gaps
    if seen is not None:
        order = np.lexsort((starts, day))
        both_seen = (seen[order][1:] & seen[order][:-1])[np.diff(day[order]) == 0]
        measured = gaps[both_seen] if 3 <= both_seen.sum() < 0.7 * len(gaps) else gaps
    return Dispatch(headway, offset, spread(measured, planned), _patchy(gaps, day) or not starts_recur(starts, day))


def _beat(starts: np.ndarray, mean_gap: float) -> tuple[float, float]:
    """The period and phase of a clock-face timetable near the mean gap, if the starts show one."""
    reach = int(0.03 * mean_gap)
    periods = round(mean_gap) + np.array(sorted(range(-reach, reach + 1), key=abs), float)
    phases = np.array([np.exp(2j * np.pi * starts / period).mean() for period in periods])
    best = int(np.abs(phases).round(6).argmax())
    strength = abs(phases[best])
    # Rayleigh's test: starts without a beat pass 10 about once in 20,000 tries.
    if strength > 0.95 or len(starts) * strength**2 > 10:
        return periods[best], round(np.angle(phases[best]) / (2 * np.pi) * periods[best]) % periods[best]
    # With no beat to follow, half a headway in gives the window its nearest whole number of trips.
    return periods[0], periods[0] // 2


def spread(gaps: np.ndarray, planned: np.ndarray) -> float:
    """The normal error on each planned start that makes gaps as uneven as these.

    That is their sd over √2 until buses begin to swap places, so the relation is tabulated and inverted.
    """
    if len(gaps) < 2 or len(planned) < 2:
        return 0.0
    # One long gap is a broken-down bus or a lost record, and should not unsettle every dispatch.
    limit = np.median(gaps) + 6 * np.subtract(*np.quantile(gaps, [0.84, 0.16])) / 2
    seen = np.std(gaps[gaps <= max(limit, 1.5 * np.diff(planned).max())])
    days = -(-4000 // len(planned))
    quantiles = ndtri((np.arange(days * len(planned)) + 0.5) / (days * len(planned)))
    errors = np.random.default_rng(0).permutation(quantiles).reshape(days, -1)
    trials = np.diff(planned).mean() * np.linspace(0, 1, 41)
    uneven = [np.diff(np.sort(planned + sd * errors), axis=1).std() for sd in trials]
    return float(min(np.interp(seen, np.maximum.accumulate(uneven), trials), 3600))


def spread_against(starts: np.ndarray, planned: np.ndarray) -> float:
    """The sd of starts round the nearest planned ones, which a sample of the trips can show."""
    errors = starts[:, None] - planned
    return robust_sd(errors[np.arange(len(starts)), np.abs(errors).argmin(axis=1)])


def robust_sd(errors: np.ndarray) -> float:
    low, middle, high = np.quantile(errors, [0.16, 0.5, 0.84])
    return float(min(np.std(errors[np.abs(errors - middle) <= 2.5 * (high - low) + 1]), 3600))


def starts_recur(starts: np.ndarray, day: np.ndarray) -> bool:
    """A whole service starts at about the same times every day. The few buses that carry counters do not."""
    by_day = [starts[day == each] for each in np.unique(day)]
    misses = [np.abs(own[:, None] - other).min(axis=1) for own, other in itertools.pairwise(by_day)]
    return not misses or bool(np.median(np.concatenate(misses)) < _SAME_START_S)


def _patchy(gaps: np.ndarray, day: np.ndarray) -> bool:
    """Lost trips leave a different number each day, and long gaps without the short ones that bunching adds."""
    trips = np.unique(day, return_counts=True)[1]
    uneven_days = np.ptp(trips) >= 2 and trips.std() > 0.2 * trips.mean()
    short, usual, long = np.quantile(gaps, [0.1, 0.5, 0.85])
    doubled = long > 1.8 * usual and short > 0.6 * usual
    return bool(uneven_days or (len(gaps) >= 3 and (doubled or long > max(3 * short, short + 900))))
