"""The ways in which agencies' exports spoil records. Each takes the clean rows of `street` and gives spoilt ones."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from tests.street import MONDAY, STOPS, TIMES

TRIP, VEHICLE, PLACE = pl.col("trip_id_performed"), pl.col("vehicle_id"), pl.col("trip_stop_sequence")
DATE, DUE, STOP = pl.col("service_date"), pl.col("schedule_departure_time"), pl.col("stop_id")
ON, OFF, LOAD = pl.col("boarding_1"), pl.col("alighting_1"), pl.col("departure_load")
NUMBER = pl.col("number")
"""Of a trip within its day. This column and `key` stay true whatever is spoilt, and are not exported."""


class Spoiler(NamedTuple):
    spoil: Callable[[pl.DataFrame], pl.DataFrame]
    says: str
    """A part of the note or the warning that names the fault."""
    mended: bool = True
    """Whether the scenario comes back. If not, `says` must be in a warning."""


def with_truth(rows):
    number = TRIP.str.extract(r"(\d+)$").cast(int)
    return rows.with_columns(number=number, key=pl.struct("service_date", "trip_id_performed").rank("dense"))


def change(where, **values):
    """Set these columns on these rows."""
    return lambda rows: rows.with_columns(
        pl.when(where).then(value).otherwise(name).alias(name) for name, value in values.items() if name in rows.columns
    )


def without(*columns):
    return lambda rows: rows.drop(columns, strict=False)


def then(*steps):
    def spoil(rows):
        for step in steps:
            rows = step(rows)
        return rows

    return spoil


def copies(rows):
    again = rows.filter(NUMBER % 5 == 0).with_columns(
        pl.col("key") + 10**6, trip_id_performed=pl.format("again{}", "key")
    )
    return pl.concat([rows, again])


def doors(*names):
    """Share the boardings and alightings among three doors, whose columns have these names."""

    def spoil(rows):
        shares = [
            pl.col(count) // 3 + (pl.col(count) % 3 > door)
            for count in ("boarding_1", "alighting_1")
            for door in range(3)
        ]
        return rows.select(pl.exclude("boarding_1", "alighting_1"), **dict(zip(names, shares, strict=True)))

    return spoil


def layover_on_one_trip(count, of, to):
    """Move a count at one end of each trip to the same vehicle's trip on the other side of the layover."""

    def spoil(rows):
        rows = rows.sort("service_date", "number", "direction_id", "key", "trip_stop_sequence")
        # The toy's vehicle starts the other direction three headways later.
        ends = rows.filter(of == PLACE).select(
            "service_date",
            number=NUMBER + (3 if of == STOPS else -3),
            side=pl.when(STOP.str.starts_with("E")).then(pl.lit("W")).otherwise(pl.lit("E")),
            moved=count,
        )
        rows = rows.with_columns(side=STOP.str.head(1)).join(
            ends.unique(["service_date", "number", "side"]), ["service_date", "number", "side"], "left"
        )
        moved = pl.when(of == PLACE).then(0).when(to == PLACE).then(pl.col("moved").fill_null(0)).otherwise(count)
        return rows.with_columns(moved.alias(count)).drop("side", "moved", "departure_load", strict=False)

    return spoil


ODD_DAY = DATE == MONDAY
LATER = (NUMBER % 3 == 0) & (PLACE > 4)
UNTRACKED = dict.fromkeys(TIMES, DUE)
NEW_STOPS = change(DATE.dt.weekday() > 3, stop_id="n" + STOP)
SHARED_ID = change(NUMBER % 6 == 1, trip_id_performed=pl.format("5{}{}", STOP.str.head(1), NUMBER - 1))

