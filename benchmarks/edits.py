"""How many everyday edits to a study need a new compiled program. Nothing is compiled to find out.

python -m benchmarks.edits [SCENARIO]...
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import polars as pl

import transitjax as tj
from transitjax.execution import batch
from transitjax.files.markdown import print_table
from transitjax.simulator.setting import Setting

EXAMPLES = ("crowded", "long-quiet", "pulse", "metronit")
DAYS = 32


def program(scenario: tj.Scenario, spec: str = "even-headway", days: int = DAYS) -> Any:
    """All that its compiled program depends on."""
    with mock.patch.object(batch, "compiling") as compiling:
        batch.Batch(Setting.of(scenario), tj.load_controller(spec), replications=days, seed=0)
    leaves, structure = jax.tree.flatten(compiling.call_args.args[1])
    return structure, list(map(jax.typeof, leaves)), compiling.call_args.kwargs


def _with_a_stop(scenario: tj.Scenario, line: tj.Line) -> tj.Scenario:
    """Halfway along its last link."""
    *others, before, last = line.stops
    half = {name: getattr(before, name) / 2 for name in ("distance_m", "run_mean_s", "run_sd_s")}
    at, new = len(others), tj.Stop(stop="new", scheduled_s=before.scheduled_s, **half)
    trips = [trip.replace(scheduled_s=trip.scheduled_s[: at + 1] + trip.scheduled_s[at:]) for trip in line.trips]
    longer = line.replace(stops=[*others, before.replace(**half), new, last], trips=trips)
    flow = tj.Demand(line=line.line, origin=1, destination=len(longer.stops), per_hour=5)
    lines = [longer if each is line else each for each in scenario.lines]
    return scenario.replace(lines=lines, demand=[*scenario.demand, flow])


def _with_a_line(scenario: tj.Scenario, line: tj.Line) -> tj.Scenario:
    """A copy on a road of its own."""
    stops = [stop.replace(stop=f"new {stop.stop}", station=None) for stop in line.stops]
    trips = [trip.replace(trip=None, block=None, deadhead_s=0) for trip in line.trips]
    flows = [flow.replace(line="new") for flow in scenario.demand if flow.line == line.line and not flow.to_line]
    lines = [*scenario.lines, line.replace(line="new", stops=stops, trips=trips)]
    return scenario.replace(lines=lines, demand=[*scenario.demand, *flows])


def edits(scenario: tj.Scenario) -> Iterator[tuple[str, tj.Scenario, int]]:
    """Three of each kind. A report is no edit: every program keeps what one needs."""
    by_length = sorted(scenario.lines, key=lambda line: len(line.stops))
    for line in (by_length[0], by_length[len(by_length) // 2], by_length[-1]):
        yield "a stop", _with_a_stop(scenario, line), DAYS
        yield "a line", _with_a_line(scenario, line), DAYS
    for start, end in ((1800, 1800), (0, 3600), (0, -1800)):
        yield "the window", scenario.replace(start=scenario.start + start, end=scenario.end + end), DAYS
    for days in (8, 64, 200):
        yield "the days", scenario, days


def count(name: str) -> pl.DataFrame:
    scenario = tj.load_scenario(name)
    before = {spec: program(scenario, spec) for spec in ("even-headway", "mpc")}
    rows = [
        (scenario.name, kind, program(edited, spec, days) == before[spec])
        for kind, edited, days in edits(scenario)
        for spec in before
    ]
    return pl.DataFrame(rows, ["scenario", "edit", "reused"], orient="row")


def main() -> None:
    tj.configure(cores=2)
    warnings.simplefilter("ignore")
    found = pl.concat(map(count, sys.argv[1:] or EXAMPLES))
    table = found.pivot("edit", index="scenario", aggregate_function="sum")
    print_table("edits that compile nothing, of six: three under a rule and under mpc", table)
    print(f"{found['reused'].sum()} of {found.height} in all")


if __name__ == "__main__":
    main()
