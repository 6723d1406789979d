"""A day's stop visits as a table, with the trips that responses have added."""

import numpy as np
import polars as pl

from transitjax.simulator.state import State
from transitjax.study.respond.stage import Stage, visit_rows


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
