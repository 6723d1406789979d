"""The dwell model: a door time and a time for each passenger on and off."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.runs import Runs
from transitjax.scenario.schema.parts import Dwell

QUICK_BOARDING = Dwell(door_s=10, boarding_s=0.5, alighting_s=0.3)
"""For records that rule out the usual default: boarding at every door, with no fares to pay.

Time per passenger is what makes buses bunch, so a default that the records contradict would flatter control.
"""

MIN_VISITS = 30
_MOST_VISITS = 50_000
_TIMING_POINT_S = 15


class DwellFit(NamedTuple):
    dwell: Dwell
    visits: int
    door_measured: bool


class LinkEffect(NamedTuple):
    """How much longer the time between two stops is for each passenger."""

    boarding: float
    alighting: float
    error: float
    """The standard error of `boarding`."""
    visits: int

    def as_dwell(self, door_s: float) -> DwellFit | None:
        """Traffic drowns a short boarding time, and late drivers hurry, so only a clear effect is believed."""
        if not (1 <= self.boarding <= 15 and -1 <= self.alighting <= 15 and self.error < 0.15 * self.boarding):
            return None
        dwell = Dwell(door_s=door_s, boarding_s=round(self.boarding, 2), alighting_s=round(max(self.alighting, 0), 2))
        return DwellFit(dwell, self.visits, False)

    @property
    def rules_out_slow_boarding(self) -> bool:
        return self.boarding + 2 * self.error < 1.5


def service_time(dwell: Dwell, boarded: np.ndarray, alighted: np.ndarray) -> np.ndarray:
    return _service(np.array([dwell.door_s, dwell.boarding_s, dwell.alighting_s]), dwell.doors, boarded, alighted)


def _service(seconds: np.ndarray, doors: str, boarded: np.ndarray, alighted: np.ndarray) -> np.ndarray:
    on, off = seconds[1] * boarded, seconds[2] * alighted
    return seconds[0] + (on + off if doors == "shared" else np.maximum(on, off))


def _sample(lines: Sequence[Runs], times: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of (time, boarded, alighted, stop), away from the terminals, where buses lay over."""
    rows, first = [], 0
    for runs, time in zip(lines, times, strict=True):
        stop = np.broadcast_to(first + np.arange(time.shape[1]), time.shape)
        table = np.stack([time, runs.boarded, runs.alighted, stop], axis=-1)[runs.under_way]
        rows.append(table[np.isfinite(table).all(axis=1)])
        first += time.shape[1]
    sample = np.concatenate(rows)
    return sample[:: 1 + len(sample) // _MOST_VISITS]


def fit_to_dwells(lines: Sequence[Runs]) -> DwellFit | None:
    """From arrival and departure times. Buses that nobody uses do not stop, so those visits say nothing."""
    sample = _sample(lines, [runs.stood for runs in lines])
    sample = sample[(sample[:, 1] + sample[:, 2] > 0) & (sample[:, 0] >= 0) & (sample[:, 0] < 900)]
    if len(sample) < MIN_VISITS:
        return None
    # Where buses wait for their time or for a signal, the dwell is not the passengers' doing.
    time, boarded, alighted, stop = sample.T
    excess = time - _service(_fit(sample, "shared")[0], "shared", boarded, alighted)
    waits = [each for each in np.unique(stop) if np.median(excess[stop == each]) > _TIMING_POINT_S]
    sample = sample[~np.isin(stop, waits)]
    if len(sample) < MIN_VISITS or np.linalg.matrix_rank(sample[:, 1:3] - sample[:, 1:3].mean(axis=0)) < 2:
        return None
    shared, separate = _fit(sample, "shared"), _fit(sample, "separate")
    doors: Literal["shared", "separate"] = "separate" if separate[1] < 0.98 * shared[1] else "shared"
    door, boarding, alighting = (separate if doors == "separate" else shared)[0].round(2)
    if not (0.1 <= boarding <= 15 and alighting <= 15 and door <= 120):
        return None
    return DwellFit(Dwell(door_s=door, boarding_s=boarding, alighting_s=alighting, doors=doors), len(sample), True)


def _fit(sample: np.ndarray, doors: str) -> tuple[np.ndarray, float]:
    time, boarded, alighted, _ = sample.T
    fit = least_squares(
        lambda seconds: _service(seconds, doors, boarded, alighted) - time,
        [5.0, 2.0, 1.0],
        bounds=(0, np.inf),
        loss="soft_l1",
        f_scale=4,
    )
    return fit.x, fit.cost


def effect_on_links(lines: Sequence[Runs]) -> LinkEffect | None:
    """From one time per stop: link times regressed on counts, each link with a mean of its own."""
    times = []
    for runs in lines:
        # A departure time comes after its stop's dwell, so that dwell is in the link before.
        links = np.diff(runs.time, axis=1)
        links = np.where(np.apply_along_axis(robust.believable, 0, links), links, np.nan)
        times.append(np.pad(links, ((0, 0), (1, 0) if runs.departures_only else (0, 1)), constant_values=np.nan))
    sample = _sample(lines, times)
    stop = np.unique(sample[:, 3], return_inverse=True)[1]
    freedom = len(sample) - stop.max(initial=0) - 3
    if freedom < MIN_VISITS:
        return None
    within = np.stack([column - (np.bincount(stop, column) / np.bincount(stop))[stop] for column in sample.T[:3]])
    time, counts = within[0], within[1:].T
    if np.linalg.matrix_rank(counts) < 2:
        return None
    seconds = np.linalg.lstsq(counts, time)[0]
    error = np.sqrt(np.sum((time - counts @ seconds) ** 2) / freedom * np.diag(np.linalg.pinv(counts.T @ counts)))
    return LinkEffect(float(seconds[0]), float(seconds[1]), float(error[0]), len(sample))
