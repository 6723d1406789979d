"""What days under responses came to for single buses."""

import numpy as np
import polars as pl

from transitjax.simulator.detours import Duty
from transitjax.simulator.state import State
from transitjax.study.respond.stage import LANES, Stage, visit_rows


def visits_table(stage: Stage, state: State, day: int) -> pl.DataFrame:
    """Times are seconds after midnight. An added trip has no planned start."""
    rows, scenario, frames = visit_rows(state), stage.scenario, []
    for trip in stage.trips():
        own, is_added = stage.visits_of(trip), trip.number >= stage.trip_counts[trip.line]
        columns = {
            "line": [scenario.lines[trip.line].line] * stage.lengths[trip.line],
            "trip": trip.number,
            "planned_start_s": np.nan if is_added else stage.planned[trip] + scenario.start,
            "sequence": np.arange(stage.lengths[trip.line]) + 1,
            "arrival_s": rows.arrival[day, own] + scenario.start,
            "departure_s": rows.departure[day, own] + scenario.start,
            "hold_s": rows.hold[day, own],
            **{name: getattr(rows, name)[day, own] for name in ("boarded", "alighted", "load")},
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames).fill_nan(None).drop_nulls("arrival_s")


def burdens(stage: Stage, state: State) -> pl.DataFrame:
    """By day: who is on board a bus that an order holds, who leaves one that turns or skips, and the stops passed."""
    assert state.detours is not None
    rows, duties = visit_rows(state), state.detours.duties.all
    found = dict.fromkeys(("held", "held_s", "leaving", "stops_passed"), np.zeros(LANES))
    for trip in stage.trips():
        own, stops = stage.visits_of(trip), np.arange(stage.lengths[trip.line])
        duty = Duty(*(np.asarray(field)[:, *trip, None] for field in duties))  # type: ignore[arg-type]
        held = (stops == duty.held_at) * rows.load[:, own]
        puts_off = (stops == duty.last_stop) | ((stops == duty.closes_at) & (duty.skips > 0))
        amounts = {
            "held": held,
            "held_s": held * rows.hold[:, own],
            "leaving": puts_off * rows.alighted[:, own],
            "stops_passed": (duty.closes_at <= stops) & (stops < duty.reopens_at),
        }
        found = {name: found[name] + amounts[name].sum(axis=1) for name in found}
    return pl.DataFrame(found)
