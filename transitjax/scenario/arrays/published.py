"""The published timetable: the times that a scenario gives, and computed ones where it gives none."""

from typing import Any, NamedTuple

import numpy as np

from transitjax.scenario.arrays.trips import listed_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.scenario.schema.periods import break_times, factor_grid

LONGEST_LAYOVER_S = 3600
"""A longer published time between a vehicle's trips is a break, and would swamp the mean layover."""


class LineTimes(NamedTuple):
    """[trip, stop], in seconds from each trip's planned start. The fields are those of `DueRow`."""

    arrival: np.ndarray
    departure: np.ndarray
    gap: np.ndarray


class Publisher:
    """Gives any trips their published times. `service` is the usual time at each [line, stop]."""

    def __init__(self, scenario: Scenario, service: np.ndarray) -> None:
        self._scenario, self._service = scenario, service
        self._breaks = np.array(break_times(scenario.factors)) - scenario.start
        self._factors = factor_grid(scenario, scenario.factors, service.shape[1])

    def times(self, index: int, starts: np.ndarray) -> LineTimes:
        line = self._scenario.lines[index]
        arrival, departure = self.computed(index, starts)
        # A last stop's published time is an arrival.
        service, last = departure - arrival, np.arange(len(line.stops)) == len(line.stops) - 1
        marks = np.where(last, arrival, departure)
        listed = listed_trips(self._scenario, line, starts)
        usual = np.array(line.given_times(), float)
        for mark, place in zip(marks, listed, strict=True):
            own = place is not None and line.trips[place].scheduled_s
            _fit(mark, np.array(line.given_times(line.trips[place or 0]), float) if own else usual)
        departure = marks + last * service
        return LineTimes(departure - service, departure, _gaps(starts[:, None] + departure, line))

    def computed(self, index: int, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arrivals and departures, with mean running and dwell times and the factors of the time of day."""
        stops, door = self._scenario.lines[index].stops, self._scenario.dwell.door_s
        arrival, departure = np.zeros((2, len(starts), len(stops)))
        clock: Any = 0.0
        for i, stop in enumerate(stops):
            demand, running = self._factors[index, i]
            arrival[:, i] = clock
            clock = clock + door + (self._service[index, i] - door) * demand[self._period(starts + clock)]
            departure[:, i] = clock
            clock = clock + (stop.run_mean_s or 0) * running[self._period(starts + clock)]
        return arrival, departure

    def _period(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._breaks, times, "right")


def gives_times(line: Line) -> bool:
    return any(stop.scheduled_s is not None for stop in line.stops) or any(trip.scheduled_s for trip in line.trips)


def _fit(computed: np.ndarray, given: np.ndarray) -> None:
    """Stretch computed times, in place, to pass through those that are given."""
    known = ~np.isnan(given)
    if known.any():
        beyond = np.maximum(computed - computed[known][-1], 0)
        fitted = np.interp(computed, np.append(-1e-9, computed[known]), np.append(0, given[known])) + beyond
        computed[:] = np.where(known, given, fitted)


def _gaps(due: np.ndarray, line: Line) -> np.ndarray:
    """Trips may pass each other as published, so the trip before is found stop by stop."""
    order = np.argsort(due, axis=0, kind="stable")
    in_order = np.take_along_axis(due, order, axis=0)
    gaps = np.empty_like(due)
    np.put_along_axis(gaps, order, np.diff(in_order, axis=0, prepend=in_order[:1] - line.headway_s), axis=0)
    return gaps
