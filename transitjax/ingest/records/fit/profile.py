"""How running times and demand vary by time of day, where the records show that they do."""

from collections.abc import Sequence

import numpy as np

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.counts import whole_trips
from transitjax.ingest.records.fit.runs import Runs, interpolate

PERIOD_S = 1800
_FEWEST_TRIPS = 5
# Standard errors by which some period must differ from 1. Among a dozen periods, chance does so once in 200 times.
_CLEAR = 3.5
_LEAST_CHANGE = 0.03


def period_edges(window: tuple[float, float]) -> np.ndarray:
    """From two hours before the window to two after."""
    edges = window[0] + PERIOD_S * np.arange(-4, (window[1] - window[0]) // PERIOD_S + 5)
    return edges[edges >= 0]


def near_records(lines: Sequence[Runs], edges: np.ndarray) -> np.ndarray:
    """The periods from an hour before the first recorded trip to an hour after the last. Of others nothing is known."""
    first = min(runs.start.min() for runs in lines)
    last = max(runs.start.max() + runs.elapsed[-1] for runs in lines)
    return (edges[1:] > first - 3600) & (edges[:-1] < last + 3600)


def factors(lines: Sequence[Runs], services: Sequence[np.ndarray], window: tuple[float, float]) -> np.ndarray:
    """[(demand, running), period] for lines that share a road, from their trips in and around the window."""
    edges, demand, running = period_edges(window), [], []
    for runs, service in zip(lines, services, strict=True):
        inside, arrival = runs.starting(*window), runs.arrivals(service)
        links = np.diff(arrival, axis=1) - (service + runs.hold)[:, :-1]
        links = np.where(np.apply_along_axis(robust.believable, 0, links), links, np.nan)
        running.append(_by_period(links, robust.mean(links[inside]), arrival[:, :-1], edges))
        # A bus meets those who came since the one before, so a thinner service alone fills it more.
        gap = np.where(np.diff(runs.day, prepend=-1) == 0, np.diff(runs.start, prepend=0), np.nan)[:, None]
        on = whole_trips(runs)[0]
        rate = robust.mean(on[inside], 0) / np.maximum(robust.mean(gap[inside]), 1)
        demand.append(_by_period(on, rate * gap, interpolate(arrival, runs.elapsed) - gap / 2, edges))
    return np.array([_ratios(*np.concatenate(sums, axis=1)) for sums in (demand, running)])


def _by_period(seen: np.ndarray, usual: np.ndarray, times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[(seen, usual), trip, period]: sums over each trip's visits."""
    period = np.searchsorted(edges, times, "right") - 1
    trip, stop = np.nonzero(np.isfinite(seen + usual + times) & (period >= 0) & (period < len(edges) - 1))
    sums = np.zeros((2, len(seen), len(edges) - 1))
    for total, values in zip(sums, np.broadcast_arrays(seen, usual), strict=True):
        np.add.at(total, (trip, period[trip, stop]), values[trip, stop])
    return sums


def _ratios(seen: np.ndarray, usual: np.ndarray) -> np.ndarray:
    trips, total = (usual > 0).sum(axis=0), np.maximum(usual.sum(axis=0), 1e-9)
    ratio, enough = seen.sum(axis=0) / total, trips >= _FEWEST_TRIPS
    if enough.sum() < 2:
        return np.ones(len(ratio))
    # One variance for all periods, in proportion to what is usual: a few trips cannot tell their own.
    spread = (
        ((seen - ratio * usual) ** 2)[:, enough].sum()
        / total[enough].sum()
        * trips[enough].sum()
        / (trips[enough] - 1).sum()
    )
    if not np.any(enough & (np.abs(ratio - 1) > np.maximum(_CLEAR * np.sqrt(spread / total), _LEAST_CHANGE))):
        return np.ones(len(ratio))
    return np.interp(np.arange(len(ratio)), np.flatnonzero(enough), ratio[enough]).clip(0.2, 5).round(2)


def over_window(grid: np.ndarray, edges: np.ndarray, elapsed: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """[stop, kind]: the mean of [stop, kind, period] factors as the window's trips meet them."""
    bounds = np.array([-np.inf, *edges, np.inf])
    shares = np.diff(np.clip(bounds - elapsed[:, None], *window), axis=1) / (window[1] - window[0])
    means = np.sum(grid * shares[:, None], axis=-1)
    return np.where(means > 0.01, means, 1)
