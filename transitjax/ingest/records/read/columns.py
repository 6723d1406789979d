"""Which column of a file holds what. Our names are those of TIDES, where it has one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from transitjax.errors import InputError
from transitjax.files.names import key, words

MAX_DOORS = 8

# Our name, and other headers that are taken for it, best first. Scheduled times never pass for actual ones.
_NAMES = {
    "service_date": "operating_date operation_date operating_day service_day opd_date trip_date calendar_date date "
    "replication",
    "route_id": "route id_route route_code route_short_name route_name_short route_number route_no route_num "
    "route_name line_id line id_line line_number line_no line_name",
    "direction_id": "direction trip_direction route_direction id_direction direction_name direction_code dir",
    "trip_id_performed": "trip_id id_trip trip trip_number trip_no trip_key journey_id journey vehicle_journey_id",
    "trip_id_scheduled": "scheduled_trip_id gtfs_trip_id",
    "vehicle_id": "vehicle id_vehicle vehicle_number vehicle_no veh_no veh_id bus_id bus",
    "trip_stop_sequence": "stop_sequence stop_sequence_nr stop_sequence_number stop_seq stop_order stop_index "
    "sequence seq order",
    "scheduled_stop_sequence": "",
    "stop_id": "id_stop stop_code stop stop_number stop_no stop_point location_id station_id station",
    "stop_name": "name_stop station_name",
    "actual_arrival_time": "actual_arrival arrival_actual arrival_time_actual act_arr act_arr_time observed_arrival "
    "observed_arrival_time arrival_time time_arrival arrive_time arr_time arrival_s arrival_ts arrival_timestamp "
    "avl_arr_time arrival_datetime arrival arrived arrived_at arrive arr stop_time_real actual_time time_stop "
    "stop_time timestamp datetime time",
    "actual_departure_time": "actual_departure departure_actual departure_time_actual act_dep act_dep_time "
    "observed_departure observed_departure_time departure_time time_departure depart_time leave_time dep_time "
    "departure_s departure_ts departure_timestamp departure_datetime departure departed departed_at depart dep "
    "avl_dep_time time_door_close",
    "schedule_arrival_time": "scheduled_arrival_time scheduled_arrival arrival_scheduled sched_arr sched_arr_time",
    "schedule_departure_time": "scheduled_departure_time scheduled_departure departure_scheduled sched_dep "
    "sched_dep_time scheduled_time schd_time sched_time stop_time_schedule",
    "timepoint": "is_timepoint timing_point",
    "block_id": "block block_number block_no service_vehicle",
    "door_open": "door_open_time doors_open",
    "door_close": "door_close_time doors_close",
    "dwell": "dwell_s dwell_time dwell_sec dwell_seconds",
    "hold_s": "",
    "boarding_1": "boardings boarding boarded boarders boards board ons on count_boarding boarding_count "
    "passengers_on passengers_in pax_on pax_in psgr_on passenger_count_stop_up fon front_on",
    "boarding_2": "ron rear_on",
    "alighting_1": "alightings alighting alighted alighters alights alight offs off count_alighting count_exiting "
    "alighting_count passengers_off passengers_out pax_off pax_out psgr_off passenger_count_stop_down foff front_off",
    "alighting_2": "roff rear_off",
    "departure_load": "load passenger_load passenger_load_stop pax_load psgr_load on_board arrival_load",
    **{f"{count}_{door}": "" for count in ("boarding", "alighting") for door in range(3, MAX_DOORS + 1)},
    "distance": "distance_from_previous_stop stop_length distance_m",
    "stop_lat": "lat latitude current_latitude",
    "stop_lon": "lon lng long longitude current_longitude",
    "schedule_relationship": "",
    "trip_type": "",
    "actual_trip_start": "",
    "schedule_trip_start": "",
    "year": "yr",
    "month": "mo",
    "day": "",
    "controller": "",
}
ALIASES = {ours: (ours, *others.split()) for ours, others in _NAMES.items()}
LIKELY = [name for names in ALIASES.values() for name in names]
TIMES = ("actual_arrival_time", "actual_departure_time", "door_open", "door_close")
STOPS = ("stop_id", "stop_name", "scheduled_stop_sequence", "trip_stop_sequence")
TRIPS = ("trip_id_performed", "vehicle_id")
COUNTS = ("boarding_1", "alighting_1")

# The columns of archived vehicle positions, under GTFS-realtime's names where ours are not for the same thing.
_POSITIONS = {
    "vehicle_id": ("vehicle.id", *ALIASES["vehicle_id"], "vehicle_label", "label"),
    "actual_arrival_time": (
        "timestamp",
        "event_timestamp",
        "vehicle_timestamp",
        "location_timestamp",
        "datetime",
        "time",
    ),
    "stop_lat": ALIASES["stop_lat"][1:],
    "stop_lon": ALIASES["stop_lon"][1:],
    "trip_id_performed": ("trip_id_scheduled", *ALIASES["trip_id_performed"]),
    "route_id": ALIASES["route_id"],
    "direction_id": ("direction_id",),
    "service_date": ("start_date", "trip_start_date", *ALIASES["service_date"]),
    "schedule_trip_start": ("start_time", "trip_start_time"),
    "stop_id": ("stop_id",),
    "scheduled_stop_sequence": ("current_stop_sequence", "scheduled_stop_sequence"),
    "status": ("current_status",),
    "bearing": ("bearing", "heading"),
    "speed": ("speed",),
}
LIKELY += [name for names in _POSITIONS.values() for name in names]
_DOOR_WORDS = {
    "front": 1,
    "f": 1,
    "rear": 2,
    "r": 2,
    "back": 2,
    "middle": 3,
    "mid": 3,
    "m": 3,
    "centre": 3,
    "center": 3,
}
_COUNT_WORDS = {
    "boarding": {"boarding", "boardings", "board", "boards", "on", "ons", "in", "ins", "up"},
    "alighting": {"alighting", "alightings", "alight", "alights", "off", "offs", "out", "outs", "down"},
}
_BESIDE_COUNTS = {"door", "doors", "d", "passenger", "passengers", "pax", "count"}


class Door(NamedTuple):
    counts: str
    """Either `boarding` or `alighting`."""
    number: int


_OURS = {key(name): ours for ours, names in ALIASES.items() for name in names}


def door_of(header: str) -> Door | None:
    """What a header such as `ons_3`, `Door2Off` or `fon` counts, if it is that of one door."""
    parts = [word for word in words(header) if word not in _BESIDE_COUNTS]
    if len(parts) == 1 and parts[0][1:] in ("on", "off"):
        parts = [parts[0][0], parts[0][1:]]
    for door, counted in (parts, parts[::-1]) if len(parts) == 2 else ():
        for count, names in _COUNT_WORDS.items():
            if counted in names and (door in _DOOR_WORDS or (door.isdecimal() and len(door) <= 2)):
                return Door(count, _DOOR_WORDS.get(door) or int(door))
    return None


def doors(count: str) -> list[str]:
    """Our names for the columns of `boarding` or `alighting`, which are added up."""
    return [f"{count}_{door}" for door in range(1, MAX_DOORS + 1)]


def chosen_columns(columns: Mapping[str, str]) -> dict[str, str]:
    """A user's choices under our names. Any header that we recognise will do for ours."""
    chosen = {}
    for name, theirs in columns.items():
        ours = _OURS.get(key(str(name)))
        if ours is None:
            swapped = f"; did you mean {theirs}={name}?" if key(str(theirs)) in _OURS else ""
            raise InputError(f"--column {name}={theirs}: {name!r} is not one of {', '.join(ALIASES)}{swapped}")
        if ours in chosen:
            raise InputError(f"--column {name}={theirs}: {ours} is given twice; give it once")
        chosen[ours] = str(theirs).strip()
    return chosen


