"""The report: one offline page about a comparison or a sweep."""

from pathlib import Path
from typing import Any

from transitjax.files.output import new_file
from transitjax.report import line_charts
from transitjax.report.facts import (
    COMPONENTS,
    boardings_per_hour,
    buses_on_the_road,
    busiest_lines,
    difference,
    stop_name,
    transfer_places,
    trip_times,
)
from transitjax.report.figures import OF_LINE, OF_NETWORK, check_result, height
from transitjax.report.finding import called, clear, find
from transitjax.report.render import chart, glossary, render
from transitjax.report.sweep_page import sweep_page
from transitjax.scenario.parts import Line
from transitjax.study.comparison import Comparison
from transitjax.study.sweep_result import SweepResult

# Charts are what a page's size and time go on, so only the busiest lines get them. Tables list every line.
MAX_LINE_CHARTS = 64
MAX_LINES_DRAWN = 8

_TILES = {
    "weighted_s": "Weighted time per passenger",
    "waiting_s": "Wait for the first bus",
    "headway_sd_s": "Spread of headways (sd)",
    "trip_s": "Trip time of a bus",
}
# Measure: its label, and its decimals.
_SERVICE = {
    "passengers": ("Passengers", 0),
    "trip_s": ("Trip time (s)", 0),
    "headway_sd_s": ("Headway sd (s)", 1),
    "on_time_pct": ("On time (%)", 1),
    "early_pct": ("Early (%)", 1),
    "late_pct": ("Late (%)", 1),
    "denied_passengers": ("Passengers left behind", 0),
    "wait_per_denied_s": ("Their extra wait (s)", 0),
}


def write_report(result: Comparison | SweepResult, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a result as one HTML page. Time-space diagrams need `compare(..., trajectories=1)`."""
    check_result(result)
    with new_file(Path(path), overwrite=overwrite) as draft:
        page = sweep_page(result) if isinstance(result, SweepResult) else _comparison_page(result)
        draft.write_text(page, encoding="utf-8", errors="replace")


def _comparison_page(result: Comparison) -> str:
    controllers, finding, lines = list(result.runs), find(result), busiest_lines(result)
    kinds = ["change", "components", "trips"] if len(controllers) > 1 else []
    kinds += ["transfers", "transfer-stops"] if transfer_places(result.scenario) else []
    drawn = min(MAX_LINES_DRAWN, max(1, MAX_LINE_CHARTS // (len(OF_LINE) + len(controllers))))
    tiles = {key: difference(result, finding.challenger, key) for key in _TILES} if finding.challenger else {}
    return render(
        "comparison.html",
        result=result,
        scenario=result.scenario,
        controllers=controllers,
        days=result.replications.height // len(controllers),
        summary=result.summary(),
        finding=finding,
        tiles=[(key, _TILES[key], value, clear(value)) for key, value in tiles.items()],
        components=COMPONENTS,
        service=_SERVICE,
        charts={kind: chart(OF_NETWORK[kind], result, inches_high=height(result, kind)) for kind in kinds},
        sections=[_line_section(result, line) for line in lines[:drawn]],
        lines=lines,
        boardings=boardings_per_hour(result.scenario),
        trip_times=trip_times(result),
        buses=buses_on_the_road(result),
        bunched=line_charts.BUNCHED,
        glossary=glossary(controllers),
        called=called,
    )


def _line_section(result: Comparison, line: Line) -> dict[str, Any]:
    diagrams = [] if result.trajectories is None else list(result.runs)
    return {
        "line": line,
        "ends": (stop_name(line, 1), stop_name(line, len(line.stops))),
        "diagrams": {name: chart(line_charts.time_space, result, line, name, 0, fit=False) for name in diagrams},
        "charts": {kind: chart(draw, result, line, inches_high=2.4, fit=False) for kind, draw in OF_LINE.items()},
    }
