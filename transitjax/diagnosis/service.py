"""One route and direction as it ran on some days, set beside its timetable."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import polars as pl

from transitjax.diagnosis.waiting import Gaps, Promise, gaps_in_front, hour_of, mean_by_hour
from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.counts import clean_counts, whole_trips
from transitjax.ingest.records.fit.dwell import service_time
from transitjax.ingest.records.fit.layout import Layout
from transitjax.ingest.records.fit.runs import Runs, interpolate, lay_out
from transitjax.ingest.records.fit.schedule import MOST_ABSENT, RARE, due, with_waits
from transitjax.ingest.records.fit.variants import is_sample
from transitjax.ingest.records.read.account import Account
from transitjax.scenario.schema.parts import Dwell

_STEADY_SHARE = 0.15
_LONGEST_STEADY_S = 5 * 3600
"""Over more hours, a whole service has long gaps and short ones, as a sample has."""


@dataclasses.dataclass(frozen=True)
class Service:
    """Arrays are by [trip] or [trip, stop], over the trips in and around the window. NaN marks what is not known."""

    runs: Runs
    window: tuple[float, float]
    arrival: np.ndarray
    leaving: np.ndarray
    """The departure, or the arrival at a trip's last stop. This is the time that a timetable gives."""
    due: np.ndarray

    @property
    def line(self) -> str:
        return self.runs.layout.line

    @functools.cached_property
    def start(self) -> np.ndarray:
        """When each trip was due at the first stop, or else when it was there. A short trip is carried back to it."""
        planned = robust.median(np.where(self._first_stops, self.due - self.runs.elapsed, np.nan).T)
        return np.where(np.isnan(planned), self.runs.start, planned)

    @functools.cached_property
    def inside(self) -> np.ndarray:
        return (self.start >= self.window[0]) & (self.start < self.window[1])

    @property
    def has_timetable(self) -> bool:
        return bool(np.isfinite(self.due[self.inside]).any(axis=1).mean() > 0.5)

    @functools.cached_property
    def days(self) -> np.ndarray:
        return np.unique(self.runs.day[self.inside])

    @property
    def lateness(self) -> np.ndarray:
        """On leaving each stop at which a time was recorded."""
        return np.where(np.isfinite(np.fmax(self.runs.arrival, self.runs.departure)), self.leaving - self.due, np.nan)

    @property
    def start_lateness(self) -> np.ndarray:
        """On leaving the stop at which each trip was due to begin."""
        return robust.median(np.where(self._first_stops, self.lateness, np.nan).T)

    @property
    def _first_stops(self) -> np.ndarray:
        known = np.isfinite(self.due)
        return known & (np.cumsum(known, axis=1) == 1)

    def between(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The seconds that each trip took between two stops, and those that it was allowed. Gross errors are NaN."""
        taken = self.leaving[:, last] - self.leaving[:, first]
        usual = self.runs.elapsed[last] - self.runs.elapsed[first]
        taken = np.where((taken >= 0) & (taken < 3 * usual + 900), taken, np.nan)
        return taken, np.where(np.isnan(taken), np.nan, self.due[:, last] - self.due[:, first])

    @functools.cached_property
    def _usual(self) -> np.ndarray:
        """One trip for each scheduled one that ran on more than a few of the days."""
        plans, first, days = np.unique(self.runs.plan, return_index=True, return_counts=True)
        return first[(plans >= 0) & (days > RARE * len(self.days))]

    @property
    def _on_plan(self) -> np.ndarray:
        return np.isin(self.runs.plan, self.runs.plan[self._usual])[self.inside]

    @functools.cached_property
    def promise(self) -> Promise | None:
        """The timetable's gaps, if most trips follow one timetable."""
        if not self.has_timetable or self._on_plan.mean() < 1 - MOST_ABSENT:
            return None
        usual = self._usual
        return Promise.of(self.due[usual], start=self.start[usual], measured=self.inside[usual])

    @functools.cached_property
    def absent_share(self) -> float | None:
        """The share of the timetable's trips that have no record."""
        if self.promise is None:
            return None
        return max(1 - self._on_plan.sum() / (self.promise.trips * len(self.days)), 0)

    @property
    def has_known_headways(self) -> bool:
        """Without a timetable, a headway that changes from hour to hour would pass for uneven dispatching."""
        if self.promise is not None:
            return True
        gaps = gaps_in_front(self.start[:, None], self.runs.day, self.inside)
        usual = mean_by_hour(gaps, self.start)[hour_of(self.start)][np.isfinite(gaps)]
        return bool(usual.size and usual.std() < _STEADY_SHARE * usual.mean())

    @functools.cached_property
    def gaps(self) -> Gaps | None:
        """None unless nearly all trips were recorded and timed, since only then are their gaps headways."""
        if self.absent_share is not None:
            complete = self.absent_share <= MOST_ABSENT
        else:
            start, end = self.window
            steady = np.arange(start, end, _LONGEST_STEADY_S / 2) if end - start > _LONGEST_STEADY_S else [start]
            hours = zip(steady, [*steady[1:], end], strict=True)
            complete = (
                np.mean([is_sample(self.runs, each) for each in hours if self.runs.starting(*each).any()] or 1) < 0.5
            )
        if not complete or self.runs.timed[self.inside].mean() < 0.9:
            return None
        return Gaps.of(self.arrival, day=self.runs.day, start=self.start, measured=self.inside, promise=self.promise)


def services_of(
    visits: pl.DataFrame, unseen: pl.DataFrame, paths: Sequence[Layout], window: tuple[float, float], dwell: Dwell
) -> dict[str, Service]:
    """By line, for each of these paths that has trips in the window."""
    services = (_service(runs, window, dwell) for runs in lay_out(visits, unseen, paths, window, Account()))
    return {each.line: each for each in services if np.sum(each.inside & each.runs.timed) >= 2}


def _service(runs: Runs, window: tuple[float, float], dwell: Dwell) -> Service:
    runs = clean_counts(runs, Account())
    standing = service_time(dwell, *map(np.nan_to_num, whole_trips(runs)))
    runs = with_waits(runs, standing)[0]
    at_end = runs.seen & ~runs.under_way & (np.cumsum(runs.seen, axis=1) > 1)
    leaving = np.where(at_end, np.fmin(runs.arrival, runs.departure), np.fmax(runs.arrival, runs.departure))
    # A trip is due only along the part of the path that it ran on some day.
    plans, plan = np.unique(runs.plan, return_inverse=True)
    served = np.zeros((len(plans), runs.seen.shape[1]), bool)
    np.logical_or.at(served, plan, runs.passed)
    return Service(
        runs=runs,
        window=window,
        arrival=interpolate(runs.arrivals(standing), runs.elapsed),
        leaving=interpolate(leaving, runs.elapsed),
        due=np.where(served[plan], due(runs), np.nan),
    )
