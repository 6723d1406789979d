"""Means and 95% intervals over replications."""

from typing import NamedTuple

import numpy as np

FEW_DAYS = 20
NOTHING = 1e-4
"""A day's figure that is smaller than this is rounding."""


class Estimate(NamedTuple):
    """None where a figure is undefined: a mean of nothing, or an interval from one replication."""

    mean: float | None
    ci95: float | None


def estimate(values: np.ndarray) -> Estimate:
    """Student's interval. NaN marks a replication in which the figure is undefined."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Estimate(float(values[0]) if len(values) else None, None)
    return Estimate(float(values.mean()), float(intervals(values)))


def intervals(values: np.ndarray) -> np.ndarray:
    """Student's, for the means along the first axis. NaN from one replication."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return half_width(values.std(axis=0, ddof=1), len(values))


def half_width(sd: np.ndarray, days: int) -> np.ndarray:
    """That of the 95% interval for a mean over days."""
    from scipy.special import stdtrit  # Slow to import, and not needed until a run has ended.

    return stdtrit(days - 1, 0.975) * sd / np.sqrt(days)


def is_rare(amounts: np.ndarray) -> bool:
    """Whether something happens on few days, and on half of them at most. Student's interval is then too narrow."""
    amounts = amounts[np.isfinite(amounts)]
    happened = int(np.sum(amounts > NOTHING))
    return len(amounts) > 1 and happened < FEW_DAYS and 2 * happened <= len(amounts)


def rare_interval(amounts: np.ndarray, least: float) -> float:
    """The distance from the mean of amounts that are mostly zero to the upper end of its 95% interval.

    It is the gamma interval of Fay and Feuer (1997), which allows for one more day like the worst. That is taken to
    bring `least` at any rate, so that there is an interval even if nothing has happened.
    """
    from scipy.special import gammaincinv

    amounts = amounts[np.isfinite(amounts)]
    worst = max(float(amounts.max()), least)
    if worst <= NOTHING:
        return 0.0
    mean, variance = amounts.sum() + worst, np.sum(amounts**2) + worst**2
    return float(gammaincinv(mean**2 / variance, 0.975) * variance / mean - amounts.sum()) / len(amounts)


def ratio_estimate(parts: np.ndarray, totals: np.ndarray) -> Estimate:
    """sum(parts) / sum(totals), paired by replication, with the delta method's interval."""
    parts, totals = np.asarray(parts, float), np.asarray(totals, float)
    both = np.isfinite(parts) & np.isfinite(totals)
    parts, totals = parts[both], totals[both]
    if totals.sum() <= 1e-6:
        return Estimate(None, None)
    ratio = parts.sum() / totals.sum()
    return Estimate(float(ratio), estimate((parts - ratio * totals) / totals.mean()).ci95)


def change_pct(values: np.ndarray, baseline: np.ndarray) -> Estimate:
    """The change against a baseline that met the same days."""
    return ratio_estimate(100 * (np.asarray(values, float) - baseline), baseline)


def clear(value: Estimate) -> bool:
    """Whether the interval leaves zero out."""
    return value.mean is not None and value.ci95 is not None and abs(value.mean) > value.ci95


def clearly_lower(change: Estimate) -> bool:
    """Whether the whole 95% interval is below zero."""
    return change.mean is not None and change.ci95 is not None and change.mean + change.ci95 < 0


def show(value: Estimate, decimals: int, *, rough: bool = False) -> str:
    if value.mean is None:
        return "-"
    mean = f"{'*' * rough}{value.mean:z,.{decimals}f}"
    return mean if value.ci95 is None else f"{mean} ± {value.ci95:,.{decimals}f}"
