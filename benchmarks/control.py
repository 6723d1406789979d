"""`mpc-terminal`, with its defaults, beside today's practice and every rule at its best, all under the same limits.

    python -m benchmarks.control FOLDER [--only NAME]...

FOLDER holds scenarios/, data/stop-visits/chicago and data/gtfs; docs/control-results.md says where they come from.
Rules are tuned on one seed and everything is scored on another. Tuned rules are kept in results/tuned, and are used
again if they are there.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.one_of import OneOf
from benchmarks.rivals import tuned_rules
from transitjax.files.markdown import print_table
from transitjax.study.statistics import change_pct, ratio_estimate, show

SEED, DAYS, FEED_DAYS, WINDOW = 2, 128, 32, "07:00-09:00"
TUNED = Path(__file__).parents[1] / "results" / "tuned"
EXAMPLES = ("crowded", "long-quiet", "pulse", "metronit")
NETWORKS = ("shared-trunk", "short-layover", "quarter-hourly", "chicago", *EXAMPLES)
# Feed: the date, and the routes.
FEEDS = {
    "samtrans.zip": ("2017-11-28", "133,140"),
    "annarbor.zip": ("2022-01-18", "BB,NW,NX"),
    "bullrunner.zip": ("2016-03-01", "all"),
    "cdmx.zip": ("2018-06-05", "ROUTE_18226"),
    "fortaleza.zip": ("2019-06-18", "all"),
    "saopaulo.zip": ("2019-05-14", "2722-10,2765-10"),
    "trondheim": ("2019-01-02", "0600"),
    "yavne.zip": ("2019-03-07", "all"),
}
# Where Rodriguez's simulation of route 20 holds inbound buses.
INBOUND_CONTROL = {"386", "409", "423", "16049", "3954"}


def network(folder: Path, name: str) -> tj.Scenario:
    if name in FEEDS:
        date, routes = FEEDS[name]
        chosen = routes if routes == "all" else routes.split(",")
        return tj.import_gtfs(folder / "data" / "gtfs" / name, date=date, window=WINDOW, routes=chosen)
    if name == "chicago":
        return tj.calibrate(
            folder / "data" / "stop-visits" / "chicago", window=WINDOW, faster_kmh=2, hold_everywhere=True
        ).scenario
    return tj.load_scenario(name if name in EXAMPLES else folder / "scenarios" / name)


def by_day(result: tj.Comparison, key: str = "weighted_s") -> dict[str, np.ndarray]:
    return {
        name: rows[key].to_numpy() for (name,), rows in result.replications.group_by("controller", maintain_order=True)
    }


def against_rivals(name: str, scenario: tj.Scenario) -> None:
    controllers: dict[str, tj.Controller | str] = {
        "timetable": OneOf("timetable"),
        "timetable, at top speed": OneOf("timetable:fastest=true"),
        **{f"{rule}, tuned": tuned for rule, tuned in tuned_rules(scenario, TUNED / name).items()},
        "mpc": "mpc",
        "mpc-terminal": "mpc-terminal",
    }
    result = tj.compare(scenario, controllers, replications=DAYS, seed=SEED)
    days, summary = by_day(result), result.summary()
    rows = [
        {
            "controller": key,
            "change, %": show(summary[key]["change_pct"], 2),
            "points behind": show(ratio_estimate(100 * (days[key] - days["mpc-terminal"]), days["timetable"]), 2),
            **{figure: show(summary[key][figure], 1) for figure in ("on_time_pct", "holds_per_trip")},
        }
        for key in controllers
    ]
    print_table(name, pl.DataFrame(rows))


def on_the_street(chicago: tj.Scenario, slower_kmh: float) -> tj.Scenario:
    """Holds at terminals and five stops each way, of up to 0.4 headways. Outbound, the stops are evenly spaced."""
    outbound = max((line for line in chicago.lines if line.stops[-1].stop == "386"), key=lambda line: len(line.stops))
    evenly = {outbound.stops[round(len(outbound.stops) * k / 6)].stop for k in range(1, 6)}
    lines = [
        line.replace(stops=[stop.replace(control=i == 0 or stop.stop in chosen) for i, stop in enumerate(line.stops)])
        for line in chicago.lines
        for chosen in [INBOUND_CONTROL if line.stops[0].stop == "386" else evenly]
    ]
    limits = {"max_hold_share": 0.4, "faster_kmh": 0, "slower_kmh": slower_kmh, "compliance": 0.7, "latency_s": 30}
    return chicago.replace(lines=lines, control=chicago.control.replace(**limits))


def street(chicago: tj.Scenario) -> None:
    even = OneOf("even-headway:capped=true,timepoints=true,slow=true")
    for title, slower_kmh in (("holds alone", 0), ("holds and slowing down", chicago.control.slower_kmh)):
        scenario = on_the_street(chicago, slower_kmh)
        controllers = {"timetable": OneOf("timetable"), "even-headway": even, "mpc-terminal": "mpc-terminal"}
        _street_table(f"Chicago, {title}", scenario, controllers)
    inbound = [line for line in chicago.lines if line.stops[0].stop == "386"][:1]
    alone = on_the_street(chicago, 0)
    alone = alone.replace(
        lines=[
            line.replace(trips=[trip.replace(block=None) for trip in line.trips], absent_share=0)
            for line in alone.lines
            if line.line == inbound[0].line
        ],
        demand=[flow for flow in alone.demand if flow.line == inbound[0].line],
        factors=[period for period in alone.factors if period.line == inbound[0].line],
        control=alone.control.replace(compliance=1, latency_s=0),
        start="07:28",
        end="08:15",
    )
    _street_table(
        "Chicago inbound alone, as Rodriguez has it", alone, {"timetable": OneOf("timetable"), "even-headway": even}
    )


def _street_table(title: str, scenario: tj.Scenario, controllers: dict) -> None:
    result, rows = tj.compare(scenario, controllers, replications=2 * DAYS, seed=SEED), []
    excess, inbound = by_day(result, "excess_wait_s"), result.stops.filter(line=scenario.lines[0].line)
    for name, figures in result.summary().items():
        keys = ("change_pct", "waiting_s", "excess_wait_s", "holds_per_trip", "start_delay_s", "vehicle_hours")
        rows.append(
            {"controller": name, **{key: show(figures[key], 1) for key in keys}}
            | {"excess wait, %": show(change_pct(excess[name], excess["timetable"]), 1)}
            | {"inbound headway CV": inbound.filter(controller=name)["headway_cv"].mean()}
        )
    print_table(title, pl.DataFrame(rows))


def feed(folder: Path, name: str) -> None:
    scenario = network(folder, name)
    days = DAYS if name == "samtrans.zip" else FEED_DAYS
    result = tj.compare(scenario, ["timetable", "mpc-terminal"], replications=days, seed=SEED, trajectories=days)
    assert result.trajectories is not None
    held = result.trajectories.group_by("controller", "replication", "line", "trip").agg(pl.col("hold_s").sum())
    rows = [
        {
            "controller": key,
            **{figure: show(figures[figure], 2) for figure in ("change_pct", "on_time_pct", "holds_per_trip")},
        }
        | {"most held, s": held.filter(controller=key)["hold_s"].max(), "budget": scenario.control.max_trip_hold_s}
        for key, figures in result.summary().items()
    ]
    print_table(f"{name}, routes {FEEDS[name][1]}", pl.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", action="append", choices=[*NETWORKS, "street", *FEEDS])
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    tj.configure(cores=options.cores)
    warnings.simplefilter("ignore", UserWarning)
    for name in options.only or [*NETWORKS, "street", *FEEDS]:
        if name in FEEDS:
            feed(options.folder, name)
        elif name == "street":
            street(network(options.folder, "chicago"))
        else:
            against_rivals(name, network(options.folder, name))


if __name__ == "__main__":
    main()
