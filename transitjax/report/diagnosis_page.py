"""The page of a diagnosis. Its first screen says in words where and why each line is unreliable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from transitjax.diagnosis.change import MEASURES
from transitjax.diagnosis.result import Diagnosis
from transitjax.diagnosis.why import TRIP_TOLERANCE, WAIT_TOLERANCE
from transitjax.diagnosis.words import CAUSE_NAMES
from transitjax.report import diagnosis_charts as charts
from transitjax.report.render import CHART_INCHES, chart, render

MAX_DRAWN_LINES = 12
_LINES_IN_FRONT = 4


def diagnosis_page(diagnosis: Diagnosis) -> str:
    names = dict(diagnosis.stops.select("stop", "name").drop_nulls().rows())
    findings = diagnosis.findings()
    return render(
        "diagnosis.html",
        diagnosis=diagnosis,
        findings=findings,
        in_front=_LINES_IN_FRONT,
        lines=diagnosis.lines.to_dicts(),
        details=[
            _details(diagnosis, finding.line, names) | {"finding": finding} for finding in findings[:MAX_DRAWN_LINES]
        ],
        causes=diagnosis.causes.rows_by_key("line", named=True),
        changes=diagnosis.changes.rows_by_key("line", named=True),
        map=_map(diagnosis),
        names=names,
        cause_names=CAUSE_NAMES,
        measures=MEASURES,
        tolerances=(WAIT_TOLERANCE, TRIP_TOLERANCE),
    )


def _details(diagnosis: Diagnosis, line: str, names: Mapping[str, str]) -> dict[str, Any]:
    links, bunching, segments = (
        table.filter(line=line) for table in (diagnosis.links, diagnosis.bunching, diagnosis.segments)
    )
    return {
        "has_timetable": links["late_p50_s"].count() > 0,
        "lateness": chart(charts.draw_lateness, links, names),
        "bunching": chart(charts.draw_bunching, bunching, links, names) if bunching.height else None,
        "hours": segments["hour"].unique().sort().to_list(),
        "segments": [
            {**own.row(0, named=True), "by_hour": own.rows_by_key("hour", named=True, unique=True)}
            for own in segments.partition_by("segment")
        ],
        "starts": diagnosis.starts.filter(line=line).to_dicts(),
    }


def _map(diagnosis: Diagnosis) -> dict[str, Any] | None:
    """Delay by load where passengers were counted, or else by bus. None if the stops have no coordinates."""
    by_load = diagnosis.links["passenger_hours_lost"].count() > 0
    measure, unit = (
        ("passenger_hours_lost", "Passenger-hours lost in these hours")
        if by_load
        else ("lost_s", "Seconds lost by a bus")
    )
    links = charts.mapped_links(diagnosis.links, diagnosis.stops, measure)
    if links.is_empty():
        return None
    ends = charts.in_km(links)
    tall = np.ptp(ends.imag) / max(np.ptp(ends.real), 0.1)
    image = chart(charts.draw_map, links, unit, inches_high=float(np.clip(CHART_INCHES * tall + 1.3, 2, 5)))
    return {"image": image, "unit": unit, "worst": links.filter(pl.col("delay") > 0).head(charts.NUMBERED).to_dicts()}
