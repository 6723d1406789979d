"""Whether a line's simulated days are like its recorded ones, and if they are, each cause's share."""

import math
from typing import NamedTuple

import numpy as np

from transitjax.diagnosis.causes import Simulated
from transitjax.study.statistics import Estimate, estimate, ratio_estimate

WAIT_TOLERANCE, TRIP_TOLERANCE = 0.3, 0.1
_SMALL_S = 2
"""An excess wait that differs by less agrees, however small it is."""
_NOTHING_S = 0.05
_MOST_OVERSTATED = 3


class Share(NamedTuple):
    cause: str
    excess_wait_s: Estimate
    share_pct: Estimate
    """Of what the four causes add together."""


def is_rough(simulated_s: float, recorded_s: float) -> bool:
    """Whether a simulated excess wait is so far from the recorded one that a reader has to be told."""
    return abs(simulated_s - recorded_s) > max(WAIT_TOLERANCE * abs(recorded_s), _SMALL_S)


def misfit(simulated: Simulated, *, recorded_waits: np.ndarray, trip_s: float | None) -> str | None:
    """Why the simulation cannot speak for the line with these recorded daily excess waits, or None if it can."""
    waits = simulated.excess_wait[np.isfinite(simulated.excess_wait)]
    if len(waits) < 2:
        return "too few buses run in the window to simulate their gaps"
    # Both means are of a few days, and differ by luck.
    excess_wait_s = float(recorded_waits.mean())
    daily_sd = max(waits.std(ddof=1), recorded_waits.std(ddof=1) if len(recorded_waits) > 1 else 0)
    luck = 2 * daily_sd * math.sqrt(1 / len(recorded_waits) + 1 / len(waits))
    miss = abs(waits.mean() - excess_wait_s)
    # A miss that is smaller than the main cause's lead could not make another the main one.
    first, second, *_ = sorted((np.nanmean(added) for added in simulated.added.values()), reverse=True)
    harmless = miss < first - second and waits.mean() < _MOST_OVERSTATED * excess_wait_s
    if is_rough(waits.mean(), excess_wait_s) and miss > luck and not harmless:
        return (
            f"the calibration fits badly: it gives an excess wait of {waits.mean():z.0f} s, where the records show "
            f"{excess_wait_s:z.0f} s"
        )
    if trip_s and abs(simulated.trip_s - trip_s) > TRIP_TOLERANCE * trip_s:
        return (
            f"the calibration fits badly: its trips take {simulated.trip_s / 60:.1f} min, where the recorded ones take "
            f"{trip_s / 60:.1f}"
        )
    if not np.nanmean(sum(simulated.added.values())) > _NOTHING_S:
        return "none of the four causes adds to the wait"
    return None


def shares(simulated: Simulated) -> list[Share]:
    """The largest first. Every combination met the same days, so the intervals are of paired differences."""
    total = np.sum(list(simulated.added.values()), axis=0)
    found = [
        Share(cause=cause, excess_wait_s=estimate(added), share_pct=ratio_estimate(100 * added, total))
        for cause, added in simulated.added.items()
    ]
    return sorted(found, key=lambda share: -(share.excess_wait_s.mean or 0))
