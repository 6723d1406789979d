"""A scenario's simulated days as stop visits, so that they can be measured exactly as records are."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from transitjax.ingest.records.fit.layout import Layout
from transitjax.scenario.arrays.trips import plan_trips
from transitjax.scenario.schema.description import Scenario
from transitjax.study.compare.run import compare
from transitjax.study.kinds import todays_practice

_MOST_ROWS = 2_000_000


def simulated_visits(scenario: Scenario, layouts: Mapping[str, Layout], replications: int, seed: int) -> pl.DataFrame:
    """Of the lines in `layouts`, under today's practice: `timetable` where there are timepoints."""
    # A trip that joins its route half-way belongs to the window in which it would have left the first stop.
    longer = scenario.replace(
        end=scenario.end + 3600 * (len(layouts) > len({(e.route, e.direction) for e in layouts.values()}))
    )
    visits = sum(len(starts) * len(line.stops) for starts, line in zip(plan_trips(longer), scenario.lines, strict=True))
    days = min(replications, max(_MOST_ROWS // visits, 2))
    rows = compare(longer, [todays_practice(scenario)], replications=days, seed=seed, trajectories=days).trajectories
    assert rows is not None
    listed = [
        (line.line, round(trip.departure), i + 1, trip.block, None if time is None else trip.departure + time)
        for line in scenario.lines
        for trip in line.trips
        for i, time in enumerate(line.given_times(trip))
    ]
    schema = {"line": pl.String, "start": pl.Int64, "sequence": pl.Int64, "block": pl.String, "scheduled": pl.Float64}
    keys = ["line", "start", "sequence"]
    rows = rows.filter(pl.col("line").is_in(list(layouts))).with_columns(
        start=pl.col("planned_start_s").round().cast(pl.Int64)
    )
    rows = rows.join(
        pl.DataFrame(listed, schema, orient="row").unique(keys), on=keys, how="left", maintain_order="left"
    )
    return rows.select(
        *("stop", "block", "scheduled", "boarded", "alighted", "load"),
        run=pl.struct("replication", "line", "trip").rle_id(),
        day="replication",
        route=pl.col("line").replace_strict({name: layout.route for name, layout in layouts.items()}),
        direction=pl.col("line").replace_strict({name: layout.direction or "" for name, layout in layouts.items()}),
        first=pl.col("arrival_s").first().over("replication", "line", "trip"),
        plan=pl.when(pl.col("scheduled").is_not_null().any().over("line", "trip"))
        .then(pl.struct("line", "trip").rank("dense").cast(pl.Int64))
        .otherwise(-1),
        arrival="arrival_s",
        departure="departure_s",
        hold=0.0,
        distance=np.nan,
        timepoint=np.nan,
        rounding=0.0,
        copied=False,
        trip=pl.lit(None, pl.String),
    )
