"""Statistics of samples with gaps (NaN) and gross errors."""

import numpy as np


def mean(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """Down the first axis, over the values that are there."""
    count = np.isfinite(values).sum(axis=0)
    return np.where(count > 0, np.nansum(values, axis=0) / np.maximum(count, 1), fill)


def median(values: np.ndarray) -> np.ndarray:
    """Of each column; NaN for an empty one."""
    return quantile(values, 0.5)


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Of each column, over the values that are there, and interpolated as NumPy does."""
    there = np.isfinite(values)
    if not there.size:
        return np.full(values.shape[1], np.nan)
    in_order, place = np.sort(np.where(there, values, np.nan), axis=0), share * np.maximum(there.sum(axis=0) - 1, 0)
    low, high = (in_order[at(place).astype(int), np.arange(values.shape[1])] for at in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)


def believable(times: np.ndarray) -> np.ndarray:
    """Which durations belong with the rest.

    An outlier is over four robust deviations from the median on a log scale, and also far from it in
    seconds, because a red light can triple the time on a short link where most buses meet a green one.
    """
    usable = times >= 0
    if usable.sum() < 3:
        return usable
    logs = np.log(np.maximum(np.where(usable, times, 1), 1))
    middle = np.median(logs[usable])
    low, high = np.quantile(logs[usable], 0.16, method="higher"), np.quantile(logs[usable], 0.84, method="lower")
    far = np.abs(logs - middle) > max(4 * (high - low) / 2, np.log(1.5))
    return usable & ~(far & (np.abs(times - np.exp(middle)) > 90))


def variance_between_neighbours(values: np.ndarray, day: np.ndarray) -> float:
    """Half the mean square difference between successive values of a day; NaN if there are under two.

    For independent values this is their variance. It leaves out what neighbours share, such as a wet
    morning or the height of the peak, which slows every bus alike and so disturbs no headway.
    """
    there = np.isfinite(values)
    values, day = values[there], day[there]
    steps = np.diff(values)[np.diff(day) == 0]
    if len(steps) >= max(2, len(values) / 2):
        return float(np.mean(steps**2) / 2)
    return float(np.var(values, ddof=1)) if len(values) >= 2 else np.nan
