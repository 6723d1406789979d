"""What figures and pages need to know of a comparison, beyond its summary."""

from collections import defaultdict

import polars as pl

from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line
from transitjax.study.compare.comparison import Comparison
from transitjax.study.statistics import Estimate, estimate

COMPONENTS = ("riding", "dwell", "holding", "waiting", "transfer", "denied")


def difference(result: Comparison, controller: str, measure: str) -> Estimate:
    """Against the baseline, paired by day."""
    return estimate(result.daily(controller, measure) - result.daily(result.baseline, measure))


def boardings_per_hour(scenario: Scenario) -> dict[str, float]:
    totals = dict.fromkeys((line.line for line in scenario.lines), 0.0)
    for flow in scenario.demand:
        for line in filter(None, (flow.line, flow.to_line)):
            totals[line] += flow.per_hour
    return totals


def busiest_lines(result: Comparison) -> list[Line]:
    """The lines that have a measured trip, most boardings first."""
    totals = boardings_per_hour(result.scenario)
    running = set(result.stops.filter(pl.col("load").is_not_null())["line"])
    return sorted((line for line in result.scenario.lines if line.line in running), key=lambda line: -totals[line.line])


def transfer_places(scenario: Scenario) -> list[tuple[str, int]]:
    """The line and stop number at which passengers board a second bus, busiest first."""
    totals: dict[tuple[str, int], float] = defaultdict(float)
    for flow in scenario.demand:
        if flow.to_line is not None and flow.to_origin is not None and flow.per_hour > 0:
            totals[flow.to_line, flow.to_origin] += flow.per_hour
    return sorted(totals, key=lambda place: -totals[place])


def of_line(table: pl.DataFrame, controller: str, line: Line) -> pl.DataFrame:
    return table.filter(pl.col("controller") == controller, pl.col("line") == line.line)


def stop_name(line: Line, sequence: int) -> str:
    stop = line.stops[sequence - 1]
    return stop.name or stop.stop
