"""A small mapped route, messages about it, and a loopback feed."""

import contextlib
import datetime as dt
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from zoneinfo import ZoneInfo

from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from transitjax.live.adviser import Adviser
from transitjax.live.message import read_message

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


def bus(vehicle, km=None, trip=None, east_km=0, bearing=None, **fields):
    """A `VehiclePosition` as a dict. By default it names the northbound route and no trip."""
    trip = (
        {"trip_id": trip} if isinstance(trip, str) else {"route_id": "R", "direction_id": 0} if trip is None else trip
    )
    report = {"vehicle": {"id": vehicle}, "trip": trip, **fields}
    if km is not None:
        place = {"latitude": LAT + km * DEGREES_PER_KM, "longitude": LON + east_km * DEGREES_PER_KM / 0.682}
        report["position"] = place | {"bearing": bearing}
    return report


def message(time, *buses, updates=(), **header):
    entities = [{"vehicle": each} for each in buses] + [{"trip_update": each} for each in updates]
    return gtfs.FeedMessage(
        header={"gtfs_realtime_version": "2.0", "timestamp": time, **header},
        entity=[{"id": str(i), **entity} for i, entity in enumerate(entities)],
    ).SerializeToString()


def adviser_after(*messages, scenario=None, controller="even-headway"):
    controller = tj.load_controller(controller) if isinstance(controller, str) else controller
    adviser = Adviser(scenario or route(), controller)
    for data in messages:
        adviser.take(read_message(data, "feed"))
    return adviser


def by_vehicle(rows):
    return {row["vehicle"]: row for row in rows}


def send(handler, body, status=200, **headers):
    handler.send_response(status)
    for name, value in headers.items():
        handler.send_header(name.replace("_", "-"), value)
    handler.end_headers()
    handler.wfile.write(body)


@contextlib.contextmanager
def loopback_feed(answer=b""):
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
        server.url = f"http://127.0.0.1:{server.server_port}/feed"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
