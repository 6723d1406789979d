"""A whole scenario from its lines' recorded trips."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.records.fit.demand import flows, legs_by_line
from transitjax.ingest.records.fit.dwell import QUICK_BOARDING, effect_on_links, fit_to_dwells
from transitjax.ingest.records.fit.family import Family, fit_family, timetables
from transitjax.ingest.records.fit.line import FittedLine, Former, LineFitter
from transitjax.ingest.records.fit.marks import Marks
from transitjax.ingest.records.fit.profile import over_window
from transitjax.ingest.records.fit.runs import Runs
from transitjax.ingest.records.fit.schedule import (
    Turns,
    layover_and_dispatch,
    name_blocks,
    name_trips,
    turns,
    with_waits,
)
from transitjax.ingest.records.fit.timepoints import proposed_timepoints, with_timepoints
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Dwell, Passengers, Period
from transitjax.scenario.schema.periods import break_times, factor_grid
from transitjax.scenario.schema.record import RecordError


def fit_network(
    families: Sequence[Family],
    places: pl.DataFrame,
    base: Scenario | None,
    window: tuple[float, float],
    zone: str | None,
    account: Account,
    *,
    timepoints: Sequence[str] = (),
) -> tuple[Scenario, dict[str, FittedLine]]:
    marks, lines = Marks(), [runs for family in families for runs in family.lines]
    names = [line.line for line in base.lines] if base else [runs.layout.line for runs in lines]
    dwell, fitted = _dwell(lines, base, names, account, marks)
    fitter = LineFitter(
        window, dwell, fitted, {stop: tuple(rest) for stop, *rest in places.iter_rows()}, account, marks
    )
    families, waits = _without_waits(fitter, families)
    legs = legs_by_line(base.demand, {line.line: len(line.stops) for line in base.lines}) if base else {}
    try:
        if base is None:
            fits, factors = _afresh(fitter, families, waits, timepoints)
        else:
            fits, factors = _refined(fitter, families, base, legs, waits, timepoints)
        _warn_of_samples(fits, base)
        fields: dict[str, Any] = {
            "start": window[0],
            "end": window[1],
            "dwell": dwell,
            "timezone": zone,
            "factors": factors,
            "demand": flows(legs | {name: fit.legs for name, fit in fits.items()}, base.demand if base else ()),
        }
        if base is None:
            for name in names if len({runs.layout.route for runs in lines}) > 1 else ():
                marks.assume(name, "transfers: none, since counts do not show who changes lines")
            routes = [family.pooled.layout.line for family in families]
            return Scenario(
                name=f"Recorded line{'s' * (len(routes) > 1)} {some(routes, 4)}",
                lines=tuple(fit.line for fit in fits.values()),
                passengers=Passengers(choice="first-bus" if _share_stops(lines) else "own-line"),
                assumptions=marks.sentences(names),
                **fields,
            ), fits
        if unseen := [name for name in names if name not in fits]:
            account.notes.append(f"no records for {some(unseen, 20)}, which stay as they were")
        refined = [fits[line.line].line if line.line in fits else line for line in base.lines]
        return base.replace(lines=refined, assumptions=marks.sentences(names, base.assumptions), **fields), fits
    except RecordError as error:
        guesses = "".join(f"; {note}" for note in account.notes if note.startswith("columns"))
        raise InputError(
            f"the records give a scenario that cannot run ({error}); check the columns and their units{guesses}"
        ) from None


def _share_stops(lines: Sequence[Runs]) -> bool:
    links = [link for runs in lines for link in set(itertools.pairwise(runs.layout.stops))]
    return len(set(links)) < len(links)


def _without_waits(fitter: LineFitter, families: Sequence[Family]) -> tuple[list[Family], dict[str, np.ndarray]]:
    """With waits for the timetable as holds, so that links do not count them too; and by line, where they are."""
    found, waits = [], {}
    for family in families:
        around = []
        for runs in family.around:
            held, waits[runs.layout.line] = with_waits(runs, fitter.dwells(runs))
            around.append(held)
            if np.isfinite(runs.scheduled + runs.arrival + runs.departure).any():
                where = [stop for stop, flag in zip(runs.layout.stops, waits[runs.layout.line], strict=True) if flag]
                what = f"wait for their time at {some(where)}" if where else "are not seen to wait for their time"
                fitter.account.notes.append(f"line {runs.layout.line}: after the first stop, drivers {what}")
        lines = [
            dataclasses.replace(runs, hold=wider.hold[wider.starting(*fitter.window)])
            for runs, wider in zip(family.lines, around, strict=True)
        ]
        found.append(Family(family.pooled, lines, around))
    return found, waits


def _afresh(
    fitter: LineFitter, families: Sequence[Family], waits: dict[str, np.ndarray], timepoints: Sequence[str]
) -> tuple[dict[str, FittedLine], Sequence[Period]]:
    planned = [timetables(family) for family in families]
    every_trip = [trip for lines in planned for own in lines or () for trip in own]
    name_blocks(every_trip)
    name_trips(every_trip)
    at_start, factors = _turns(fitter, families), []
    fits: dict[str, FittedLine] = {}
    unscheduled = []
    for family, own in zip(families, planned, strict=True):
        names = [runs.layout.line for runs in family.lines]
        if own is None and (family.pooled.plan >= 0).any():
            fitter.account.notes.append(f"line {names[0]}: the schedule is not that of most trips, so it is not used")
            unscheduled.append(names[0])
        lines, periods = fit_family(fitter, family, own, [at_start[name] for name in names])
        for name, fit, runs in zip(names, lines, family.lines, strict=True):
            line = with_timepoints(
                fit.line,
                runs,
                waits=waits[name],
                named=timepoints,
                proposed=proposed_timepoints(family.pooled),
                marks=fitter.marks,
                account=fitter.account,
            )
            fits[name] = fit._replace(line=line)
        factors += periods
    if unscheduled:
        warn(
            f"the schedule of {some(unscheduled)} differs between the days, or over a quarter of its trips have no "
            "record, so an even headway replaces it; choose days with one schedule by --dates"
        )
    return fits, factors


def _turns(fitter: LineFitter, families: Sequence[Family]) -> dict[str, Turns]:
    every = [runs for family in families for runs in family.around]
    return dict(zip((runs.layout.line for runs in every), turns(every, list(map(fitter.dwells, every))), strict=True))


def _refined(
    fitter: LineFitter,
    families: Sequence[Family],
    base: Scenario,
    legs: dict[str, np.ndarray],
    waits: dict[str, np.ndarray],
    timepoints: Sequence[str],
) -> tuple[dict[str, FittedLine], Sequence[Period]]:
    at_start, fits = _turns(fitter, families), {}
    for runs in (runs for family in families for runs in family.lines):
        name = runs.layout.line
        marks = [
            {"timepoint": True, "control": True} if stop in timepoints else {"timepoint": True} if waited else {}
            for stop, waited in zip(runs.layout.stops, waits[name], strict=True)
        ]
        fit = fitter.fit(runs, _former(base, runs, legs[name], fitter.window), marks=marks)
        layover, sd = layover_and_dispatch(at_start[name])
        if layover is not None and sd is not None and any(trip.block for trip in fit.line.trips):
            fitter.marks.settle(name, "layover", "dispatch spread")
            fit = fit._replace(line=fit.line.replace(min_layover_s=layover, dispatch_sd_s=round(sd, 1)))
        fits[name] = fit
    return fits, base.factors


def _warn_of_samples(fits: dict[str, FittedLine], base: Scenario | None) -> None:
    old = {line.line: (line.headway_s, line.trips) for line in base.lines} if base else {}
    partial = {
        name: old.get(name) == (fit.line.headway_s, fit.line.trips) for name, fit in fits.items() if not fit.complete
    }
    if kept := [name for name, unchanged in partial.items() if unchanged]:
        warnings.warn(
            f"the records hold only some trips of {some(kept)}, so their gaps are not headways; "
            "the scenario's service is kept, and demand is scaled up to it",
            stacklevel=1,
        )
    if guessed := [name for name, unchanged in partial.items() if not unchanged]:
        warnings.warn(
            f"the records seem to hold only some trips of {some(guessed)}, so their gaps are not headways; "
            "for the real service, refine an imported timetable with --scenario, or leave holidays out with --dates",
            stacklevel=1,
        )


def _dwell(
    lines: Sequence[Runs], base: Scenario | None, names: Sequence[str], account: Account, marks: Marks
) -> tuple[Dwell, bool]:
    """The dwell model, and whether the records gave it."""
    counted = any(np.isfinite(runs.boarded + runs.alighted).any() for runs in lines)
    timed = sum(np.sum((runs.stood + runs.hold > 0) & runs.under_way) for runs in lines) > sum(
        np.sum(runs.under_way & np.isfinite(runs.time)) / 20 for runs in lines
    )
    dwell = base.dwell if base else Dwell()
    rounded = any(np.any(runs.rounding > 0) for runs in lines)
    effect = None if timed or rounded else effect_on_links(lines)
    fit = fit_to_dwells(lines) if timed else effect and effect.as_dwell(dwell.door_s)
    if fit is not None:
        dwell = fit.dwell
        source = "arrivals and departures" if fit.door_measured else "times between stops"
        account.notes.append(f"dwell is {_in_words(dwell)}, fitted to the {source} of {fit.visits:,} visits")
        sentence = (
            None
            if fit.door_measured
            else f"dwell: a door time of {dwell.door_s:g} s, since the records have one time per stop"
        )
    else:
        if not counted:
            reason = "the records have no counts of boardings and alightings"
        elif rounded and not timed:
            reason = "the times have lost their seconds"
        elif timed:
            reason = "too few dwells were recorded, or they do not grow with the counts"
        else:
            reason = "the records show no time spent at stops, and the counts leave no clear trace in link times"
            if effect is not None and effect.rules_out_slow_boarding and dwell == Dwell():
                dwell = QUICK_BOARDING
        account.notes.append(
            f"dwell could not be estimated: {reason}. It is taken as {_in_words(dwell)}, and out of the running times"
        )
        if base is not None and dwell == base.dwell:
            return dwell, False
        sentence = f"dwell: {_in_words(dwell)}; it could not be estimated"
    for name in names:
        marks.settle(name, "dwell")
        if sentence:
            marks.assume(name, sentence)
    return dwell, fit is not None


def _in_words(dwell: Dwell) -> str:
    return (
        f"{dwell.door_s:g} s a stop, {dwell.boarding_s:g} s a boarding and {dwell.alighting_s:g} s an alighting, "
        f"at {dwell.doors} doors"
    )


def _former(base: Scenario, runs: Runs, legs: np.ndarray, window: tuple[float, float]) -> Former:
    index = next(i for i, line in enumerate(base.lines) if line.line == runs.layout.line)
    grid = factor_grid(base, base.factors, len(legs))[index]
    return Former(base.lines[index], legs, over_window(grid, np.array(break_times(base.factors)), runs.elapsed, window))
