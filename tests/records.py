"""Stop visits from a toy line with known times and passengers, made without the simulator."""

import csv
import datetime
import functools
import math
import random

import transitjax as tj

WINDOW = "07:00-09:00"
MONDAY = datetime.date(2024, 3, 11)
STOPS = ("A", "B", "C", "D", "E", "F")
RUN_S = (100, 60, 150, 80, 120)
RUN_CV = 0.15
HEADWAY, DISPATCH_SD = 300, 30
DOOR, BOARDING, ALIGHTING = 6, 2, 1
# Boardings on a trip, and the chance that a passenger on board alights.
MEAN_ON = (8, 4, 3, 5, 2, 0)
LEAVING = (0, 0.1, 0.3, 0.5, 0.4, 1)


def poisson(rng, mean):
    count, time = 0, rng.expovariate(1)
    while time < mean:
        count, time = count + 1, time + rng.expovariate(1)
    return count


def visits(days=3, first_s=6.5 * 3600, trips=36, route="7", direction="0", stops=STOPS, seed=0):
    """Rows with the names of TIDES. Times are datetimes, and a trip has the same id every day."""
    rng, rows, sigma = random.Random(seed), [], math.sqrt(math.log1p(RUN_CV**2))
    for date in (MONDAY + datetime.timedelta(day) for day in range(days)):
        midnight = datetime.datetime.combine(date, datetime.time())
        for trip in range(trips):
            time, load = first_s + HEADWAY * (trip + 0.5) + rng.gauss(0, DISPATCH_SD), 0
            for i, stop in enumerate(stops):
                on, off = poisson(rng, MEAN_ON[i]), sum(rng.random() < LEAVING[i] for _ in range(load))
                dwell, load = DOOR + BOARDING * on + ALIGHTING * off, load + on - off
                rows.append(
                    {
                        "service_date": date,
                        "route_id": route,
                        "direction_id": direction,
                        "trip_id_performed": f"{route}{direction}-{trip}",
                        "trip_stop_sequence": i + 1,
                        "stop_id": stop,
                        "actual_arrival_time": midnight + datetime.timedelta(seconds=round(time)),
                        "actual_departure_time": midnight + datetime.timedelta(seconds=round(time) + dwell),
                        "boarding_1": on,
                        "alighting_1": off,
                    }
                )
                time += dwell + RUN_S[i % 5] * rng.lognormvariate(-(sigma**2) / 2, sigma)
    return rows


def number(row):
    """Of the row's trip within its day."""
    return int(row["trip_id_performed"].rpartition("-")[2])


def without(rows, *columns):
    return [{name: value for name, value in row.items() if name not in columns} for row in rows]


def retimed(rows, write):
    """With both times passed through `write(time, row)`."""
    return [row | {name: write(row[name], row) for name in row if name.endswith("_time")} for row in rows]


def save(rows, path, encoding="utf-8", **dialect):
    with open(path, "w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def calibrated(rows, folder, **options):
    return tj.calibrate(save(rows, folder / "visits.csv"), **{"window": WINDOW} | options)


@functools.cache
def clean():
    import polars as pl

    return tj.calibrate(pl.DataFrame(visits()), window=WINDOW)


def boardings(scenario, line=None):
    """Per hour at each stop of a line, those who change to it included."""
    line = next(each for each in scenario.lines if line in (None, each.line))
    totals = [0.0] * len(line.stops)
    for flow in scenario.demand:
        for name, stop in ((flow.line, flow.origin), (flow.to_line, flow.to_origin)):
            if name == line.line:
                totals[stop - 1] += flow.per_hour
    return totals


def links(line, field="run_mean_s"):
    return [getattr(stop, field) for stop in line.stops[:-1]]
