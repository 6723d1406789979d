"""A shift's figures: the orders that were shown, given and followed, and the gaps beside those without advice."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from transitjax.live.advice.rows import Row
from transitjax.live.desk.log import OrderLog
from transitjax.study.statistics import Estimate, estimate

_ORDERS = """
SELECT route, count(*) AS shown, total(mark = 'given') AS given, total(mark = 'declined') AS declined,
    total(mark = 'given' AND followed IS NOT NULL) AS given_seen, total(mark = 'given' AND followed) AS given_followed,
    total(mark IS NOT 'given' AND followed IS NOT NULL) AS others_seen,
    total(mark IS NOT 'given' AND followed) AS others_followed
FROM orders WHERE shown_at >= ? AND shown_at < ? GROUP BY route ORDER BY route
"""
_SUMS = ("count", "bunched", "seconds", "squares", "planned", "planned_squares")


def _figures(rows: Iterable[Row]) -> tuple[float, float]:
    """The excess wait in seconds, and the per cent of gaps that are bunched."""
    count, bunched, seconds, squares, planned, planned_squares = np.sum(
        [[row[k] for k in _SUMS] for row in rows], axis=0
    )
    return squares / (2 * max(seconds, 1)) - planned_squares / (2 * planned), 100 * bunched / count


def _against_other_days(own: list[Row], others: list[Row]) -> Row:
    """One route's. Another day counts if it is of the same kind, and has all the hours that this one has."""
    hours, day = {row["hour"] for row in own}, dt.date.fromisoformat(own[0]["day"])
    by_day = defaultdict(list)
    for row in others:
        if row["hour"] in hours and max(dt.date.fromisoformat(row["day"]).weekday(), 4) == max(day.weekday(), 4):
            by_day[row["day"]].append(row)
    usual = np.reshape([_figures(rows) for rows in by_day.values() if len(rows) == len(hours)], (-1, 2))
    excess, bunched = (Estimate(each, None) for each in _figures(own))
    return {
        "excess_wait_s": excess,
        "bunched_pct": bunched,
        "other_days": len(usual),
        "usual_excess_wait_s": estimate(usual[:, 0]),
        "usual_bunched_pct": estimate(usual[:, 1]),
    }


def shift(log: OrderLog, day: dt.date, first_hour: int, end_hour: int) -> dict[str, Any]:
    start, end = (
        (dt.datetime.combine(day, dt.time(), log.zone) + dt.timedelta(hours=hour)).timestamp()
        for hour in (first_hour, end_hour)
    )
    own, others = defaultdict(list), defaultdict(list)
    for row in log.rows("SELECT * FROM gaps WHERE hour >= ? AND hour < ? ORDER BY route", first_hour, end_hour):
        if row["day"] == day.isoformat() and row["advised"]:
            own[row["route"]].append(row)
        elif row["day"] != day.isoformat() and not row["advised"]:
            others[row["route"]].append(row)
    return {
        "orders": log.rows(_ORDERS, start, end),
        "gaps": {route: _against_other_days(rows, others[route]) for route, rows in own.items()},
        "incidents": list(log.decisions(start, end).values()),
    }
