"""Has it improved: two ranges of dates, with days as the unit of noise."""

import numpy as np
import polars as pl
from scipy.special import stdtrit

# A measure's label, its unit, and whether more of it is better.
MEASURES = {
    "excess_wait_s": ("Excess wait", "s", False),
    "bunched_pct": ("Bunched", "%", False),
    "on_time_pct": ("On time", "%", True),
    "on_time_timepoints_pct": ("On time at timepoints", "%", True),
    "start_delay_s": ("Late leaving", "s", False),
    "trip_s": ("Trip time", "s", False),
}
_SCHEMA = {
    "line": pl.String,
    "measure": pl.String,
    "days": pl.Int64,
    "against_days": pl.Int64,
    **dict.fromkeys(("value", "against", "change", "change_ci95"), pl.Float64),
    "verdict": pl.String,
}


def change_table(days: pl.DataFrame, against: pl.DataFrame) -> pl.DataFrame:
    """For each line and measure, the mean of `days` less that of the days `against` which they are set.

    The `verdict` is `better` or `worse` if the 95% interval leaves zero out, `unclear` if not, and `too few days` if
    either range has a single day.
    """
    rows = []
    for (line,), own in days.group_by("line", maintain_order=True):
        for measure, (_, _, more_is_better) in MEASURES.items():
            now, before = (each[measure].drop_nulls().to_numpy() for each in (own, against.filter(line=line)))
            if not (len(now) and len(before)):
                continue
            change, error = now.mean() - before.mean(), _welch_interval(now, before)
            if error is None:
                verdict = "too few days"
            elif abs(change) <= error:
                verdict = "unclear"
            else:
                verdict = "better" if (change > 0) == more_is_better else "worse"
            rows.append((line, measure, len(now), len(before), now.mean(), before.mean(), change, error, verdict))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _welch_interval(one: np.ndarray, other: np.ndarray) -> float | None:
    """Half the width of the 95% interval for a difference of means, where the two spreads may differ."""
    sizes = np.array([len(one), len(other)])
    if sizes.min() < 2:
        return None
    variances = np.array([one.var(ddof=1), other.var(ddof=1)]) / sizes
    if not variances.any():
        return 0.0
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1))
    return float(stdtrit(freedom, 0.975) * np.sqrt(variances.sum()))
