"""A small mapped route, messages about it, and a loopback feed."""

import asyncio
import contextlib
import datetime as dt
import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from zoneinfo import ZoneInfo

import numpy as np
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from tests import gtfs_feed
from transitjax.live.advice.adviser import Adviser
from transitjax.live.desk.log import OrderLog
from transitjax.live.feed.message import read_message
from transitjax.live.feed.source import Address
from transitjax.live.service import web
from transitjax.live.service.polling import Service
from transitjax.live.tracking.forecast import expected_buses
from transitjax.live.tracking.tracker import Tracker

STOPS, RUN_S, DOOR_S, HEADWAY = 7, 100, 10, 300
LAT, LON, DEGREES_PER_KM = 47.0, 8.0, 1 / 111.195


def clock(text, day=3):
    return int(
        dt.datetime.fromisoformat(f"2025-06-{day:02d} {text}").replace(tzinfo=ZoneInfo("Europe/Zurich")).timestamp()
    )


NOW = clock("08:00")


def line(name, direction, kilometres, **fields):
    """Stops 1 km apart on a north-south street, numbered in tens. Trip `north8` is due to start at 07:40."""
    links = [{"distance_m": 1000, "run_mean_s": RUN_S, "run_sd_s": 30}] * (STOPS - 1) + [{}]
    stops = [
        tj.Stop(stop=f"{name[0]}{i}", stop_sequence=10 * i, lat=LAT + km * DEGREES_PER_KM, lon=LON, **links[i])
        for i, km in enumerate(kilometres)
    ]
    trips = [tj.Trip(departure=7 * 3600 + HEADWAY * i, trip=f"{name}{i}") for i in range(24)]
    usual = {"headway_s": HEADWAY, "capacity": 80, "route_id": "R", "direction_id": direction, "trips": trips}
    return tj.Line(line=name, stops=stops, **usual | fields)


def route(**fields):
    """Every stop takes the door time alone, so a schedule is 110 s a stop and answers are arithmetic."""
    usual = {
        "name": "Street",
        "start": "07:00",
        "end": "09:00",
        "timezone": "Europe/Zurich",
        "lines": [line("north", "0", range(STOPS)), line("south", "1", reversed(range(STOPS)))],
        "demand": [tj.Demand(line=name, origin=2, destination=6, per_hour=120) for name in ("north", "south")],
        "dwell": tj.Dwell(door_s=DOOR_S, boarding_s=0, alighting_s=0),
        "control": tj.ControlLimits(max_hold_share=1),
    }
    return tj.Scenario(**usual | fields)


def in_blocks(**fields):
    """Each northbound trip's vehicle goes back on the southbound one 15 minutes later, after 4 minutes' layover."""
    lines = [
        each.replace(min_layover_s=120, trips=[trip.replace(block=f"B{i - lag}") for i, trip in enumerate(each.trips)])
        for each, lag in zip(route().lines, (0, 3), strict=True)
    ]
    return route(lines=lines, **fields)


