"""The gaps between a route's buses at each stop, over all its lines, as `compare` measures those at shared stops."""

from collections.abc import Sequence

import numpy as np

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.layout import OFF_LINE, Layout, place_calls
from transitjax.ingest.records.fit.runs import Runs
from transitjax.numerics.indexing import NEVER
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.totals import BIG_GAP, BUNCHED

COLUMNS = ("headway_sd_s", "excess_wait_s", "bunched_pct", "big_gap_pct", "gaps")


def published_gaps(scenario: Scenario, network: NetworkArrays, runs: Runs, lines: Sequence[Layout]) -> np.ndarray:
    """[gap, stop] along the path of `runs`, in the timetable of these lines. The network is on the host."""
    trips, names, due, starts = network.trips.all, {each.line for each in lines}, [], []
    for i, line in enumerate(scenario.lines):
        if line.line in names:
            places = place_calls(tuple(stop.stop for stop in line.stops), runs.layout.stops)
            (calls,), real = np.nonzero(places != OFF_LINE), np.asarray(trips.planned[i] < NEVER / 2)
            if len(calls):
                visits = np.asarray(trips.first_visit[i][real], int)[:, None] + calls
                times = np.full((len(visits), len(runs.layout.stops)), np.nan)
                times[:, places[calls]] = trips.planned[i][real, None] + network.due.all.departure[visits]
                due.append(times)
                starts.append(trips.planned[i][real] - runs.elapsed[places[calls[0]]])
    if not due:
        return np.empty((0, len(runs.layout.stops)))
    start = np.concatenate(starts)
    return _gaps(np.concatenate(due), (start >= 0) & (start < scenario.end - scenario.start))


def gap_measures(
    arrival: np.ndarray, day: np.ndarray, measured: np.ndarray, published: np.ndarray
) -> dict[str, np.ndarray]:
    """By stop, of the gaps in front of a day's measured trips. `gaps` is their number in a day."""
    daily = [_gaps(arrival[day == each], measured[day == each]) for each in np.unique(day[measured])]
    every, usual = np.concatenate(daily), robust.mean(published)
    known = np.where(np.isfinite(every + usual), 100, np.nan)
    figures = (
        robust.mean(np.array([_sd(gaps) for gaps in daily])),
        robust.mean(np.array([_wait(gaps) for gaps in daily])) - _wait(published),
        robust.mean(known * (every < BUNCHED * usual)),
        robust.mean(known * (every > BIG_GAP * usual)),
        np.isfinite(known).sum(axis=0) / len(daily),
    )
    return dict(zip(COLUMNS, figures, strict=True))


def _gaps(times: np.ndarray, measured: np.ndarray) -> np.ndarray:
    order = np.argsort(times, axis=0)
    return np.where(measured[order][1:], np.diff(np.take_along_axis(times, order, axis=0), axis=0), np.nan)


def _sd(gaps: np.ndarray) -> np.ndarray:
    variance = robust.mean((gaps - robust.mean(gaps)) ** 2)
    return np.where(np.isfinite(gaps).sum(axis=0) >= 2, np.sqrt(variance), np.nan)


def _wait(gaps: np.ndarray) -> np.ndarray:
    """Of a passenger who comes at random."""
    total = np.nansum(gaps, axis=0)
    return np.nansum(gaps**2, axis=0) / np.where(total > 0, 2 * total, np.nan)
