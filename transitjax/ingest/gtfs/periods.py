"""Running times that follow the timetable's periods, where it allows more time at some hours than at others."""

import itertools

import numpy as np

from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.published import Published
from transitjax.scenario.schema.parts import Period

PERIOD_S = 900
_LEAST_DIFFERENCE_S = 120
"""Trips that differ by no more than this may differ only because their times are rounded to minutes."""


def running_factors(line: Pattern, published: Published, *, running_s: float) -> list[Period]:
    """For each quarter of an hour, the factor that gives the buses then on the road the time that they are allowed.

    `running_s` is the sum of the links' times, which is that of the mean trip in the window.
    """
    starts, allowed = line.trips["departure"].to_numpy(), published.times[:, -1]
    if np.ptp(allowed[line.typical]) <= _LEAST_DIFFERENCE_S:
        return []
    # Time at stops is the same all day, so the whole difference is running time.
    paces = np.clip(1 + (allowed - allowed[line.typical].mean()) / running_s, 0.5, 2)
    ends = starts + allowed
    edges = PERIOD_S * np.arange(starts.min() // PERIOD_S, ends.max() // PERIOD_S + 2)
    on_road = np.diff(np.clip(edges, starts[:, None], ends[:, None]), axis=1)
    (used,) = np.nonzero(on_road.sum(axis=0))
    factors = np.interp(np.arange(len(edges) - 1), used, paces @ on_road[:, used] / on_road[:, used].sum(axis=0))
    periods = []
    for factor, alike in itertools.groupby(enumerate(factors.round(2)), key=lambda each: each[1]):
        numbers = [number for number, _ in alike]
        if factor != 1:
            start, end = edges[numbers[0]], edges[numbers[-1] + 1]
            periods.append(Period(start=start, end=end, line=line.name, running_factor=factor))
    return periods
