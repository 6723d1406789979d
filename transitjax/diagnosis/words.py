"""A diagnosis in sentences that a planner can repeat."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from transitjax.diagnosis.change import MEASURES
from transitjax.diagnosis.why import is_rough

CAUSE_NAMES = {
    "dispatch": "uneven dispatching",
    "absences": "absent buses",
    "running": "uneven running times",
    "boarding": "boarding",
}
# Smaller differences are within what a timetable in whole minutes can say.
_NOTABLE_TRIP_S, _NOTABLE_START_S, _NOTABLE_LINK_S, _NOTABLE_WAIT_S = 60, 20, 5, 5

Row = Mapping[str, Any]


class Finding(NamedTuple):
    line: str
    ends: str
    where: str
    why: str
    change: str
    """Empty unless two ranges of dates were compared."""


def findings(
    lines: pl.DataFrame, causes: pl.DataFrame, changes: pl.DataFrame, names: Mapping[str, str]
) -> list[Finding]:
    found = []
    for row in lines.iter_rows(named=True):
        row |= {key: names.get(stop, stop) for key, stop in row.items() if key.endswith("_stop")}
        found.append(
            Finding(
                line=row["line"],
                ends=f"{row['first_stop']} to {row['last_stop']}",
                where=" ".join(filter(None, [_trip_time(row), _starts(row), _losses(row)])),
                why=" ".join(filter(None, [_waits(row), _causes(row, causes.filter(line=row["line"]).to_dicts())])),
                change=_changes(changes.filter(line=row["line"]).to_dicts()) if changes.height else "",
            )
        )
    return found


def duration(seconds: float) -> str:
    return f"{seconds:z.0f} s" if abs(seconds) < 100 else f"{seconds / 60:.1f} min"


def _trip_time(row: Row) -> str:
    taken, allowed = row["trip_s"], row["scheduled_trip_s"]
    if taken is None:
        return "No trip was timed from end to end."
    if allowed is None:
        return f"A trip takes {taken / 60:.1f} min; the records have no timetable to set that against."
    if abs(taken - allowed) < _NOTABLE_TRIP_S:
        return f"A trip takes {taken / 60:.1f} min, about what the timetable allows."
    return f"A trip takes {taken / 60:.1f} min, where the timetable allows {allowed / 60:.1f}."


def _starts(row: Row) -> str:
    median, late = row["median_start_delay_s"], row["late_starts_pct"]
    if median is None:
        return ""
    usual = (
        "on time" if abs(median) < _NOTABLE_START_S else f"{duration(abs(median))} {'late' if median > 0 else 'early'}"
    )
    return f"The usual bus starts {usual}" + (
        f", and {late:.0f}% start too late to count as on time." if late >= 1 else "."
    )


def _losses(row: Row) -> str:
    if row["worst_lost_s"] is None:
        return ""
    yardstick = "the quickest tenth of buses on each link" if row["median_start_delay_s"] is None else "the timetable"
    if row["worst_lost_s"] < _NOTABLE_LINK_S:
        return f"No link loses much against {yardstick}."
    link = f"from {row['worst_from_stop']} to {row['worst_to_stop']}"
    if (row["stretch_from_stop"], row["stretch_to_stop"]) == (row["worst_from_stop"], row["worst_to_stop"]):
        return f"Against {yardstick}, most time is lost {link}: {duration(row['worst_lost_s'])} a bus."
    return (
        f"Against {yardstick}, buses lose {duration(row['stretch_lost_s'])} from {row['stretch_from_stop']} to "
        f"{row['stretch_to_stop']}. The worst link is {link} ({duration(row['worst_lost_s'])})."
    )


def _waits(row: Row) -> str:
    if (excess := row["excess_wait_s"]) is None:
        return ""
    if excess < _NOTABLE_WAIT_S:
        return f"Buses come about as evenly as planned, and their gaps add only {duration(max(excess, 0))} to a wait."
    bunched = f", and {row['bunched_pct']:.0f}% of buses come bunched" if (row["bunched_pct"] or 0) >= 1 else ""
    return f"Uneven gaps add {duration(excess)} to a passenger's wait{bunched}."


def _causes(row: Row, causes: list[dict[str, Any]]) -> str:
    if not causes:
        return f"No cause is given, because {row['no_cause']}."
    first, second, *_ = causes
    parts = [f"{CAUSE_NAMES[each['cause']]} ({each['share_pct']:.0f}%)" for each in causes if each["share_pct"] >= 5]
    if first["share_pct"] - second["share_pct"] < first["share_ci95"] + second["share_ci95"]:
        text, others = f"The main causes, too close to rank, are {' and '.join(parts[:2])}", parts[2:]
    else:
        text, others = f"The main cause is {parts[0]}", parts[1:]
    text += f", then {' and '.join(filter(None, [', '.join(others[:-1]), others[-1]]))}." if others else "."
    if (left := row["remainder_s"]) >= max(_NOTABLE_WAIT_S, 0.15 * row["simulated_excess_wait_s"]):
        because = "" if row["scheduled_trip_s"] is None else ", because the timetable does not fit the road"
        text += f" With all four causes gone, {duration(left)} would remain{because}."
    if row["absent_pct"] is None:
        text += " These records have no scheduled times, so an absent bus counts as uneven dispatching."
    if is_rough(simulated := row["simulated_excess_wait_s"], row["excess_wait_s"]):
        text += f" The shares are rough, since the simulation gives an excess wait of {duration(simulated)}."
    if row["boarding_assumed"]:
        text += " The records do not show how long boarding takes, so its share rests on an assumption."
    return text


def _changes(changes: list[dict[str, Any]]) -> str:
    if not changes:
        return "It has no records on the other dates."
    if all(each["verdict"] == "too few days" for each in changes):
        return "One of the ranges has a single day, so a change cannot be told from luck."
    sentences = []
    for verdict in ("better", "worse"):
        if parts := [_from_to(each) for each in changes if each["verdict"] == verdict]:
            sentences.append(f"{verdict.capitalize()}: {'; '.join(parts)}.")
    return " ".join(sentences) or "Nothing has changed by more than days differ among themselves."


def _from_to(change: Row) -> str:
    label, unit, _ = MEASURES[change["measure"]]
    before, now = (f"{change[side]:.0f}%" if unit == "%" else duration(change[side]) for side in ("against", "value"))
    return f"{label.lower()}, from {before} to {now}"
