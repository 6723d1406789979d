"""How sure and how quick an appraisal is, and whether a gradient places bus lanes better than rules of thumb do.

    python -m benchmarks.appraise SCENARIO [--lane-km KM]... [--only eight|lanes]

docs/appraise.md says which scenarios. Lanes are chosen on some days, and scored on others.
"""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.commands import command
from transitjax.files.markdown import print_table
from transitjax.scenario.arrays.build import Builder
from transitjax.study.appraise import lanes
from transitjax.study.appraise.options import Choices, Lane, as_toml
from transitjax.study.appraise.priority import length_km
from transitjax.study.appraise.propose import proposed
from transitjax.study.kinds import todays_practice
from transitjax.study.statistics import Estimate, change_pct, show

_CLOSED, _DAYS_FOR_LANES = 25, 1024
# A link's delay is its time beyond what the speed of this percentile of links would take.
_FREE_FLOW = 90


def eight_options(folder: Path) -> None:
    """The proposed ones, with 25 closed stops, and one more under a rule. The cache is cold."""
    options = [each.replace(close_stops=each.close_stops[:_CLOSED]) for each in proposed(tj.load_scenario(folder))]
    options.append(tj.Option(name="Even headways", controller="even-headway:capped=true"))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "options.toml").write_text(as_toml(Choices(tuple(options))))
        ran = command("appraise", folder.absolute(), Path(scratch, "options.toml"), "--out", f"{scratch}/out", "--json")
    rows = [
        {"option": name, "change_pct": show(Estimate(**own["change_pct"]), 2)}
        | {key: own[key]["mean"] for key in ("buses", "paid_hours")}
        for name, own in json.loads(ran.output)["options"].items()
    ]
    print_table(f"{len(options)} options in {ran.wall_s:.0f} s", pl.DataFrame(rows))


def rules_of_thumb(scenario: tj.Scenario) -> dict[str, dict[lanes.Street, float]]:
    """Each gives a link a score, and the lane goes where that is highest for its length."""
    builder = Builder(scenario)
    network = builder.network(disrupted=False)
    stops, seconds = network.stops.all, lanes.link_times(builder, network.shape)
    trips = np.array([[np.sum((own >= 0) & (own < scenario.end - scenario.start))] for own in builder.starts])
    speed = np.percentile((stops.distance / np.maximum(seconds, 1e-9))[seconds > 0], _FREE_FLOW)
    delay = np.maximum(seconds - stops.distance / speed, 0) * trips
    load = stops.usual_load + (stops.rate + stops.transfer_rate) * stops.headway
    scores = {"delay": delay, "load": load * trips * stops.distance, "delay times load": delay * load}
    return {name: lanes.by_street(scenario, values) for name, values in scores.items()}


def lanes_compared(scenario: tj.Scenario, km: float) -> pl.DataFrame:
    """All run on today's blocks. Otherwise a choice that happens to save a bus would seem to gain less."""
    lane, spec = Lane(km=km), todays_practice(scenario)
    chosen = {"gradient": lanes.placed(scenario, tj.load_controller(spec), lane, seed=0)}
    chosen |= {name: lanes.best_stretches(scenario, scores, lane) for name, scores in rules_of_thumb(scenario).items()}
    changed = {"today": scenario} | {name: lanes.on_todays_buses(scenario, each) for name, each in chosen.items()}
    days = {name: tj.compare(each, [spec], replications=_DAYS_FOR_LANES).daily(spec) for name, each in changed.items()}
    return pl.DataFrame(
        {"chosen_by": name, "km": length_km(scenario, stretches)}
        | {"change_pct": show(change_pct(days[name], days["today"]), 2)}
        | {"against_gradient_pct": show(change_pct(days[name], days["gradient"]), 2)}
        for name, stretches in chosen.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", type=Path)
    parser.add_argument("--lane-km", type=float, action="append")
    parser.add_argument("--only", choices=("eight", "lanes"))
    given = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore")
    if given.only != "lanes":
        eight_options(given.scenario)
    for km in (given.lane_km or [2, 5]) if given.only != "eight" else ():
        print_table(f"{km:g} km of lane", lanes_compared(tj.load_scenario(given.scenario), km))


if __name__ == "__main__":
    main()