def match_columns(headers: Sequence[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """{ours: header} for one file. A choice applies wherever the file has it; an empty one turns a column off."""
    free = {key(header): header for header in reversed(headers) if key(header)}
    found = {ours: free[key(theirs)] for ours, theirs in chosen.items() if key(theirs) in free}
    for header in found.values():
        free.pop(key(header), None)
    for ours, names in ALIASES.items():
        if ours not in found and chosen.get(ours) != "" and (hits := [key(n) for n in names if key(n) in free]):
            found[ours] = free.pop(hits[0])
    for count in _COUNT_WORDS:
        found = _with_all_doors(count, found, headers, chosen)
    if "service_date" in found or not {"year", "month", "day"} <= found.keys():
        if "day" in found and chosen.get("service_date") != "":
            found.setdefault("service_date", found["day"])
        found = {ours: header for ours, header in found.items() if ours not in ("year", "month", "day")}
    return found


def _with_all_doors(
    count: str, found: dict[str, str], headers: Sequence[str], chosen: Mapping[str, str]
) -> dict[str, str]:
    """Take either the total, which has every door in it already, or else the column of each door."""
    own = doors(count)
    others = {ours: header for ours, header in found.items() if ours not in own}
    if not chosen.keys().isdisjoint(own[1:]) or chosen.get(own[0]) == "":
        return found
    if own[0] in found and not door_of(found[own[0]]):
        # TIDES's own name for the second door says that the first column is not a total.
        return others | {ours: found[ours] for ours in own if ours == own[0] or key(found.get(ours, "")) == key(ours)}
    by_door = [(door, each) for each in headers if (door := door_of(each)) and each not in others.values()]
    return others | dict(zip(own, (header for door, header in sorted(by_door) if door.counts == count), strict=False))


def position_columns(
    headers: Sequence[str], chosen: Mapping[str, str], *, as_visits: Mapping[str, str], has_feed: bool
) -> dict[str, str] | None:
    """{ours: header} if the table holds vehicles' positions, and not visits to stops.

    A flattened message has headers such as `vehicle.position.latitude`, of which the last parts are what counts.
    """
    free = {key(".".join(each.split(".")[-parts:])): each for parts in (1, 2) for each in reversed(headers)}
    found = {}
    for ours, names in _POSITIONS.items():
        if hits := [
            free[key(name)] for name in ([chosen[ours]] if ours in chosen else names) if key(name) and key(name) in free
        ]:
            found[ours] = hits[0]
    if not found.keys() >= {"vehicle_id", "actual_arrival_time", "stop_lat", "stop_lon"}:
        return None
    if not as_visits.keys().isdisjoint({*COUNTS, *TIMES[1:], "dwell"}):
        return None
    moving = not found.keys().isdisjoint({"status", "bearing", "speed"}) or as_visits.keys().isdisjoint(STOPS)
    return found if moving or has_feed else None