def street_feed():
    """The route as GTFS: northbound every 5 minutes on weekday mornings, and other trips at other times.

    Between `n2` and `n3` the road bends 400 m to the east.
    """
    feed = gtfs_feed.small_feed()
    feed |= {table: feed[table][:1] for table in ("trips", "stop_times", "frequencies", "calendar_dates", "stops")}
    feed["agency"][1][1], feed["routes"][1:] = "Europe/Zurich", [["R", "R", "3"]]
    feed["calendar"][1:] = [["week", *"1111100", "20250101", "20251231"], ["end", *"0000011", "20250101", "20251231"]]
    stops = [f"n{i}" for i in range(STOPS)]
    feed["stops"] += [[stop, stop, f"{LAT + i * DEGREES_PER_KM}", f"{LON}"] for i, stop in enumerate(stops)]
    feed["stops"] += [[f"z{i}", "Depot road", f"{LAT - i / 100}", "7"] for i in (0, 1)]

    def add(trip, start, calls=stops, service="week", link_s=110):
        minutes = [start + link_s / 60 * i for i in range(len(calls))]
        gtfs_feed.add_trip(feed, "R", trip, calls, minutes, service=service)

    for i in range(24):
        add(f"north{i}", 420 + 5 * i)
    for start in (480, 500, 520):
        add(f"weekend{start}", start, service="end", link_s=88)
        add(f"evening{start + 720}", start + 720)
    add("short", 1205, stops[3:])
    add("express", 1320, stops[::2])
    add("depot", 1380, ["z0", "z1"])
    add("owl", 1450)
    add("shuttle", 0)
    feed["frequencies"].append(["shuttle", "14:00:00", "15:00:00", "600"])
    feed["trips"] = [[*row, "shape_id" if i == 0 else "road"] for i, row in enumerate(feed["trips"])]
    corners = [(0, 0), (2, 0), (2, 0.4), (3, 0.4), (3, 0), (6, 0)]
    feed["shapes"] = [["shape_id", "shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]] + [
        ["road", str(i), f"{LAT + km * DEGREES_PER_KM}", f"{LON + east * DEGREES_PER_KM / 0.682}"]
        for i, (km, east) in enumerate(corners)
    ]
    return feed


def update(trip, *calls, vehicle=None, delay=None, **fields):
    """A `TripUpdate` as a dict."""
    named = {"vehicle": {"id": vehicle}} if vehicle else {}
    return {"trip": {"trip_id": trip, **fields}, "stop_time_update": calls, "delay": delay, **named}


def bus(vehicle, km=None, trip=None, east_km=0, bearing=None, speed=None, **fields):
    """A `VehiclePosition` as a dict. By default it names the northbound route and no trip."""
    trip = (
        {"trip_id": trip} if isinstance(trip, str) else {"route_id": "R", "direction_id": 0} if trip is None else trip
    )
    report = {"vehicle": {"id": vehicle}, "trip": trip, **fields}
    if km is not None:
        place = {"latitude": LAT + km * DEGREES_PER_KM, "longitude": LON + east_km * DEGREES_PER_KM / 0.682}
        report["position"] = place | {"bearing": bearing, "speed": speed}
    return report


def message(time, *buses, updates=(), **header):
    entities = [{"vehicle": each} for each in buses] + [{"trip_update": each} for each in updates]
    return gtfs.FeedMessage(
        header={"gtfs_realtime_version": "2.0", "timestamp": time, **header},
        entity=[{"id": str(i), **entity} for i, entity in enumerate(entities)],
    ).SerializeToString()


def adviser_after(*messages, scenario=None, controller="even-headway", notice_s=30):
    controller = tj.load_controller(controller) if isinstance(controller, str) else controller
    adviser = Adviser(scenario or _ROUTE, controller, notice_s)
    for data in messages:
        adviser.take(read_message(data, "feed"))
    return adviser


_ROUTE = route()


def tracker_after(*messages, scenario=_ROUTE):
    """Every stop is taken to need the door time alone."""
    stops = max(len(each.stops) for each in scenario.lines)
    tracker = Tracker(scenario, np.full((len(scenario.lines), stops), DOOR_S), 25)
    for data in messages:
        tracker.take(read_message(data, "feed"))
    return tracker


def on_line(tracker, line=0):
    return expected_buses(tracker, 32)[line]


def advised(tracker):
    buses = (each for line in expected_buses(tracker, 32) for each in line)
    return {each.track.report.vehicle: each for each in buses if each.advised and each.aboard}


def where(tracker, vehicle="a"):
    assert tracker.reasons[vehicle] is None
    track = tracker.tracks[vehicle]
    return tracker.scenario.lines[track.line].stops[track.stop].stop, track.standing


def arrival(tracker, vehicle="a"):
    """Seconds from the last message to the stop that a bus is bound for."""
    found = advised(tracker)[vehicle]
    return found.arrivals[found.stop] - tracker.now


def to_start(tracker, line=0):
    """Seconds from the last message to each start of a trip that has no vehicle yet."""
    return [round(each.arrivals[each.stop] - tracker.now) for each in on_line(tracker, line) if each.track is None]


def advice_after(*messages, **options):
    """Each message is advised on in turn, and the last advice comes back by vehicle."""
    adviser = adviser_after(**options)
    for data in messages:
        adviser.take(read_message(data, "feed"))
        advice = adviser.advice()
    return by_vehicle(advice.advice)


def by_vehicle(rows):
    return {row["vehicle"]: row for row in rows}


def send(handler, body, status=200, **headers):
    handler.send_response(status)
    for name, value in headers.items():
        handler.send_header(name.replace("_", "-"), value)
    handler.end_headers()
    handler.wfile.write(body)


@contextlib.contextmanager
def loopback_feed(answer=b"", secured_by=None):
    """A server whose `answer` is a body, or a function of the request's handler. It keeps `requests`' headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.headers)
            answer = server.answer
            with contextlib.suppress(ConnectionError):
                answer(self) if callable(answer) else send(self, answer)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answer, server.requests, server.closing = answer, [], threading.Event()
        server.url = f"http{'s' * bool(secured_by)}://127.0.0.1:{server.server_port}/feed"
        if secured_by:
            server.socket = secured_by.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


KEY = "not-a-real-key"


def bunched(now=NOW, name="b"):
    return message(now, bus("a", 2.65), bus(name, 2.35), bus("c", 0.35), bus("depot", 1, {}))


@contextlib.contextmanager
def serving(app, listener):
    """Until the block ends. The test polls."""
    done = threading.Event()
    server = web.serve_while(asyncio.to_thread(done.wait), app, listener)
    thread = threading.Thread(target=asyncio.run, args=(server,))
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Rig:
    """A service, its feed and its clock."""

    def __init__(self, feed, scenario=None, controller="even-headway", *, orders=None, port=0, **options):
        self.feed, self.now, self.log = feed, NOW, io.StringIO()
        self.address = Address(f"{feed.url}/{KEY}?key={KEY}", {"x-api-key": "another"})
        adviser = adviser_after(scenario=scenario, controller=controller)
        orders = OrderLog(orders, adviser.scenario)
        self.service = Service(adviser, [self.address], 5, self.log, lambda: self.now, orders=orders, **options)
        self.listener, self.url = web.listen("127.0.0.1", port)
        self.app = web.make_app(self.service, "Street")

    def poll(self, answer, timeout_s=60):
        self.feed.answer, self.address.timeout_s = answer, timeout_s
        # The browser's driver keeps an event loop in this thread.
        thread = threading.Thread(target=asyncio.run, args=(self.service.poll(),))
        thread.start()
        thread.join()
