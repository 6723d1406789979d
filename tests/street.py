"""A route with a timetable, vehicles and passengers, simulated by a toy that shares no code with the package."""

import datetime
import functools
import math

import numpy as np
import polars as pl

MONDAY = datetime.date(2024, 3, 11)
WINDOW = "07:00-09:00"
STOPS, HEADWAY, RUN_S, METRES = 8, 600, 110, 600
DOOR, ALIGHTING = 5, 1.5
CYCLE = 1800
"""From a vehicle's start at one terminal to its start at the other."""
TIMES = ["actual_arrival_time", "actual_departure_time"]


@functools.cache
def street(
    *,
    seed=0,
    days=5,
    first_day=MONDAY,
    hours=(6, 10),
    route="5",
    stops=STOPS,
    dispatch_sd_s=12,
    late_share=0.0,
    run_sd_s=6,
    absent_share=0.0,
    per_hour=20,
    boarding_s=2.5,
    slow_link=None,
):
    """Stop visits on `days` weekdays, with times in seconds. Direction 0 calls at E1, E2..., and 1 at W1, W2...

    `per_hour` passengers come to each stop. A `late_share` of trips leaves five minutes late. `slow_link` is the number
    of a link in direction 0, with the mean and sd of the seconds that it takes beyond the timetable's.
    """
    rng, rows = np.random.default_rng(seed), []
    allowed = round(RUN_S + DOOR + (boarding_s + ALIGHTING) * per_hour * HEADWAY / 3600)
    cycle = CYCLE * math.ceil((allowed * stops + 600) / CYCLE)
    vehicles = 2 * cycle // HEADWAY
    for date in np.busday_offset(first_day, range(days)).tolist():
        absent, last_bus = rng.random(vehicles) < absent_share, {}
        for number, planned in enumerate(range(round(3600 * hours[0]), round(3600 * hours[1]), HEADWAY)):
            for direction, side in enumerate("EW"):
                vehicle = (number + direction * vehicles // 2) % vehicles
                time, load = planned - 15 + rng.normal(0, dispatch_sd_s) + 300 * (rng.random() < late_share), 0
                for place in range(0 if absent[vehicle] else stops):
                    stop, last = f"{side}{place + 1}", place == stops - 1
                    gap = max(time - last_bus.get(stop, time - HEADWAY), 0)
                    on, off = (
                        0 if last else rng.poisson(per_hour * gap / 3600),
                        load if last else rng.binomial(load, 0.25),
                    )
                    leaves, load = time + DOOR + boarding_s * on + ALIGHTING * off, load + on - off
                    last_bus[stop] = max(time, last_bus.get(stop, time))
                    trip = date, route, str(direction), f"{route}{side}{number}", f"{route}v{vehicle}", place + 1, stop
                    rows.append(
                        (
                            *trip,
                            planned + allowed * place,
                            round(time),
                            round(leaves),
                            on,
                            off,
                            load,
                            METRES * (place > 0),
                        )
                    )
                    extra, sd = (
                        slow_link[1:] if slow_link and (direction, place + 1) == (0, slow_link[0]) else (0, run_sd_s)
                    )
                    mean = RUN_S + extra
                    time = leaves + rng.gamma((mean / sd) ** 2, sd**2 / mean)
    columns = "service_date route_id direction_id trip_id_performed vehicle_id trip_stop_sequence stop_id"
    counts = ["boarding_1", "alighting_1", "departure_load", "distance"]
    return pl.DataFrame(rows, [*columns.split(), "schedule_departure_time", *TIMES, *counts], orient="row")


def places(stops=STOPS):
    """The two directions run along either side of a street that goes east."""
    rows = [
        (f"{side}{i + 1}", f"{i + 1}. Street ({side})", 47.0, 8 + 0.0072 * (i if side == "E" else stops - 1 - i))
        for side in "EW"
        for i in range(stops)
    ]
    return pl.DataFrame(rows, ["stop_id", "stop_name", "stop_lat", "stop_lon"], orient="row")