# In the order in which two are applied together: what happened, what was counted, and then how it was written down.
SPOILERS = {
    "a holiday's timetable": Spoiler(
        then(
            lambda rows: rows.filter(~ODD_DAY | (NUMBER % 3 == 0)),
            change(ODD_DAY, **{name: pl.col(name) + 120 for name in (*TIMES, "schedule_departure_time")}),
        ),
        str(MONDAY),
    ),
    "a day's records break off": Spoiler(lambda rows: rows.filter(~ODD_DAY | (NUMBER < 9)), str(MONDAY)),
    "load on arrival": Spoiler(change(True, departure_load=LOAD - ON + OFF), "that on arrival"),
    "load on arrival, no alightings": Spoiler(
        then(change(True, departure_load=LOAD.shift(fill_value=0).over("key")), change(True, alighting_1=None)),
        "that on arrival",
    ),
    "boardings on the trip before": Spoiler(layover_on_one_trip("boarding_1", of=1, to=STOPS), "next trip"),
    "alightings on the trip after": Spoiler(layover_on_one_trip("alighting_1", of=STOPS, to=1), "previous trip"),
    "a detour": Spoiler(change(ODD_DAY & PLACE.is_between(4, 6), stop_id=STOP + "x"), "off the line"),
    "running totals": Spoiler(
        change(True, boarding_1=ON.cum_sum().over("key"), alighting_1=OFF.cum_sum().over("key")), "running totals"
    ),
    "ons for offs": Spoiler(change(True, boarding_1=OFF, alighting_1=ON), "swapped"),
    "schedule as actual": Spoiler(change(NUMBER % 4 == 0, **UNTRACKED), "follow the schedule"),
    "schedule as actual from mid-trip": Spoiler(
        change((NUMBER % 4 == 1) & (PLACE > 4), **UNTRACKED), "follow the schedule"
    ),
    "last delay carried on": Spoiler(
        change((NUMBER % 4 == 2) & (PLACE > 2), **dict.fromkeys(TIMES, DUE + 47)), "follow the schedule"
    ),
    "schedule an hour off": Spoiler(change(True, schedule_departure_time=DUE + 3600), "1 h before the schedule"),
    "schedule five hours off on one day": Spoiler(change(ODD_DAY, schedule_departure_time=DUE - 5 * 3600), "5 h after"),
    "seconds lost": Spoiler(change(True, **{name: pl.col(name) // 60 * 60 for name in TIMES}), "whole minutes", False),
    "seconds lost on one day": Spoiler(
        change(ODD_DAY, **{name: pl.col(name) // 60 * 60 for name in TIMES}), "whole minutes"
    ),
    "two buses, one id": Spoiler(SHARED_ID, "shared an id"),
    "two buses, one id, no vehicles": Spoiler(then(SHARED_ID, without("vehicle_id")), "shared an id"),
    "two buses, one id, no vehicles or sequence": Spoiler(
        then(SHARED_ID, without("vehicle_id", "sequence")), "shared an id"
    ),
    "placeholder id": Spoiler(change(NUMBER.is_between(8, 14), trip_id_performed=pl.lit("******")), "shared an id"),
    "blank id": Spoiler(change(NUMBER.is_between(8, 14), trip_id_performed=None), ""),
    "id changes": Spoiler(change(LATER, trip_id_performed=TRIP + "b"), "id changed"),
    "id changes, no vehicles": Spoiler(
        then(change(LATER, trip_id_performed=TRIP + "b"), without("vehicle_id")), "id changed"
    ),
    "id changes, numbers restart": Spoiler(
        change(LATER, trip_id_performed=TRIP + "b", sequence=PLACE - 4), "id changed"
    ),
    "id flickers": Spoiler(
        change((NUMBER % 3 == 1) & PLACE.is_between(3, 4), trip_id_performed=TRIP + "?"), "id changed"
    ),
    "vehicle replaced": Spoiler(change(LATER & ODD_DAY, vehicle_id=pl.format("spare{}", "key")), ""),
    "trip under two ids": Spoiler(copies, "under another id"),
    "route respelt": Spoiler(change(ODD_DAY, route_id=pl.lit("05")), "taken as one"),
    "route renumbered": Spoiler(change(ODD_DAY, route_id=pl.lit("105")), "taken as one"),
    "direction respelt": Spoiler(change(NUMBER % 4 == 0, direction_id=pl.col("direction_id") + ".0"), "taken as one"),
    "stops respelt": Spoiler(change(ODD_DAY, stop_id=STOP.str.to_lowercase()), "spelt in another way"),
    "stops renumbered": Spoiler(NEW_STOPS, "other scheduled times or stops"),
    "stops renumbered, no schedule": Spoiler(
        then(NEW_STOPS, without("schedule_departure_time")), "never ran on the same day", False
    ),
    "unknown stops": Spoiler(
        change((NUMBER + PLACE + 3 * DATE.dt.day()) % 16 == 0, stop_id=pl.lit("NA")), "without a stop"
    ),
    "no stops or directions": Spoiler(without("stop_id", "direction_id"), "neither stops nor directions", False),
    "feet, and no coordinates": Spoiler(change(True, distance=pl.col("distance") * 328 // 100), "km/h", False),
    "three doors": Spoiler(
        doors(*(f"{count}_{door}" for count in ("boarding", "alighting") for door in (1, 2, 3))), ""
    ),
    "three named doors": Spoiler(
        doors("FrontOn", "MiddleOn", "RearOn", "FrontOff", "MiddleOff", "RearOff"), "MiddleOn"
    ),
    "boardings misnamed": Spoiler(
        lambda rows: rows.rename({"boarding_1": "APC Boardings"}, strict=False), "APC Boardings", False
    ),
}


# Two of these would each undo the other, or destroy what the other needs to be read back.
_EXCLUSIVE = [
    {
        "load on arrival",
        "load on arrival, no alightings",
        "boardings on the trip before",
        "alightings on the trip after",
        "ons for offs",
    },
    {"three doors", "three named doors", "boardings misnamed"},
    {"two buses, one id, no vehicles or sequence", "no stops or directions"},
    {"running totals", "unknown stops"},
]
PAIRS = [pair for pair in itertools.combinations(SPOILERS, 2) if not any(set(pair) <= each for each in _EXCLUSIVE)]


def spoilt(rows, *names):
    """The export of these rows, with the named faults."""
    rows = with_truth(rows).with_columns(sequence=PLACE)
    rows = then(*(spoiler.spoil for name, spoiler in SPOILERS.items() if name in names))(rows)
    return rows.drop("number", "key", "trip_stop_sequence")
