"""Checks on a calibration before it is written: the scenario against the records' own totals, and against sense."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from transitjax.files.times import format_time
from transitjax.ingest.records.fit.family import Family
from transitjax.ingest.records.fit.line import FittedLine
from transitjax.ingest.records.read.account import some, warn
from transitjax.ingest.records.read.days import span
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line

_USUAL_KMH = (6, 55)
_TOLERANCE = 0.1
_LONGEST_QUIET_S = 3600


def check_outcome(
    scenario: Scenario, families: Sequence[Family], fitted: Mapping[str, FittedLine], *, dated: bool, refined: bool
) -> None:
    """Warn of whatever does not add up. These checks know no cause, so they also catch faults that nobody foresaw."""
    window = scenario.start, scenario.end
    if not refined:
        _check_days(families, dated)
    for family in families:
        fits = [fitted[runs.layout.line] for runs in family.lines]
        _check_whole_trips(family)
        _check_boardings(family, fits)
        if not refined:
            _check_speed(fits[0].line)
            for fit in fits:
                _check_path(fit.line)
            if all(fit.complete for fit in fits):
                _check_trips(family, fits, window)


def check_hours(families: Sequence[Family], window: tuple[float, float]) -> None:
    """Warn of any long part of a window that a user chose in which no trip was recorded."""
    starts = np.unique(np.concatenate([runs.start for family in families for runs in family.lines]))
    daily_trips = max(len(family.pooled.day) / len(np.unique(family.pooled.day)) for family in families)
    longest = max(_LONGEST_QUIET_S, 2.5 * np.ptp(starts) / max(daily_trips - 1, 1))
    edges = np.concatenate([window[:1], starts, window[1:]])
    quiet = [(begins, ends) for begins, ends in itertools.pairwise(edges) if ends - begins > longest]
    if quiet:
        hours = " or ".join(f"from {format_time(a // 60 * 60)} to {format_time(b // 60 * 60)}" for a, b in quiet[:3])
        warn(
            f"no recorded trip starts {hours}, so the records say nothing of that part of the window; "
            "if buses run then, add their records, or else narrow the --window"
        )


def _check_days(families: Sequence[Family], dated: bool) -> None:
    days = {runs.layout.line: frozenset(runs.day.tolist()) for family in families for runs in family.lines}
    first_with = {own: line for line, own in reversed(days.items())}
    for one, other in itertools.combinations(reversed(first_with), 2):
        if one.isdisjoint(other):
            warn(
                f"lines {first_with[one]} ({span(list(one), dated)}) and {first_with[other]} "
                f"({span(list(other), dated)}) never ran on the same day, yet the scenario runs both. If they are one "
                "service under new ids, that doubles it; choose the days of one with --dates"
            )
            return


def _check_whole_trips(family: Family) -> None:
    whole = sum(int(np.sum(runs.seen[:, 0] & runs.seen[:, -1])) for runs in family.lines)
    trips = sum(int(runs.seen.any(axis=1).sum()) for runs in family.lines)
    if whole < trips / 3:
        warn(
            f"line {family.pooled.layout.line}: only {whole:,} of {trips:,} trips were recorded from end to end, so "
            "its starts and its dispatch spread are partly guessed; give records that span more hours than a trip takes"
        )


def _check_path(line: Line) -> None:
    """A loop or a spur comes back to a stop, but two buses whose rows are mixed do so again and again."""
    stops = [stop.stop for stop in line.stops]
    again = [stop for place, stop in enumerate(stops) if stop in stops[max(place - 3, 0) : place]]
    if len(again) >= max(2, len(stops) / 10):
        warn(
            f"line {line.line} doubles back to {some(again, 4)}. If its buses do not, the rows of two are mixed under "
            "one trip id; add --column vehicle_id=HEADER"
        )


def _check_speed(line: Line) -> None:
    metres, seconds = (sum(getattr(stop, name) for stop in line.stops[:-1]) for name in ("distance_m", "run_mean_s"))
    if not _USUAL_KMH[0] <= (kmh := 3.6 * metres / seconds) <= _USUAL_KMH[1]:
        warn(
            f"line {line.line}: its buses average {kmh:.0f} km/h between stops. If that is wrong, distances may not be "
            "in metres; give the stops' coordinates, or turn distances off with --column distance="
        )


def _check_trips(family: Family, fits: Sequence[FittedLine], window: tuple[float, float]) -> None:
    recorded = sum(len(runs.day) for runs in family.lines) / len(np.unique(family.pooled.day))
    simulated = sum(_trips_in(fit.line, window) * (1 - fit.line.absent_share) for fit in fits)
    # A trip at the window's edge may fall on either side of it.
    if abs(simulated - recorded) > _TOLERANCE * recorded + len(fits):
        warn(
            f"line {fits[0].line.line}: the scenario runs {simulated:.0f} trips in the window, where the records hold "
            f"{recorded:.0f} a day; choose a --window and --dates in which the service is the same throughout"
        )


def _trips_in(line: Line, window: tuple[float, float]) -> float:
    listed = sum(window[0] <= trip.departure < window[1] for trip in line.trips)
    return listed if line.trips else (window[1] - window[0]) / line.headway_s


def _check_boardings(family: Family, fits: Sequence[FittedLine]) -> None:
    """On a mean trip that was counted, the file's own sum against what the scenario was given."""
    totals = np.concatenate([runs.counted for runs in family.lines])
    if not (totals > 0).any():
        return
    recorded = float(np.mean([total for total in totals if total > 0] if totals.mean() > 8 else totals))
    fitted = float(np.average([fit.boardings_a_trip for fit in fits], weights=[len(runs.day) for runs in family.lines]))
    if abs(fitted - recorded) > _TOLERANCE * recorded + 1:
        names = some([fit.line.line for fit in fits])
        cause = (
            "some are counted at the last stop or off the line, or are too high to believe"
            if fitted < recorded
            else "stops without a row are taken to have lost their counts"
        )
        warn(
            f"line {names}: the scenario has {fitted:.0f} boardings a trip where the records add up to {recorded:.0f}, "
            f"because {cause}; check those counts"
        )
