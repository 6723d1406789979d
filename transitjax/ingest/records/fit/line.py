"""One line of a scenario from its recorded trips, alone or on top of the line as it was."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from transitjax.files.times import format_time
from transitjax.ingest.gtfs.distances import DETOUR
from transitjax.ingest.gtfs.feed import counted
from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.counts import whole_trips
from transitjax.ingest.records.fit.demand import fit_journeys
from transitjax.ingest.records.fit.dispatch import (
    COMPLETE_SHARE,
    even_service,
    gaps_within_days,
    seconds_served,
    spread,
    spread_against,
)
from transitjax.ingest.records.fit.dwell import service_time
from transitjax.ingest.records.fit.links import ASSUMED_CV, ASSUMED_KMH, fit_links, link_lengths
from transitjax.ingest.records.fit.marks import Marks
from transitjax.ingest.records.fit.runs import Runs
from transitjax.ingest.records.read.account import Account
from transitjax.scenario.schema.parts import Dwell, Line, Stop

ASSUMED_PER_TRIP = 40
ASSUMED_CAPACITY = 100
_LONGEST_LINK_S = 6 * 3600
_NO_TIMETABLE = {"trips": (), "whole_service": False}


class Former(NamedTuple):
    """A line of the scenario that is being refined."""

    line: Line
    legs: np.ndarray
    """Passengers per hour by origin and destination."""
    factors: np.ndarray
    """[stop, (demand, running)]: the mean over the window of its factors, which the records already reflect."""


Service = tuple[dict[str, Any], float, bool]
"""A line's fields for headway and dispatch, its trips an hour, and whether all were recorded."""


class FittedLine(NamedTuple):
    line: Line
    legs: np.ndarray
    trips_per_hour: float
    complete: bool
    """The records hold all the trips, so their gaps are headways."""
    boardings_a_trip: float


