"""Replay five hours of WMATA positions, and score the advice against the positions that followed.

    python -m benchmarks.live_wmata FOLDER [--keep DIR]

FOLDER holds `gtfs.zip` and `vehicle-positions.csv`, which are not distributed with transitjax. The forecast's method
was settled on the first two hours, so every figure is of the three that follow. The recorded drivers follow no
advice.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks import live_replay
from benchmarks.live_truth import NEAR_M, Truth, read_truth
from transitjax.live import DEFAULT_CONTROLLER
from transitjax.live.advice.adviser import Adviser
from transitjax.live.feed.message import read_message
from transitjax.live.tracking.recording import Recorder

SETTLING_S, DELAY_S, MOVING_MS = 2 * 3600, 30, 5
HORIZONS = {1: (30, 90), 5: (240, 360), 15: (780, 1020)}
"""Minutes ahead, and the seconds that count as that."""
_VISIT = ["vehicle", "trip", "stop"]


def order_figures(rows: pl.DataFrame, truth: Truth, scored: pl.Expr, hours: float) -> dict[str, str]:
    rows = rows.with_columns(stop=pl.col("sequence") - 1).join(truth.visits, on=_VISIT, how="left").sort("time")
    hold, leave = pl.col("hold_s"), pl.col("depart_at").cast(pl.Float64)
    held = rows.filter((hold > 0).cum_max().over(_VISIT))
    # A hold that counts down at the stop has not changed.
    moves = (
        (hold.diff().abs() > 5) & (leave.diff().abs().fill_null(np.inf) > 5) & ~(pl.col("at_stop") & (hold.diff() < 0))
    )
    holds = held.group_by(_VISIT).agg(
        pl.first("time", "left", "timepoint"), shortest=hold.filter(hold > 0).min(), changes=moves.sum(), shown=pl.len()
    )
    holds = holds.filter(scored)
    on_road = holds.filter(pl.col("stop") > 0)
    speeds = truth.reports.select("vehicle", "reported", "speed")
    standing = rows.filter(scored, "at_stop", pl.col("stop") > 0).join(speeds, on=["vehicle", "reported"])
    waiting = rows.filter(scored, pl.col("stop") == 0, pl.col("due") - pl.col("time") > 300)
    told = leave.fill_null(pl.col("time") + hold)
    too_late, too_early = holds["time"] + DELAY_S > holds["left"], waiting.select(told < pl.col("due") - 120)[:, 0]
    moving = standing["speed"] > MOVING_MS
    return {
        "holds that first appear after the bus has left": f"{too_late.mean():.1%}",
        "at a terminal, told to leave over 2 min early": f"{too_early.mean():.1%}",
        "holds an hour": f"{holds.height / hours:.0f}",
        "  of those on the road, at no timepoint": f"{1 - on_road['timepoint'].mean():.0%}",
        "  the shortest, s": f"{holds['shortest'].min():.1f}",
        "  messages that change a hold once shown": f"{holds['changes'].sum() / (holds['shown'] - 1).sum():.1%}",
        "mid-route rows at a stop that are moving": f"{moving.mean():.1%} of {len(moving)}",
    }


def forecast_figures(forecasts: dict[str, pl.DataFrame], truth: Truth, scored: pl.Expr) -> list[list[str]]:
    """Mean absolute errors, on the reports and stops that every method has."""
    cases = truth.reports.join(truth.visits, on=["vehicle", "trip"]).with_columns(time="reported")
    ahead = pl.col("stop_metres") - NEAR_M - pl.col("metres")
    cases = cases.filter(scored, ahead > 0, pl.col("arrived") > pl.col("time"))
    for name, table in forecasts.items():
        cases = cases.join(table.rename({"forecast": name}), on=["vehicle", "reported", "stop"])
    by_timetable = pl.col("time") + pl.col("due") - pl.col("due_here")
    methods = [*map(pl.col, forecasts), pl.col("time") + ahead / 5, by_timetable]
    groups = {"the next stop": pl.col("stop") == pl.col("stop").min().over("vehicle", "reported")}
    for how, time in (("by the timetable", by_timetable), ("in the event", pl.col("arrived"))):
        groups |= {f"{n} min ahead {how}": (time - pl.col("time")).is_between(*span) for n, span in HORIZONS.items()}
    errors = [(method - pl.col("arrived")).abs().mean().alias(str(i)) for i, method in enumerate(methods)]
    return [
        [name, *(f"{error:.1f}" for error in cases.filter(chosen).select(errors).row(0))]
        for name, chosen in groups.items()
    ]


def trip_times(folder: Path, out: Path) -> list[list[str]]:
    """Record the replay's visits and calibrate on them. Then, by line, mean minutes from the first stop to the last."""
    adviser = Adviser(tj.import_gtfs(folder / "gtfs.zip", **live_replay.IMPORTED), tj.load_controller("none"))
    recorder = Recorder(out, adviser.scenario)
    for data in live_replay.messages(folder):
        adviser.take(read_message(data, "the recording"))
        recorder.write(adviser.tracker.visits)
    # Trips that start later do not end within the recording.
    scenario = tj.calibrate([out], window="11:00-14:45").scenario
    visits = pl.read_csv(out / "stop_visits.csv", infer_schema=False)
    clock = pl.col("actual_arrival_time").str.slice(11, 8).str.to_time().cast(pl.Int64) / 1e9
    recorded = visits.group_by("trip_id_performed").agg(
        first=pl.first("stop_id"),
        last=pl.last("stop_id"),
        start=clock.first(),
        minutes=(clock.last() - clock.first()) / 60,
    )
    recorded = recorded.filter(pl.col("start").is_between(scenario.start, scenario.end))
    # Where drivers were seen to wait for their time, calibrate has made that a timepoint and not running time.
    days = tj.compare(scenario, ["timetable"], replications=16, trajectories=16).trajectories.filter("measured")
    span = (pl.max("arrival_s") - pl.min("arrival_s")) / 60
    simulated = days.group_by("replication", "line", "planned_start_s").agg(minutes=span)
    rows = [["trip times, min", "trips recorded", "recorded", "simulated", "difference"]]
    for line in scenario.lines:
        real = recorded.filter(first=line.stops[0].stop, last=line.stops[-1].stop)["minutes"].to_numpy()
        own = simulated.filter(line=line.line)["minutes"].to_numpy().mean()
        rows.append([line.line, str(len(real)), f"{real.mean():.1f}", f"{own:.1f}", f"{own / real.mean() - 1:+.1%}"])
    return rows


