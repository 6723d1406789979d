"""Which column of a file holds what. Our names are those of TIDES, where it has one."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from transitjax.errors import InputError

# Our name, and other headers that are taken for it, best first. Scheduled times never pass for actual ones.
_NAMES = {
    "service_date": "operating_date operation_date operating_day service_day opd_date trip_date calendar_date date "
    "replication",
    "route_id": "route id_route route_code route_short_name route_name_short route_number route_no route_num "
    "route_name line_id line id_line line_number line_no line_name",
    "direction_id": "direction trip_direction route_direction id_direction direction_name direction_code dir",
    "trip_id_performed": "trip_id id_trip trip trip_number trip_no trip_key journey_id journey vehicle_journey_id",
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
    "departure_load": "load passenger_load passenger_load_stop pax_load psgr_load on_board",
    "distance": "distance_from_previous_stop stop_length",
    "stop_lat": "lat latitude",
    "stop_lon": "lon lng long longitude",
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


def key(header: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


_OURS = {key(name): ours for ours, names in ALIASES.items() for name in names}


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
    # A total has every door in it already.
    for total, door in (("boarding_1", "boarding_2"), ("alighting_1", "alighting_2")):
        rear, front = (key(found.get(ours, "")) for ours in (door, total))
        if door not in chosen and rear.startswith("r") and not front.startswith("f"):
            del found[door]
    if "service_date" in found or not {"year", "month", "day"} <= found.keys():
        if "day" in found and chosen.get("service_date") != "":
            found.setdefault("service_date", found["day"])
        found = {ours: header for ours, header in found.items() if ours not in ("year", "month", "day")}
    return found
