"""Each day against the others: a holiday or a day of lost records is not a sample of the usual service."""

from collections import defaultdict

import numpy as np
import polars as pl
from scipy.special import bdtrc

from transitjax.ingest.records.fit.dispatch import starts_recur
from transitjax.ingest.records.read.account import some, warn
from transitjax.ingest.records.read.days import label

_FEWEST_DAYS = 3
_FEW, _MANY = 0.7, 1.5
"""A day is looked at if it has under or over these shares of the usual day's trips."""
_DEVIATIONS = 4
_RARELY = 0.01
_LEAST_ABSENCE = 0.02
# A measure of a day's trips, the shares of the usual between which it passes unremarked, and how to say it.
_MEASURES = {"boardings": (0.6, 1.6, "the usual boardings a trip"), "pace": (0.75, 1.3, "the usual running times")}


def odd_days(visits: pl.DataFrame, *, dated: bool) -> pl.DataFrame:
    """The `route` and `day` of service that was not the usual one, of which it warns.

    `visits` are those of the trips in the window. A day of the usual trips with unusual passengers or traffic is
    only warned of, since such days belong to the service.
    """
    left_out: dict[tuple[str, int], list[str]] = defaultdict(list)
    remarked: dict[tuple[str, int], list[str]] = defaultdict(list)
    for (route,), trips in _trips(visits).group_by("route", maintain_order=True):
        days = _by_day(trips)
        if days.height < _FEWEST_DAYS:
            continue
        reasons = _other_service(days)
        if reasons and _is_sample(trips.filter(~pl.col("day").is_in(list(reasons)))):
            continue
        for day, reason in reasons.items():
            left_out[reason, day].append(route)
        ordinary = days.filter(~pl.col("day").is_in(list(reasons)))
        for measure, (low, high, what) in _MEASURES.items():
            values = ordinary[measure].to_numpy().astype(float)
            # Two or three days may agree by luck, so a day must also be outside what its few trips allow.
            error = (trips[measure].std() or 0) / np.sqrt(ordinary["trips"].to_numpy())
            for place in np.flatnonzero(_stands_out(values, low, high, least_sd=0.75 * error)):
                side = f"under {low:.0%} of" if values[place] < np.nanmedian(values) else f"over {high:g} times"
                remarked[f"{side} {what}", ordinary["day"][int(place)]].append(route)
    _warn(left_out, dated, "Such days, as holidays are, are left out; --keep-odd-days pools them all the same")
    _warn(remarked, dated, "Such days are pooled with the others; to leave them out, choose others with --dates")
    rows = [(route, day) for (_, day), routes in left_out.items() for route in routes]
    return pl.DataFrame(rows, {"route": pl.String, "day": pl.Int64}, orient="row")


def _trips(visits: pl.DataFrame) -> pl.DataFrame:
    trips = visits.group_by("run").agg(
        pl.first("day", "route", "plan", "block", "stop", "first"),
        boardings=pl.when(pl.sum("boarded") > 0).then(pl.sum("boarded")),
        pace=(pl.coalesce("arrival", "departure").diff()).median(),
    )
    seldom = 2 * pl.n_unique("day").over("plan") <= pl.n_unique("day").over("route")
    return trips.with_columns(unusual=pl.when(pl.col("plan") >= 0).then(seldom)).sort("route", "run")


def _is_sample(trips: pl.DataFrame) -> bool:
    """Where only some buses are equipped, the number of recorded trips says nothing of a day's service."""
    if trips["unusual"].is_not_null().any():
        return trips.height < 0.5 * trips["plan"].n_unique() * trips["day"].n_unique()
    alike = trips.filter(stop=trips["stop"].mode().sort()[0])
    starts = alike["first"].to_numpy()
    return not starts_recur(starts, alike["day"].to_numpy())


def _by_day(trips: pl.DataFrame) -> pl.DataFrame:
    days = trips.group_by("day").agg(
        pl.mean("unusual", "boardings", "pace"),
        trips=pl.len(),
        # A driver who is absent takes all of a block's trips away at once.
        duties=pl.when(pl.col("block").is_null().any()).then(pl.len()).otherwise(pl.n_unique("block")),
    )
    return days.sort("day")


def _other_service(days: pl.DataFrame) -> dict[int, str]:
    """By day, the reason to think that it had another service."""
    trips, duties = days["trips"].to_numpy(), days["duties"].to_numpy()
    unusual = days["unusual"].fill_null(0).to_numpy()
    other_timetable = (unusual > 0.5) & (np.median(unusual) < 0.25)
    odd_count = _stands_out(trips.astype(float), _FEW, _MANY)
    few, many = odd_count & (trips < np.median(trips)), odd_count & (trips > np.median(trips))
    if few.any():
        full = int(duties[~odd_count].max())
        absent = max(1 - duties[~odd_count].mean() / full, _LEAST_ABSENCE)
        missing = np.ceil(full * (1 - trips / trips[~odd_count].max()) - 1e-9).astype(int)
        few &= bdtrc(np.clip(missing - 1, 0, full), full, absent) * len(trips) < _RARELY
    reasons: dict[int, str] = {}
    for flags, reason in (
        (few, "far fewer trips"),
        (many, "far more trips"),
        (other_timetable, "other scheduled times or stops"),
    ):
        reasons |= dict.fromkeys(days["day"].filter(flags), f"{reason} than on other days")
    return reasons


def _stands_out(values: np.ndarray, low: float, high: float, least_sd: np.ndarray | float = 0) -> np.ndarray:
    """Which days are outside these shares of the median, and far outside the spread of the days that are not."""
    if np.isfinite(values).sum() < _FEWEST_DAYS:
        return np.zeros(len(values), bool)
    usual = np.nanmedian(values)
    outside, inside = (
        (values < low * usual) | (values > high * usual),
        (values >= low * usual) & (values <= high * usual),
    )
    if inside.sum() < max(2, 1.5 * outside.sum()):
        return np.zeros(len(values), bool)
    return outside & (np.abs(values - usual) > _DEVIATIONS * np.maximum(values[inside].std(ddof=1), least_sd))


def _warn(found: dict[tuple[str, int], list[str]], dated: bool, outcome: str) -> None:
    for reason in dict.fromkeys(reason for reason, _ in found):
        days = sorted(day for own, day in found if own == reason)
        routes = sorted({route for day in days for route in found[reason, day]} - {""})
        where = f" on route{'s' * (len(routes) > 1)} {some(routes)}" if routes else ""
        warn(f"on {some([label(day, dated) for day in days], 12)}, the records show {reason}{where}. {outcome}")
