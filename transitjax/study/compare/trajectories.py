"""The table of single stop visits."""

import numpy as np
import polars as pl

from transitjax.execution.batch import Days
from transitjax.numerics.indexing import NEVER
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.simulator.totals import VisitRow


def stop_labels(scenario: Scenario) -> pl.DataFrame:
    rows = [(line.line, i, stop.stop) for line in scenario.lines for i, stop in enumerate(line.stops, 1)]
    return pl.DataFrame(rows, {"line": pl.String, "sequence": pl.Int64, "stop": pl.String}, orient="row")


def trajectories(scenario: Scenario, setting: Setting, days: Days, first: int) -> pl.DataFrame:
    """The visits that these days kept. `first` is the first day's number, and times are seconds after midnight."""
    planned = np.asarray(setting.network.trips.all.planned)
    real = planned < NEVER / 2
    line, trip = np.nonzero(real)
    labels = pl.DataFrame(
        {
            "line": pl.Series([each.line for each in scenario.lines]).gather(line),
            "trip": trip,
            "planned_start_s": planned[real].astype(float) + scenario.start,
            "measured": setting.world.trips.all.measured[real] > 0,
        }
    ).join(stop_labels(scenario), on="line", maintain_order="left_right")
    frames, lengths = [], np.array([len(each.stops) for each in scenario.lines])[line]
    for i, (rows, ran) in enumerate(zip(days.visits, days.ran, strict=True)):
        visit = VisitRow(*rows[: labels.height].astype(float).T)
        columns = {
            "arrival_s": visit.arrival + scenario.start,
            "departure_s": visit.departure + scenario.start,
            "hold_s": visit.hold,
            "speed_change_kmh": visit.speed_change,
            **{name: getattr(visit, name) for name in ("boarded", "alighted", "load", "left_behind")},
        }
        frame = pl.DataFrame({"replication": np.full(labels.height, first + i), **labels.to_dict(), **columns})
        # An incident leaves some of a trip's visits unmade.
        made = (visit.arrival != 0) | (visit.departure != 0) | (not scenario.incidents)
        frames.append(frame.filter(np.repeat(ran[real], lengths) & made))
    return pl.concat(frames)
