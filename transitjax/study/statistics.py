"""Means and 95% intervals over replications."""

from typing import NamedTuple

import numpy as np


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
    from scipy.special import stdtrit  # Slow to import, and not needed until a run has ended.

    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    return stdtrit(len(values) - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(len(values))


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
