"""What the control room knows of a day, and the futures that start from it.

A future is a day of its own, with its own draws. It keeps to the reported times for as long as there are any, so its
passengers are such as those times would have gathered. Nothing else of the true day enters it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import format_time
from transitjax.numerics.indexing import NEVER
from transitjax.simulator.detours import Reported
from transitjax.simulator.draws import Luck
from transitjax.simulator.state import State
from transitjax.study.respond.edits import Response, edited
from transitjax.study.respond.stage import LANES, Stage, Trip, lucks, under_record, visit_rows

BLOCKAGE_S, _BLOCKAGE_SPREAD = 900.0, 0.5
"""What is left of a blockage is taken to be lognormal, with this median, and this sd of its logarithm."""
# Seconds. A trip of which nothing has been heard so long after its start is taken not to run.
_SILENT_S = 1800
_COLUMNS = ("line", "planned_start_s", "sequence", "arrival_s")


class Taken(NamedTuple):
    time: float
    response: Response


class Knowledge(NamedTuple):
    """Times are seconds after the scenario's start."""

    until: float
    """What has happened by then is known. An order can be given a latency later."""
    arrivals: np.ndarray
    """With `departures`, by visit. They are NaN where there has been none."""
    departures: np.ndarray
    present: np.ndarray
    """By [line, trip], whether it had a vehicle this morning."""
    taken: Sequence[Taken] = ()

    @classmethod
    def of_day(
        cls, state: State, day: int, *, until: float, present: np.ndarray, taken: Sequence[Taken]
    ) -> "Knowledge":
        """A state holds times that are still to come, which are left out."""
        rows = visit_rows(state)
        arrivals, departures = (np.where(each[day] <= until, each[day], np.nan) for each in rows[:2])
        return cls(until, arrivals, departures, present, tuple(taken))


def now_of(stage: Stage, known: Knowledge) -> float:
    return known.until + stage.scenario.control.latency_s


def from_visits(stage: Stage, visits: Any, *, until: float) -> Knowledge:
    """From rows such as `observe` takes. Visits that a trip must have made, and that are not there, are filled in."""
    frame, scenario = pl.DataFrame(visits), stage.scenario
    if frame.height and (missing := [column for column in _COLUMNS if column not in frame.columns]):
        raise InputError(f"the visits lack {', '.join(missing)}; give {', '.join(_COLUMNS)}, and any departure_s")
    arrivals, departures = np.full((2, stage.setting.world.visits), np.nan)
    numbers = {line.line: i for i, line in enumerate(scenario.lines)}
    for place, row in enumerate(frame.iter_rows(named=True), 1):
        if any(row[column] is None for column in _COLUMNS) or (line := numbers.get(row["line"])) is None:
            raise InputError(f"visit {place}: it has an empty cell, or there is no line {row['line']!r:.60}")
        off = np.abs(stage.planned[line] + scenario.start - row["planned_start_s"])
        if not off.min() <= 1 or not 1 <= row["sequence"] <= stage.lengths[line]:
            raise InputError(
                f"visit {place}: line {row['line']!r} has no stop {row['sequence']} on a trip at "
                f"{format_time(row['planned_start_s'])} near the window; leave it out"
            )
        visit = stage.visits_of(Trip(line, int(off.argmin()))).start + int(row["sequence"]) - 1
        arrivals[visit], departures[visit] = row["arrival_s"], row.get("departure_s") or np.nan
    arrivals, departures = (each - scenario.start for each in (arrivals, departures))
    arrivals, departures = (np.where(each <= until, each, np.nan) for each in (arrivals, departures))
    losses: Any = stage.with_only([each for each in scenario.incidents if each.start - scenario.start <= until])
    present, is_lost = stage.planned < NEVER / 2, losses.world.incidents.losses.all.known_from < NEVER / 2
    for trip in stage.trips():
        own = stage.visits_of(trip)
        due = stage.setting.network.due.all.arrival[own]
        if not _filled_in(arrivals[own], departures[own], np.asarray(due)) and not is_lost[trip]:
            present[trip] &= stage.planned[trip] > until - _SILENT_S
    return Knowledge(until, arrivals, departures, _by_whole_blocks(stage, present))


