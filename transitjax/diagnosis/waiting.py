"""The gaps between a route's buses and the waits that follow, for recorded days and simulated ones alike."""

from typing import NamedTuple, Self

import numpy as np

from transitjax.ingest.records.fit import robust
from transitjax.simulator.totals import BUNCHED

HOUR = 3600
_HOURS = 73
_DAYS_APART_S = 10**6


def hour_of(start: np.ndarray) -> np.ndarray:
    return np.clip(start // HOUR, 0, _HOURS - 1).astype(int)


def sums_by(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """[group, stop]: the sum of the known values of each group's trips."""
    sums = np.zeros((groups, values.shape[1]))
    np.add.at(sums, group, np.nan_to_num(values))
    return sums


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def gaps_in_front(times: np.ndarray, day: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """[trip, stop]: the time since the day's bus before, whichever that was, for the measured trips."""
    clock = times + _DAYS_APART_S * (day - day.min())[:, None]
    order = np.argsort(clock, axis=0)
    steps = np.diff(np.take_along_axis(clock, order, axis=0), axis=0, prepend=np.nan)
    gaps = np.empty_like(steps)
    np.put_along_axis(gaps, order, steps, axis=0)
    return np.where(measured[:, None] & (gaps < _DAYS_APART_S / 2), gaps, np.nan)


def mean_by_hour(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """[hour, stop]: the mean of the known values of the trips that start in each hour."""
    hour = hour_of(start)
    return ratio(sums_by(hour, values, _HOURS), sums_by(hour, np.isfinite(values).astype(float), _HOURS))


class Promise(NamedTuple):
    """What a timetable promises to passengers who come at random."""

    trips: int
    gap: np.ndarray
    """[hour, stop]: the mean gap in front of the trips that start in that hour."""
    wait: np.ndarray
    """[stop]: the mean wait."""

    @classmethod
    def of(cls, due: np.ndarray, *, start: np.ndarray, measured: np.ndarray) -> Self:
        gaps = gaps_in_front(due, np.zeros(len(due)), measured)
        wait = ratio(np.nansum(gaps**2, axis=0), 2 * np.nansum(gaps, axis=0))
        return cls(trips=int(measured.sum()), gap=mean_by_hour(gaps, start), wait=wait)


class Gaps(NamedTuple):
    """A route's gaps against the promised ones. With no timetable, an hour's buses should come at their mean gap."""

    bunched: np.ndarray
    """[trip, stop]: 1 or 0, and NaN where there is no gap to measure."""
    excess_wait: np.ndarray
    """[day]: the mean wait of a passenger who comes at random, less the promised one, as the mean over stops."""
    days: np.ndarray

    @classmethod
    def of(
        cls, arrival: np.ndarray, *, day: np.ndarray, start: np.ndarray, measured: np.ndarray, promise: Promise | None
    ) -> Self:
        gaps = gaps_in_front(arrival, day, measured)
        usual = (mean_by_hour(gaps, start) if promise is None else promise.gap)[hour_of(start)]
        days, number = np.unique(day[measured], return_inverse=True)

        def mean_for_passengers(values: np.ndarray) -> np.ndarray:
            """[day, stop]. A gap collects passengers in proportion to its length."""
            weights = gaps[measured]
            return ratio(sums_by(number, weights * values[measured], len(days)), sums_by(number, weights, len(days)))

        promised = mean_for_passengers(usual / 2) if promise is None else promise.wait
        return cls(
            bunched=np.where(np.isfinite(gaps + usual), gaps < BUNCHED * usual, np.nan),
            excess_wait=robust.mean((mean_for_passengers(gaps / 2) - promised).T),
            days=days,
        )
