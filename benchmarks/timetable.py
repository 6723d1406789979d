"""A timetable for Chicago that is 85% on time with ten minutes of layover: `retime` against a scheduler's percentiles.

    python -m benchmarks.timetable RECORDS [--whole-minutes]

RECORDS is the folder of Chicago's route 20. Both are fitted on its first three days, with the same segments, periods
and matching of trips to buses. They are scored on another seed, and on the fourth day's recorded running times.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from transitjax.files.markdown import print_table
from transitjax.retiming.blocks import Blocks
from transitjax.retiming.planner import Plan, Planner
from transitjax.retiming.rules import Rules
from transitjax.retiming.run import effort_for
from transitjax.retiming.times import Times, anchors
from transitjax.study.statistics import change_pct, show
from transitjax.study.vehicles import need

FITTED, HELD_OUT, WINDOW = "2019-09-03..2019-09-05", "2019-09-06", "06:00-10:00"
ON_TIME, LAYOVER_S, SCORING_SEED, DAYS = 85, 600, 1, 512


def fitted(records: Path) -> tj.Scenario:
    """Every stop that the calibration proposes for holds is made a timepoint."""
    scenario = tj.calibrate(records, window=WINDOW, dates=FITTED).scenario
    lines = [
        line.replace(stops=[stop.replace(timepoint=stop.control) for stop in line.stops]) for line in scenario.lines
    ]
    return scenario.replace(lines=lines)


def by_percentile(scenario: tj.Scenario, whole_minutes: bool) -> tuple[int, tj.Scenario]:
    """The lowest whole percentile that is on time, by the same test that `retime` puts its own timetables to."""
    rules = Rules(on_time=ON_TIME, layover_s=LAYOVER_S, more_buses=True, whole_minutes=whole_minutes)
    planner = Planner(scenario, tj.Timetable(), rules, effort_for(scenario, seed=0, steps=1, days=1))
    search, (low, high) = planner.search(rules, from_table=True), (50, 99)
    while high - low > 1:
        draft = search.at_percentile(middle := (low + high) // 2, rebuilt=True)
        low, high = (low, middle) if search.is_on_time(draft) else (middle, high)
    return high, Plan(search, search.at_percentile(high, rebuilt=True)).scenario


def replayed(scenario: tj.Scenario, visits: pl.DataFrame) -> dict[str, float]:
    """Each trip takes what it was recorded to take between timepoints, and waits there if it is early.

    It starts on time if its bus is there. Waiting would also have evened the crowds, which this leaves out.
    """
    times, limits = Times.of(scenario), scenario.on_time
    blocks, trips = Blocks.of(scenario, times), times.trips(scenario)
    recorded = {(trip, stop): (came, left) for trip, stop, came, left in visits.rows()}
    ready, late, riding = np.full(len(trips.line), -np.inf), [], []
    for t in np.argsort(trips.start):
        line, j = scenario.lines[trips.line[t]], trips.listed[t]
        due = scenario.start + trips.start[t] + times.stops[trips.line[t]][j]
        calls = {k: recorded.get((line.trips[j].trip, line.stops[k].stop)) for k in anchors(line)}
        seen = {k: call[0 if k == len(due) - 1 else 1] for k, call in calls.items() if call}
        clock, before, measured = max(due[0], ready[t]), 0, 0 <= trips.start[t] < scenario.end - scenario.start
        for k in calls:
            # Where a record is missing, the bus takes the time that the timetable allows.
            clock += seen[k] - seen[before] if k in seen and before in seen else due[k] - due[before]
            if k < len(due) - 1:
                late += [max(clock - due[k], 0)] * bool(measured and k in seen and before in seen)
                riding += [max(due[k] - clock, 0)] * bool(measured and k in seen and before in seen)
                clock = max(clock, due[k])
            before = k
        if (following := blocks.following[t]) >= 0:
            ready[following] = clock + blocks.empty_s[following] + scenario.lines[trips.line[following]].min_layover_s
    return {
        "day_4_on_time": round(100 * np.mean(np.array(late) <= limits.late_s), 1),
        "day_4_wait_s": round(np.mean(riding)),
    }


def held_out_visits(records: Path) -> pl.DataFrame:
    tables = (pl.read_csv(records / f"{way}.csv", infer_schema=False) for way in ("inbound", "outbound"))
    seconds = (
        pl.col(name).str.to_datetime().dt.time().cast(pl.Int64) / 1e9 for name in ("avl_arr_time", "avl_dep_time")
    )
    rows = pl.concat(table.select("trip_id", "stop_id", "avl_arr_time", "avl_dep_time") for table in tables)
    return rows.filter(pl.col("avl_arr_time").str.starts_with(HELD_OUT)).with_columns(seconds).drop_nulls()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("records", type=Path)
    parser.add_argument("--whole-minutes", action="store_true")
    given = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore", UserWarning)
    today, visits, began = fitted(given.records), held_out_visits(given.records), time.perf_counter()
    ours = tj.retime(today, on_time=ON_TIME, layover_s=LAYOVER_S, more_buses=True, whole_minutes=given.whole_minutes)
    seconds, (percent, rival) = time.perf_counter() - began, by_percentile(today, given.whole_minutes)
    timetables = {"today's": today, f"{percent}th percentile": rival, "retime": ours.scenario}
    days = {
        name: tj.compare(each, ["timetable"], replications=DAYS, seed=SCORING_SEED) for name, each in timetables.items()
    }
    scores = [each.daily("timetable") for each in days.values()]
    rows = [
        {"timetable": name, "buses": need(each).buses, "paid_hours": round(need(each).paid_hours, 1)}
        | {key: show(days[name].summary()["timetable"][key], 1) for key in ("on_time_timepoints_pct", "passengers")}
        | {"against_today": show(change_pct(own, scores[0]), 1), "against_rival": show(change_pct(own, scores[1]), 1)}
        | replayed(each, visits)
        for (name, each), own in zip(timetables.items(), scores, strict=True)
    ]
    print_table(f"retime took {seconds:.0f} s", pl.DataFrame(rows))


if __name__ == "__main__":
    main()