def show(rows: list[list[str]]) -> None:
    width = max(len(row[0]) for row in rows)
    print("\n".join(row[0].ljust(width) + "".join(f"{cell:>18}" for cell in row[1:]) for row in rows), end="\n\n")


def run(options: argparse.Namespace, keep: Path) -> None:
    if not (keep / "forecasts.parquet").exists():
        live_replay.replay(options.folder, options.controller, keep)
    truth = read_truth(options.folder, live_replay.IMPORTED["date"], "America/New_York")
    first, last = truth.reports["reported"].min(), truth.reports["reported"].max()
    span = (first, first + SETTLING_S) if options.settling else (first + SETTLING_S, last)
    scored, hours = pl.col("time").is_between(*span), (span[1] - span[0]) / 3600
    orders = order_figures(pl.read_parquet(keep / "advice.parquet"), truth, scored, hours)
    show([[options.controller, ""], *map(list, orders.items())])
    forecasts = {"ours": pl.read_parquet(keep / "forecasts.parquet")}
    header = ["mean error of arrivals, s", *forecasts, "distance / 5 m/s", "timetable + delay"]
    show([header, *forecast_figures(forecasts, truth, scored)])
    if not options.settling:
        with tempfile.TemporaryDirectory() as recording:
            show(trip_times(options.folder, Path(recording)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--controller", "-c", default=DEFAULT_CONTROLLER)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for the replay; one that is there is not repeated")
    parser.add_argument("--settling", action="store_true", help="score the first two hours instead")
    options = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        run(options, options.keep or Path(scratch))


if __name__ == "__main__":
    main()
