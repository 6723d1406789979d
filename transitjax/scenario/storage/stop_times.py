"""`stop_times.csv`: the published times of single trips, as rows and as part of each trip.

A line and a departure name a trip. Trips that share both take a stop's rows in the order of `trips.csv`,
unless a `trip` column tells them apart.
"""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from transitjax.errors import InputError
from transitjax.files.columns import ROW
from transitjax.files.times import format_time

Row = dict[str, Any]
TIME_ROWS = "stop_times rows"
"""A key of a trip: the row that each of its times came from, for error messages."""


def attach_times(path: Path, rows: list[Row], lines: list[Row]) -> None:
    """Put each row's time into its trip, among lines whose stops and trips are nested."""
    stops = {line.get("line"): len(line.get("stops", ())) for line in lines}
    trips: dict[tuple[Any, Any], list[Row]] = defaultdict(list)
    for line in lines:
        for trip in line.get("trips", ()):
            trips[line.get("line"), trip.get("departure")].append(trip)
    shared = []
    for row in rows:
        where = f"{path}, row {row[ROW]}"
        for column in ("line", "departure", "sequence"):
            if column not in row:
                raise InputError(f"{where}, column {column}: is missing; fill it in")
        name, sequence = row["line"], row["sequence"]
        if name not in stops:
            raise InputError(f"{where}, column line: {name!r} is not in lines.csv; add it there or correct it")
        named = trips.get((name, row["departure"]), [])
        named = [trip for trip in named if "trip" not in row or trip.get("trip") == row["trip"]]
        if not named:
            which = f"trip {row['trip']!r}" if "trip" in row else "trip"
            raise InputError(
                f"{where}, column departure: line {name!r} has no {which} at {format_time(row['departure'])} in "
                "trips.csv; add it there or correct it"
            )
        if sequence % 1 or not 1 <= sequence <= stops[name]:
            raise InputError(
                f"{where}, column sequence: line {name!r} has no stop {sequence:g}; "
                f"use a number from 1 to {stops[name]}"
            )
        stop = int(sequence) - 1
        trip = next((trip for trip in named if stop not in trip.setdefault(TIME_ROWS, {})), None)
        if trip is None:
            raise InputError(
                f"{where}, column sequence: row {named[-1][TIME_ROWS][stop]} gives this trip's time here; remove one"
            )
        trip[TIME_ROWS][stop] = row[ROW]
        if "scheduled_s" in row:
            times = trip.setdefault("scheduled_s", [])
            times += [None] * (stop + 1 - len(times))
            times[stop] = row["scheduled_s"]
        if len(named) > 1:
            shared.append((where, named[-1], stop))
    for where, last, stop in shared:
        if stop not in last.get(TIME_ROWS, {}):
            raise InputError(
                f"{where}, column departure: several trips of this line leave then; name one in a trip column, "
                "or give each a row, in the order of trips.csv"
            )


def time_rows(lines: list[Row]) -> list[Row]:
    """The rows that `attach_times` reads back, from dumped lines."""
    rows = []
    for line in lines:
        widest: Counter[float] = Counter()
        together = Counter(trip["departure"] for trip in line["trips"])
        for trip in line["trips"]:
            widest[trip["departure"]] = max(widest[trip["departure"]], len(trip.get("scheduled_s", ())))
        for trip in line["trips"]:
            departure, times = trip["departure"], dict(enumerate(trip.get("scheduled_s", ())))
            rows += [
                {"line": line["line"], "departure": departure, "sequence": stop + 1, "scheduled_s": times.get(stop)}
                for stop in range(widest[departure])
                if times.get(stop) is not None or together[departure] > 1
            ]
    return rows
