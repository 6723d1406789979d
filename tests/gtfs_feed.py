"""A small GTFS feed on the equator, where a thousandth of a degree is 111.2 m.

Route 007 runs east along A1..A5 and back every 10 minutes. Route X runs north by frequency, through A3.
Route F passes 111 m north of A4, and T is a tram.
"""

import warnings
import zipfile

import transitjax as tj

KM = 0.008993
"""Degrees in a kilometre."""


def clock(seconds):
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def add_trip(feed, route, trip, stops, minutes, direction="0", service="week"):
    """`minutes` are after midnight, and None leaves a time blank."""
    feed["trips"].append([route, service, trip, direction])
    for i, (stop, minute) in enumerate(zip(stops, minutes, strict=True)):
        time = "" if minute is None else clock(round(minute * 60))
        feed["stop_times"].append([trip, time, time, stop, str(10 * i)])


def small_feed():
    """Table: rows of text, the header first."""
    places = {f"A{i + 1}": (0, i) for i in range(5)} | {"X1": (-1, 2), "X3": (1.5, 2)}
    places |= {"F1": (2, 3), "F2": (0.111, 3), "F3": (2, 5)}
    days = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
    feed = {
        "agency": [["agency_name", "agency_timezone"], ["Equator Buses", "Africa/Libreville"]],
        "calendar": [["service_id", *days, "start_date", "end_date"], ["week", *"1111100", "20190114", "20191231"]],
        "calendar_dates": [["service_id", "date", "exception_type"], ["week", "20190530", "2"]],
        "routes": [
            ["route_id", "route_short_name", "route_type"],
            *(["007", "Seven", "3"], ["X", "NA", "700"], ["F", "Far", "3"], ["T", "Tram", "0"]),
        ],
        "stops": [["stop_id", "stop_name", "stop_lat", "stop_lon"]]
        + [[stop, f"Côte, {stop}", f"{y * KM:.6f}", f"{9 + x * KM:.6f}"] for stop, (y, x) in places.items()],
        "trips": [["route_id", "service_id", "trip_id", "direction_id"]],
        "stop_times": [["trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence"]],
        "frequencies": [["trip_id", "start_time", "end_time", "headway_secs"], ["x", "06:00:00", "07:45:00", "900"]],
    }
    east = ["A1", "A2", "A3", "A4", "A5"]
    for start in range(410, 490, 10):
        add_trip(feed, "007", f"e{start}", east, [start + minute for minute in (0, 2, 5, 8, 12)])
        add_trip(feed, "007", f"w{start}", east[::-1], [start + minute for minute in (5, 8, 11, 13, 17)], "1")
    add_trip(feed, "X", "x", ["X1", "A3", "X3"], [0, 3, 8])
    for start in (425, 455):
        add_trip(feed, "F", f"f{start}", ["F1", "F2", "F3"], [start, start + 5, start + 12])
    add_trip(feed, "T", "t", ["A1", "A5"], [430, 440])
    return feed


def as_text(rows, separator=","):
    cells = ([f'"{cell}"' if separator in cell else cell for cell in row] for row in rows)
    return "".join(separator.join(row) + "\n" for row in cells)


def write_feed(feed, path, inside=""):
    """A zip if the path ends so, or else a folder. A table is rows, or the file's bytes."""
    files = {
        f"{inside}{name}.txt": rows if isinstance(rows, bytes) else as_text(rows).encode()
        for name, rows in feed.items()
    }
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in files.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    else:
        (path / inside).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (path / name).write_bytes(content)
    return path


def imported(path, routes="007,X,F", date="2019-05-14", window="07:00-08:00", **options):
    """The scenario, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario = tj.import_gtfs(path, date=date, window=window, routes=routes, **options)
    return scenario, "\n".join(str(each.message) for each in caught)