@dataclasses.dataclass(frozen=True)
class LineFitter:
    """What all lines share."""

    window: tuple[float, float]
    dwell: Dwell
    dwell_fitted: bool
    places: Mapping[str, tuple[str | None, float | None, float | None]]
    """A stop's name, latitude and longitude."""
    account: Account
    marks: Marks

    def dwells(self, runs: Runs) -> np.ndarray:
        """By the model, at each [trip, stop]. A trip without counts has the mean ones."""
        on, off = (np.where(np.isnan(counts), robust.mean(counts, 0), counts) for counts in whole_trips(runs))
        return service_time(self.dwell, on, off)

    def fit(
        self, runs: Runs, former: Former | None, given: Service | None = None, marks: Sequence[dict[str, Any]] = ()
    ) -> FittedLine:
        """From the trips that start in the window. `given` replaces their service, and `marks` add to stops."""
        journeys = self._journeys(runs, former)
        on, off = whole_trips(runs)
        known = np.isfinite(runs.boarded).any(axis=1, keepdims=True)
        service = service_time(
            self.dwell,
            np.where(known, on, journeys.sum(axis=1)),
            np.where(known & (np.nansum(off) > 0), off, journeys.sum(axis=0)),
        )
        fields, per_hour, complete = given or self.service(runs, former, service)
        stops = self._stops(runs, runs.arrivals(service), service, former)
        fields["stops"] = [stop.replace(**marks[i]) for i, stop in enumerate(stops)] if marks else stops
        fields["capacity"] = self._capacity(runs, former)
        if former is None:
            layout = runs.layout
            line = Line(
                line=layout.line, route_id=layout.route or None, direction_id=layout.direction or None, **fields
            )
            return FittedLine(line, journeys * per_hour, per_hour, complete, journeys.sum())
        legs = journeys * per_hour / former.factors[:, :1] if known.any() else former.legs
        return FittedLine(former.line.replace(**fields), legs, per_hour, complete, journeys.sum())

    def _journeys(self, runs: Runs, former: Former | None) -> np.ndarray:
        """Passengers on a trip, by origin and destination."""
        name, stops = runs.layout.line, len(runs.layout.stops)
        on, off = (robust.mean(counts, 0) for counts in whole_trips(runs))
        if not np.isfinite(runs.boarded).any():
            if former is not None:
                return former.legs * former.line.headway_s / 3600
            self.marks.assume(
                name,
                f"demand: {ASSUMED_PER_TRIP} passengers a trip, spread evenly over pairs of stops; none were counted",
            )
            return np.triu(np.full((stops, stops), ASSUMED_PER_TRIP / math.comb(stops, 2)), 1)
        self.marks.settle(name, "demand", "destinations")
        if not off.sum() > 0:
            self.marks.assume(name, "destinations: not measured, since only boardings were counted")
        elif np.isfinite(load := robust.mean(runs.load)).all() and (
            load[0] > on[0] + 1 or 1 < load[-1] < on.sum() / 10
        ):
            # Some of the alightings are of riders from the trip before, and some riders stay on for the next.
            off = np.diff(
                np.append(np.maximum.accumulate(np.maximum(np.cumsum(on) - load, 0))[:-1], on.sum()), prepend=0
            )
            self.account.notes.append(
                f"line {name}: {max(load[0] - on[0], 0):.0f} are on board before the first stop and {load[-1]:.0f} "
                "after the last, so alightings follow the loads"
            )
        elif abs(off.sum() - on.sum()) > 0.1 * on.sum():
            self.account.notes.append(
                f"line {name}: {on.sum():.0f} board a trip and {off.sum():.0f} alight; alightings were scaled"
            )
        return fit_journeys(on, off if off.sum() > 0 else None, former.legs if former else None)

    def service(self, runs: Runs, former: Former | None, dwells: np.ndarray | None = None) -> Service:
        began = runs.arrivals(self.dwells(runs) if dwells is None else dwells)[:, 0]
        starts = np.where(np.abs(began - runs.start) < 600, began, runs.start)
        name, (start, end) = runs.layout.line, self.window
        even = even_service(starts - start, runs.day, end - start, np.isfinite(began))
        recorded = len(starts) / len(np.unique(runs.day))
        if former is not None:
            line = former.line
            listed = np.sort([trip.departure for trip in line.trips])
            planned = listed[(listed >= start) & (listed < end)]
            due = len(planned) or (end - start) / line.headway_s
            sample = recorded < COMPLETE_SHARE * due and (len(planned) > 0 or even is None or even.patchy)
            if sample:
                self.account.notes.append(f"line {name}: the records hold {recorded:.1f} of {due:.0f} trips a day")
            if sample or even is None or (len(planned) and COMPLETE_SHARE * recorded <= due):
                fields = self._dispatch(runs, starts, listed, planned, sample) if len(planned) else {}
                # A whole service has passengers only while it runs.
                served = seconds_served(listed, line.headway_s, self.window)
                seconds = served if line.whole_service and served > 0 else end - start
                return fields, (due if sample else recorded) * 3600 / seconds, not sample
            if line.trips:
                self.account.notes.append(
                    f"line {name}: {recorded:.1f} trips a day were recorded where the timetable has {len(planned)}, "
                    "so an even headway replaces it"
                )
        self.marks.settle(name, "headway", "dispatch spread")
        if even is None or even.patchy:
            self.marks.assume(name, "headway: that of the recorded trips, though some seem to be missing")
            # Such gaps say nothing of how evenly buses leave.
            headway = float(np.clip(round((end - start) / recorded), 10, 24 * 3600))
            self.marks.assume(name, "dispatch spread: none, since too few trips were recorded to measure it")
            return {"headway_s": headway, "offset_s": 0, "dispatch_sd_s": 0, **_NO_TIMETABLE}, 3600 / headway, False
        if np.ptp(starts) + 2 * even.headway < 0.8 * (end - start):
            first, last = (format_time(time // 60 * 60) for time in (starts.min(), starts.max()))
            self.marks.assume(name, f"headway: the same all through the window, though trips ran {first}-{last} only")
        fields = {
            "headway_s": even.headway,
            "offset_s": even.offset,
            "dispatch_sd_s": round(even.sd, 1),
            **_NO_TIMETABLE,
        }
        return fields, 3600 / even.headway, True

    def _dispatch(
        self, runs: Runs, starts: np.ndarray, listed: np.ndarray, planned: np.ndarray, sample: bool
    ) -> dict[str, Any]:
        """The spread round a timetable that is kept."""
        if len(starts) < 5:
            return {}
        sd = spread_against(starts, listed)
        # Once errors are a good part of the gaps, the nearest planned trip is no longer the right one.
        if not sample and len(planned) > 2 and sd > 0.15 * np.diff(planned).mean():
            sd = spread(gaps_within_days(starts, runs.day), planned)
        self.marks.settle(runs.layout.line, "dispatch spread")
        return {"dispatch_sd_s": round(sd, 1)}

    def _stops(self, runs: Runs, arrival: np.ndarray, service: np.ndarray, former: Former | None) -> list[Stop]:
        name = runs.layout.line
        mean, sd = fit_links(runs, arrival, service, self.dwell_fitted, self.account)
        if former is not None:
            old = former.line.stops
            mean, sd = mean / former.factors[:-1, 1], sd / former.factors[:-1, 1]
            for topic, values in (("running times", mean), ("running-time spread", sd)):
                if np.isfinite(values).all():
                    self.marks.settle(name, topic)
            if kept := int(np.isnan(mean + sd).sum()):
                self.account.notes.append(
                    f"line {name}: too few times to replace the old values of {counted(kept, 'link')}"
                )
            old_mean, old_sd = np.array([(stop.run_mean_s, stop.run_sd_s) for stop in old[:-1]], float).T
            mean = np.where(np.isnan(mean), old_mean, mean)
            sd = np.where(np.isnan(sd), old_sd * mean / old_mean, sd)
            links = zip(old, _seconds(mean), _seconds(sd), strict=False)
            return [*(stop.replace(run_mean_s=m, run_sd_s=s) for stop, m, s in links), old[-1]]

        if np.isnan(mean).any():
            self.marks.assume(name, "running times: the line's median on links that no trip was timed across")
            mean = np.where(np.isnan(mean), np.nanmedian(mean) if np.isfinite(mean).any() else 60, mean)
        if np.isnan(sd).any():
            self.marks.assume(name, f"running-time spread: a CV of {ASSUMED_CV:g} on links timed under three times")
            sd = np.where(np.isnan(sd), ASSUMED_CV * mean, sd)
        places = [self.places.get(stop, (None, None, None)) for stop in runs.layout.stops]
        metres, mapped = link_lengths(runs, np.array([place[1:] for place in places], float), mean)
        if np.isnan(mapped).all() and any(None not in (*a[1:], *b[1:]) for a, b in pairwise(places)):
            self.account.notes.append(f"line {name}: its stops' coordinates do not fit the times, and are left out")
            places = [(place[0], None, None) for place in places]
        if np.any(np.isnan(metres) & np.isfinite(mapped)):
            self.marks.assume(name, f"distances: {DETOUR:g} times the straight line on links with no recorded length")
            metres = np.where(np.isnan(metres), mapped, metres)
        if np.isnan(metres).any():
            self.marks.assume(name, f"distances: from {ASSUMED_KMH} km/h on links with no usable length or coordinates")
            metres = np.where(np.isnan(metres), mean * ASSUMED_KMH / 3.6, metres)
        metres = np.clip(metres.round(), 1, 500_000)
        columns = ([*values, None] for values in (metres.tolist(), _seconds(mean), _seconds(sd)))
        return [
            Stop(stop=stop, name=place[0], lat=place[1], lon=place[2], distance_m=length, run_mean_s=m, run_sd_s=s)
            for stop, place, length, m, s in zip(runs.layout.stops, places, *columns, strict=True)
        ]

    def _capacity(self, runs: Runs, former: Former | None) -> int:
        """Records do not say how many fit, only that so many did. The fullest trips in a hundred may be miscounts."""
        peaks = np.nan_to_num(runs.load).max(axis=1)
        full = round(np.quantile(peaks, 0.99, method="lower"))
        name, places = runs.layout.line, 10 * math.ceil(full / 10)
        if former is None:
            self.marks.assume(
                name, f"capacity: {ASSUMED_CAPACITY} passengers a vehicle, or the highest loads seen if more"
            )
            return max(ASSUMED_CAPACITY, places)
        if full <= former.line.capacity:
            return former.line.capacity
        self.marks.settle(name, "capacity")
        self.marks.assume(name, "capacity: raised to the highest loads seen")
        return places


def _seconds(values: np.ndarray) -> list[float]:
    return np.minimum(values, _LONGEST_LINK_S).round(1).tolist()