def _filled_in(arrivals: np.ndarray, departures: np.ndarray, due: np.ndarray) -> bool:
    """One trip's times up to its last visit, in place. Say whether it has any."""
    if not len(seen := np.flatnonzero(np.isfinite(arrivals))):
        return False
    made = np.arange(seen[-1] + 1)
    arrivals[made] = np.maximum.accumulate(due[made] + np.interp(made, seen, (arrivals - due)[seen]))
    before = made[:-1]
    departures[before] = np.clip(np.fmax(departures[before], arrivals[before]), None, arrivals[before + 1])
    return True


def _by_whole_blocks(stage: Stage, present: np.ndarray) -> np.ndarray:
    """A trip that is absent would never hand its vehicle on, so the rest of its block is absent too."""
    if (blocks := stage.setting.network.blocks) is not None:
        for trip in sorted(stage.trips(), key=lambda trip: stage.planned[trip]):
            line, number = int(blocks.all.next_line[trip]), int(blocks.all.next_trip[trip])
            if line < len(present) and not present[trip]:
                present[line, number] = False
    return present


def futures(stage: Stage, known: Knowledge, *, seed: int, batch: int) -> tuple[Luck, State]:
    """One batch of them, run up to the moment at which an order can be given."""
    scenario, luck = stage.scenario, lucks(seed, batch * LANES, of_futures=True)
    begun = [each for each in scenario.incidents if each.start - scenario.start <= known.until]
    # The control room sees a blockage lift, and has only a guess at when one will.
    is_open = [(each.end or 0) - scenario.start > known.until for each in begun]
    begun = [each.replace(end=72 * 3600) if opened else each for each, opened in zip(begun, is_open, strict=True)]
    state = stage.begin(stage.with_only(begun), luck, known.present)
    state = _with_guessed_ends(state, known.until, np.random.default_rng([seed, batch]))
    reported = (np.nan_to_num(times, nan=NEVER) for times in (known.departures, np.roll(known.arrivals, -1)))
    state = _with_reported_starts(stage, under_record(state, Reported(*reported), until=known.until), known)  # type: ignore[arg-type]
    for time, response in known.taken:
        if response._edits:
            state = _with_reported_starts(
                stage, edited(stage, stage.go_on(luck, state, time)[0], response, time), known
            )
    return luck, stage.go_on(luck, state, now_of(stage, known))[0]


def _with_guessed_ends(state: State, until: float, random: np.random.Generator) -> State:
    assert state.detours is not None
    blockages = state.detours.blockages.with_data(np.array(state.detours.blockages.data))
    rows: Any = blockages.all
    guesses = until + BLOCKAGE_S * np.exp(_BLOCKAGE_SPREAD * random.standard_normal(rows.end.shape))
    rows.end[:] = np.where((rows.start <= until) & (rows.end > until), guesses, rows.end)
    return state._replace(detours=state.detours._replace(blockages=blockages))


def _with_reported_starts(stage: Stage, state: State, known: Knowledge) -> State:
    """A trip starts when it was seen to. One that has not been seen starts no sooner than the reports end."""
    assert state.detours is not None
    plan = state.plan.with_data(np.array(state.plan.data))
    rows: Any = plan.all
    is_timetabled = stage.planned < NEVER / 2
    starts = np.where(
        is_timetabled, known.arrivals[np.asarray(stage.setting.network.trips.all.first_visit, int)], np.nan
    )
    is_lost = state.detours.duties.all.lost_from <= stage.planned
    unseen = np.where(is_lost | ~is_timetabled, rows.dispatch, np.maximum(rows.dispatch, known.until))
    rows.dispatch[:] = np.where(np.isfinite(starts) & (rows.planned < NEVER / 2), starts, unseen)
    # A real bus may have turned round sooner than the least layover allows.
    following = np.minimum(rows.next_line.astype(int), len(starts) - 1), rows.next_trip.astype(int)
    rows.layover[np.isfinite(starts[following])] = 0
    return state._replace(plan=plan)
