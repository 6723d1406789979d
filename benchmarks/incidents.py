"""What `respond` wins back of a breakdown and a cancellation, and of a blockage, beside a rule of thumb.

    python -m benchmarks.incidents SCENARIO... [--days N] [-c SPEC]

docs/incidents.md says which scenarios. The incidents are placed by rule, on the line that carries the most passengers.
Its trip nearest to a sixth of the way through the window breaks down a third of the way along. The trip that another
vehicle then runs back, nearest to 20 minutes after the window's middle, is cancelled 20 minutes before it leaves. The
blockage shuts the middle link for 20 minutes, from a third of the way through the window, for every line that runs it.
The standby waits at the line's first stop.
"""

import argparse
import itertools
import time
import warnings
from typing import Any

import numpy as np
import polars as pl

import transitjax as tj
from transitjax.files.markdown import print_table
from transitjax.scenario.schema.incidents import nearest_trip
from transitjax.scenario.schema.timetable_checks import listed_blocks
from transitjax.study.respond.candidates import SPREADS, covers, spread
from transitjax.study.respond.edits import NOTHING, Response
from transitjax.study.respond.knowledge import Knowledge
from transitjax.study.respond.room import _Trial
from transitjax.study.respond.run import play
from transitjax.study.respond.stage import LANES
from transitjax.study.respond.streets import Streets
from transitjax.study.statistics import estimate, ratio_estimate, show

# Responses were designed on the default seed.
SEED = 28


def busiest(scenario: tj.Scenario) -> tj.Line:
    return max(
        scenario.lines, key=lambda line: sum(flow.per_hour for flow in scenario.demand if flow.line == line.line)
    )


def lost_buses(scenario: tj.Scenario) -> list[tj.Incident]:
    line, window = busiest(scenario), scenario.end - scenario.start
    broken = nearest_trip(scenario, line, scenario.start + window / 6)
    start = broken.departure + round((line.stops[-1].scheduled_s or 0) / 3)
    returns = [
        (scenario.lines[j], scenario.lines[j].trips[trip])
        for name, block in listed_blocks(scenario).items()
        for (i, _), (j, trip) in itertools.pairwise(block)
        if scenario.lines[i] is line and name != broken.block
    ]
    back, cancelled = min(returns, key=lambda each: abs(each[1].departure - (scenario.start + window / 2 + 1200)))
    return [
        tj.Incident(kind="breakdown", start=start, line=line.line, departure=broken.departure),
        tj.Incident(
            kind="cancellation", start=cancelled.departure - 1200, line=back.line, departure=cancelled.departure
        ),
    ]


def blockage(scenario: tj.Scenario) -> list[tj.Incident]:
    line, start = busiest(scenario), scenario.start + (scenario.end - scenario.start) / 3
    calls = Streets(scenario).alongside((scenario.lines.index(line), len(line.stops) // 2))
    return [
        tj.Incident(kind="blockage", start=start, end=start + 1200, line=scenario.lines[i].line, sequence=stop + 1)
        for i, stop in calls
    ]


def rule_of_thumb(room: tj.ControlRoom, known: Knowledge, incident: tj.Incident) -> Response:
    """Send the standby to the first gap that it can reach. Without one, even out the gaps on each side of each."""
    outlook = _Trial(room, known, 1).outlook()
    gaps = outlook.gaps(incident)
    sent = (
        each
        for number, stand in room._free_stands(known).items()
        for gap in gaps
        for each in covers(outlook, gap, number, stand)
    )
    return next(filter(None, sent), None) or spread(outlook, gaps, *SPREADS[0]) or NOTHING


def case(scenario: tj.Scenario, spec: str | None, standby: list[str], days: int) -> dict[str, Any]:
    room, seconds = tj.ControlRoom(scenario, spec, standby=standby, seed=SEED), []

    def ours(known: Knowledge, incident: tj.Incident) -> Response:
        began, best = time.perf_counter(), room._ranking(known, incident).best
        seconds.append(time.perf_counter() - began)
        return best

    def scores(**how: Any) -> np.ndarray:
        batches = room._with_room(
            lambda: [play(room, seed=SEED, first=first, **how) for first in range(0, days, LANES)]
        )
        return np.concatenate([each.ending.score for each in batches])

    ordinary, untouched = scores(ordinary=True), scores()
    ways = {"respond": ours, "rule of thumb": lambda known, incident: rule_of_thumb(room, known, incident)}
    saved = {name: untouched - scores(choose=choose) for name, choose in ways.items()}
    return {
        "cost_pct": show(estimate(100 * (untouched - ordinary) / ordinary.mean()), 1),
        **{name: show(ratio_estimate(100 * each, untouched - ordinary), 0) for name, each in saved.items()},
        "lead": show(ratio_estimate(100 * (saved["respond"] - saved["rule of thumb"]), untouched - ordinary), 0),
        "ranking_s": f"{np.median(seconds):.2f}, at most {max(seconds):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="+")
    parser.add_argument("--days", type=int, default=64)
    parser.add_argument("--controller", "-c")
    options = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore")
    for name in options.scenario:
        scenario = tj.load_scenario(name)
        lost, standby = lost_buses(scenario), [f"{busiest(scenario).line}:1"]
        cases = {
            "lost buses": (lost, standby),
            "without a standby": (lost, []),
            "blockage": (blockage(scenario), standby),
        }
        rows = [
            {"case": label, **case(scenario.replace(incidents=incidents), options.controller, stands, options.days)}
            for label, (incidents, stands) in cases.items()
        ]
        print_table(f"{scenario.name}: per cent won back", pl.DataFrame(rows))


if __name__ == "__main__":
    main()
