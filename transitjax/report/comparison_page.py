"""The page about a comparison."""

from typing import Any

import polars as pl

from transitjax.report import line_charts, stretches, wait_map, words
from transitjax.report.effects import effects, hours_saved
from transitjax.report.facts import COMPONENTS, boardings_per_hour, stop_name, transfer_places
from transitjax.report.figures import OF_LINE, OF_NETWORK, height
from transitjax.report.finding import Naming, against_today, find, naming, speeds_up, starts_early
from transitjax.report.line_table import by_line, columns_of
from transitjax.report.render import CHART_INCHES, chart, render
from transitjax.report.trust import recorded, trust
from transitjax.scenario.schema.parts import Line
from transitjax.simulator.totals import BIG_GAP, BUNCHED
from transitjax.study.compare.comparison import FEW_DAYS_NOTE, Comparison
from transitjax.study.compare.summary import MEASURES
from transitjax.study.compare.what_if import lowered, outcomes

# Charts are what a page's size and time go on, so only the lines that matter most get them. The table lists every line.
MAX_LINE_CHARTS = 48
MAX_LINES_DRAWN = 6
MAX_STRETCHES = 3
_HOLDS_LISTED = 6

_PROFILES = ("headway", "load", "speed")
_GROUPS = {
    "Evenness, each line by itself": ("excess_wait_s", "bunched_pct", "big_gap_pct", "headway_sd_s"),
    "Over all lines, at shared stops": ("shared_excess_wait_s", "shared_bunched_pct", "shared_big_gap_pct"),
    "Punctuality": ("on_time_pct", "on_time_timepoints_pct", "early_pct", "late_pct", "start_delay_s"),
    "Drivers and vehicles": (
        *("holds_per_trip", "hold_s_per_trip", "layover_s", "short_layover_pct", "trip_s", "vehicle_hours"),
    ),
    "Crowding": ("passengers", "denied_passengers", "wait_per_denied_s", "stranded_passengers"),
}


def comparison_page(
    result: Comparison, template: str = "comparison.html", called: Naming | None = None, **context: Any
) -> str:
    """`context` adds to what the template is given, or replaces it."""
    controllers, summary, finding = list(result.runs), result.summary(), find(result, called)
    shown, limits = finding.challenger or result.baseline, result.scenario.control
    lines, by_id = by_line(result, shown), {line.line: line for line in result.scenario.lines}
    kinds = ["change", "components"] if controllers[1:] else []
    kinds += ["transfers", "transfer-stops"] if transfer_places(result.scenario) else []
    known = {key for figures in summary.values() for key, value in figures.items() if value.mean is not None}
    cases = outcomes(result, shown)
    usual = {
        "result": result,
        "scenario": result.scenario,
        "controllers": controllers,
        "descriptions": {each: words.described(words.kind(result, each)) for each in controllers},
        "days": result.days,
        "summary": summary,
        "few_days": result.few_days(),
        "few_days_note": FEW_DAYS_NOTE,
        "called": called or naming(result),
        "finding": finding,
        "shown": shown,
        "not_today": against_today(result, finding.challenger),
        "effects": effects(result, shown),
        "hours_saved": hours_saved(result, shown),
        "what_ifs": cases,
        "already": {case for case in cases if lowered(limits, case) == limits},
        "speeds_up": speeds_up(result, shown),
        "starts_early": starts_early(result, shown),
        "trust": trust(result),
        "recorded": recorded(result.scenario.provenance),
        "components": COMPONENTS,
        "groups": {title: {key: MEASURES[key] for key in keys if key in known} for title, keys in _GROUPS.items()},
        "charts": {kind: chart(OF_NETWORK[kind], result, inches_high=height(result, kind)) for kind in kinds},
        "map": _map(result, finding.challenger),
        "lines": lines.to_dicts(),
        "columns": columns_of(lines),
        "by_id": by_id,
        "sections": [_line_section(result, by_id[line], shown) for line in _drawn(result, lines)],
        "stretches": _stretches(result, shown),
        "line_colours": stretches.LINE_COLOURS,
        "bunched": BUNCHED,
        "big_gap": BIG_GAP,
    }
    return render(template, **usual | context)


def _drawn(result: Comparison, lines: pl.DataFrame) -> list[str]:
    """Those whose passengers gain or lose most, or else the busiest."""
    count = min(MAX_LINES_DRAWN, max(1, MAX_LINE_CHARTS // (len(_PROFILES) + len(result.runs))))
    boardings = boardings_per_hour(result.scenario)
    stakes = {line: (abs(saved or 0), boardings[line]) for line, saved in lines.select("line", "saved").iter_rows()}
    return sorted(stakes, key=stakes.__getitem__, reverse=True)[:count]


def _map(result: Comparison, challenger: str | None) -> dict[str, Any] | None:
    if challenger is None or (places := wait_map.by_place(result, challenger)).is_empty():
        return None
    image = None
    if not wait_map.located(places).is_empty():
        image = chart(wait_map.draw, result, challenger, inches_high=CHART_INCHES * wait_map.shape(places))
    falls, rises = places.filter(pl.col("hours") > 0), places.filter(pl.col("hours") < 0).reverse()
    return {
        "image": image,
        "is_sized": wait_map.is_sized(places),
        "falls": falls.head(wait_map.NUMBERED).to_dicts(),
        "rises": rises.head(3).to_dicts(),
    }


def _stretches(result: Comparison, shown: str) -> list[dict[str, Any]]:
    pair = list(dict.fromkeys((result.baseline, shown)))
    return [
        {"stretch": each, "diagrams": {name: chart(stretches.diagram, result, each, name) for name in pair}}
        for each in (() if result.trajectories is None else stretches.busiest_stretches(result, MAX_STRETCHES))
    ]


def _line_section(result: Comparison, line: Line, shown: str) -> dict[str, Any]:
    diagrams = [] if result.trajectories is None else list(result.runs)
    stops = result.stops.filter(line=line.line)
    holds = stops.filter(pl.col("controller") == shown, pl.col("hold_s") >= 0.5).top_k(_HOLDS_LISTED, by="hold_s")
    moves = (stops["speed_change_kmh"].abs() > 0.01).any()
    return {
        "line": line,
        "ends": (stop_name(line, 1), stop_name(line, len(line.stops))),
        "diagrams": {name: chart(line_charts.time_space, result, line, name, 0) for name in diagrams},
        "charts": {
            kind: chart(OF_LINE[kind], result, line, inches_high=2.4, fit=False)
            for kind in _PROFILES
            if moves or kind != "speed"
        },
        "holds": [row | {"name": stop_name(line, row["sequence"])} for row in holds.sort("sequence").to_dicts()],
    }
