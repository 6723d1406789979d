"""Passenger counts, cleaned and averaged."""

import dataclasses

import numpy as np

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.runs import Runs
from transitjax.ingest.records.read.account import Account

_SURELY_SOMEONE = 8
"""Where trips average this many boardings, one with none at all had no working counter."""


def clean_counts(runs: Runs, account: Account) -> Runs:
    """With wild counts and dead counters as NaN, and with loads and alightings worked out from each other."""
    counts = {}
    for name in ("boarded", "alighted", "load"):
        values = getattr(runs, name)
        usual = robust.median(values)
        # Counters write numbers such as 255 or 999 when they fail.
        wild = values > 100 + 6 * usual
        account.ignore("counts that were far above their stop's usual", wild.sum())
        counts[name] = np.where(wild, np.nan, values)
    on, off, load = counts["boarded"], counts["alighted"], counts["load"]

    totals = np.nansum(on, axis=1) + np.nansum(off, axis=1) + np.nansum(load, axis=1)
    riders = np.nansum(on, axis=1)[totals > 0]
    if not riders.size or riders.mean() >= _SURELY_SOMEONE:
        dead = totals == 0
        account.ignore("zero counts on trips that counted nobody at all", np.isfinite(on[dead]).sum())
        on[dead] = off[dead] = load[dead] = np.nan
    if not np.nansum(off) > 0:
        before = np.pad(load[:, :-1], ((0, 0), (1, 0)))
        off = np.maximum(before + on - load, 0)
    elif not np.nansum(on) > 0:
        on = np.maximum(load - np.pad(load[:, :-1], ((0, 0), (1, 0))) + off, 0)
    if not np.nansum(on) > 0:
        on = np.full(on.shape, np.nan)
    runs = dataclasses.replace(runs, boarded=on, alighted=off, load=load)
    if np.nansum(load) > 0 or not np.nansum(off) > 0:
        return runs
    on, off = whole_trips(runs)
    return dataclasses.replace(runs, load=np.where(runs.seen, np.maximum(np.cumsum(on - off, axis=1), 0), np.nan))


def _gaps_lose_nobody(runs: Runs) -> bool:
    """If as many alight as board on the trips that lack some stops' rows, those buses did not call there."""
    on, off = np.nansum(runs.boarded, axis=1), np.nansum(runs.alighted, axis=1)
    with_gaps = (runs.passed & np.isnan(runs.boarded) & ~runs.seen).any(axis=1) & (on > 0)
    return bool(with_gaps.sum() >= 3 and np.mean(np.isclose(on, off)[with_gaps]) > 0.9)


def whole_trips(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Boardings and alightings at every stop of each trip that was counted; NaN for the other trips.

    If the records hold visits that nobody used, they mean to hold every visit, and a gap is a lost count that
    takes its stop's mean. If they do not, a gap is a stop that the bus had no reason to make.
    """
    counted = np.isfinite(runs.boarded).any(axis=1, keepdims=True)
    idle = np.isfinite(runs.boarded) & (runs.boarded + np.nan_to_num(runs.alighted) == 0)
    blank = runs.seen & counted & np.isnan(runs.boarded) & np.isnan(runs.alighted)
    logs_all = idle.any() or np.mean(runs.passed & counted & (blank | ~runs.seen)) < 0.05
    logs_all = logs_all and not _gaps_lose_nobody(runs)

    def filled(values: np.ndarray) -> np.ndarray:
        # A column with blanks and never a zero writes its zeros as blanks.
        lost = robust.mean(values, 0) * (
            logs_all and bool(np.any(values == 0) or np.isnan(values[runs.seen]).mean() < 0.05)
        )
        return np.where(counted, np.where(np.isnan(values), runs.passed * lost, values), np.nan)

    on, off = filled(runs.boarded), filled(runs.alighted)
    if np.nansum(off) > 0:
        # The last stop's row is the one most often lost, and with it everyone who was still on board.
        short = np.flatnonzero(counted[:, 0] & ~runs.seen[:, -1])
        following = runs.seen.shape[1] - runs.seen[short, ::-1].argmax(axis=1)
        off[short, following] += np.maximum(np.sum(on[short] - off[short], axis=1), 0)
    return on, off
