"""The service against a loopback feed that misbehaves."""

import asyncio
import contextlib
import email.utils
import io
import json
import logging
import shutil
import signal
import subprocess
import sys
import time

import httpx
import pytest

import transitjax as tj
from tests.live import (
    KEY,
    NOW,
    Rig,
    adviser_after,
    bunched,
    bus,
    by_vehicle,
    clock,
    loopback_feed,
    message,
    route,
    send,
    serving,
)
from transitjax.live.feed.message import MAX_BYTES, FeedError
from transitjax.live.feed.source import Address, key_header
from transitjax.live.service import web
from transitjax.live.service.demo import Demo
from transitjax.live.service.polling import Service
from transitjax.live.tracking.recording import Recorder


@pytest.fixture(scope="module")
def client():
    with httpx.Client(trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture
def rig():
    with loopback_feed() as feed:
        rig = Rig(feed)
        with serving(rig.app, rig.listener):
            yield rig


def hang(handler):
    handler.server.closing.wait()


def drip(handler):
    send(handler, b"")
    while not handler.server.closing.wait(0.02):
        handler.wfile.write(b"\0")


FAULTS = {
    "timed out": hang,
    "timed out after": drip,
    "HTTP 500": lambda handler: send(handler, b"", 500),
    "HTTP 401; check TRANSITJAX_API_KEY": lambda handler: send(handler, KEY.encode(), 401),
    "HTML": b"<html><body>Down for maintenance</body></html>",
    "in the future": bunched(NOW + 3600),
    "truncated": bunched(NOW + 5)[:-4],
    "could not be fetched": lambda handler: send(handler, b"\n", Content_Length="100"),
    "limit of 32 MB": lambda handler: send(handler, bytes(MAX_BYTES + 1)),
    "redirects more than": lambda handler: send(handler, b"", 302, Location="/feed"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_withdraws_advice_and_the_next_good_message_restores_it(rig, client, caplog, cause):
    def state():
        health, advice = client.get(f"{rig.url}/health"), client.get(f"{rig.url}/advice").json()
        assert advice["withdrawn"] == health.json()["reason"]
        return health.status_code, len(advice["advice"]), advice["withdrawn"]

    rig.poll(bunched())
    assert state() == (200, 3, None)
    rig.poll(FAULTS[cause], 0.2 if "timed out" in cause else 60)
    code, advised, reason = state()
    assert (code, advised) == (503, 0) and cause in reason
    assert cause in caplog.text and KEY not in reason + caplog.text + rig.log.getvalue()
    rig.now += 30
    rig.poll(bunched(NOW + 30))
    assert state() == (200, 3, None)


def test_the_released_page_route_keeps_its_keys(rig, client):
    rig.poll(bunched())
    page = client.get(f"{rig.url}/page.json").json()
    assert {"title", "lines", "buses", "feed_age_s", "advice"} <= page.keys()
    places = [bus["along"] for line in page["buses"] for bus in line]
    assert len(places) == 3 and 0 < max(places) < 1


def test_advice_expires_by_itself_and_cannot_be_written(rig, client):
    assert client.get(f"{rig.url}/health").json()["status"] == "starting"
    rig.poll(bunched())
    rig.now += 91
    health = client.get(f"{rig.url}/health").json()
    assert (health["status"], health["feed_age_s"]) == ("withdrawn", 91)
    assert client.get(f"{rig.url}/advice").json()["advice"] == []
    assert client.post(f"{rig.url}/advice").status_code == 405


def test_serving_leaves_other_log_handlers_open(tmp_path):
    with contextlib.closing(logging.FileHandler(tmp_path / "log")) as handler, loopback_feed() as feed:
        stream, rig = handler.stream, Rig(feed)
        with serving(rig.app, rig.listener):
            pass
        assert not stream.closed


def test_polls_back_off_and_return_to_their_pace(rig):
    waits = []
    for answer in [b""] * 5 + [bunched()]:
        rig.poll(answer)
        waits.append(rig.service.wait_s)
    assert waits == [5, 10, 20, 30, 30, 5]


def test_each_piece_of_advice_is_logged_once_with_its_inputs(rig):
    rig.poll(bunched())
    rig.poll(bunched())
    rows = [json.loads(line) for line in rig.log.getvalue().splitlines()]
    inputs = by_vehicle(rows)["b"]["inputs"]
    assert len(rows) == 3 and inputs["report"]["trip"]["route"] == "R"
    assert (inputs["gap_ahead_s"], inputs["gap_behind_s"]) == pytest.approx((30, 230), abs=0.2)


def test_positions_and_trip_updates_may_be_two_feeds():
    cancelled = {"trip": {"trip_id": "north11", "schedule_relationship": "CANCELED"}}
    positions = message(NOW, bus("a", 2.5, "north11"), bus("b", 1.5))
    with loopback_feed(positions) as first, loopback_feed(message(NOW - 9, updates=[cancelled])) as second:
        feeds = [Address(feed.url, {}) for feed in (first, second)]
        service = Service(adviser_after(), feeds, 5, clock=lambda: NOW)
        asyncio.run(service.poll())
        assert service.advice().skipped == [{"vehicle": "a", "reason": "its trip is cancelled"}]
        second.answer = message(NOW)
        asyncio.run(service.poll())
        assert "b" in by_vehicle(service.advice().advice)


def test_the_key_follows_no_redirect_to_another_server(monkeypatch):
    monkeypatch.setenv("TRANSITJAX_API_KEY", f"{KEY}\n")
    monkeypatch.setenv("TRANSITJAX_API_KEY_HEADER", "api_key")
    with loopback_feed(b"body") as other, loopback_feed() as feed:
        feed.answer = lambda handler: send(
            handler, b"", 302, Location="/moved" if handler.path == "/feed" else other.url
        )
        assert asyncio.run(Address(feed.url, key_header()).fetch()) == b"body"
    assert [headers["api_key"] for headers in feed.requests + other.requests] == [KEY, KEY, None]


def test_errors_do_not_repeat_the_key(monkeypatch):
    monkeypatch.setenv("TRANSITJAX_API_KEY", f"{KEY}\nx")
    with pytest.raises(tj.InputError) as unusable:
        key_header()
    with loopback_feed(lambda handler: None) as feed, pytest.raises(FeedError) as dropped:
        asyncio.run(Address(feed.url.replace("//", f"//me:{KEY}@") + f"?key={KEY}", {}).fetch())
    assert KEY not in f"{unusable.value}{dropped.value}"


def test_serve_from_the_command_line(tmp_path, client, cli):
    tj.save_scenario(route(), tmp_path / "street")
    with loopback_feed(lambda handler: send(handler, bunched(int(time.time())))) as feed:
        arguments = ["serve", tmp_path / "street", "--feed", feed.url, "-c", "even-headway:capped=true"]
        arguments += ["--orders", tmp_path / "orders.sqlite", "--observer-port", "0"]
        code, _, err = cli(*arguments, "--port", feed.server_port)
        assert code == 2 and "choose another --host or --port" in err
        command = [sys.executable, "-m", "transitjax", *arguments, "--port", "0", "--interval", "0.5", "--notice", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            try:
                url = next(line for line in process.stderr if "page is at" in line).split(" at ")[1].split(";")[0]
                assert url.startswith("http://127.0.0.1:")
                assert json.loads(process.stdout.readline())["vehicle"] == "a"
                assert client.get(f"{url}/health").json()["ready"]
                assert by_vehicle(client.get(f"{url}/advice").json()["advice"])["b"]["hold_s"] > 60
                process.send_signal(signal.SIGINT)
                assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 0
            finally:
                process.kill()


def test_the_demo_advises_its_own_buses_until_the_day_is_over():
    listener, url = web.listen("127.0.0.1", 0)
    demo = Demo(adviser_after(scenario=route(end="08:00")), url, 100_000, 0, "Demo")
    log = demo.service.log = io.StringIO()
    asyncio.run(web.serve_while(demo.run(), demo.app, listener))
    rows = [json.loads(line) for line in log.getvalue().splitlines()]
    assert {row.get("line") for row in rows} == {"north", "south"} and any(row["hold_s"] > 0 for row in rows)


def test_an_older_message_is_passed_over_until_the_newer_is_stale(rig):
    for answer in (bunched(), bunched(NOW - 20), bunched(NOW - 600)):
        rig.poll(answer)
        assert (rig.service.health()["status"], rig.service.advice().time) == ("ok", NOW)
    rig.now += 100
    rig.poll(bunched(NOW - 20))
    assert "stale" in rig.service.health()["reason"]


def test_the_notice_counts_from_the_clock_when_a_message_comes_late(rig):
    rig.now += 40
    rig.poll(bunched())
    assert by_vehicle(rig.service.advice().advice)["b"]["stop"] == "n4"


def test_an_unchanged_message_is_not_sent_again(rig):
    modified = "Tue, 03 Jun 2025 06:00:00 GMT"
    rig.poll(lambda handler: send(handler, bunched(), ETag='"1"', Last_Modified=modified))
    rig.poll(lambda handler: send(handler, b"", 304))
    asked = [(each["If-None-Match"], each["If-Modified-Since"]) for each in rig.feed.requests]
    assert asked == [(None, None), ('"1"', modified)] and len(rig.service.advice().advice) == 3
    rig.now += 91
    rig.poll(lambda handler: send(handler, b"", 304))
    assert "stale" in rig.service.health()["reason"]


@pytest.mark.parametrize(
    ("asked", "wait"),
    [("120", 120), (200, 200), ("1", 5), ("9" * 400, 3600), ("soon", 5)],
    ids=lambda value: str(value)[:5],
)
def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(rig, asked, wait):
    asked = asked if isinstance(asked, str) else email.utils.formatdate(time.time() + asked, usegmt=True)
    rig.poll(lambda handler: send(handler, b"", 429, Retry_After=asked))
    assert rig.service.wait_s == pytest.approx(wait, rel=0.1) and "HTTP 429" in rig.service.health()["reason"]
    rig.poll(bunched())
    assert rig.service.wait_s == 5


def test_a_recording_that_fails_is_reported_and_advice_goes_on(rig, tmp_path):
    rig.service._recorder = Recorder(tmp_path / "visits", route())
    for step in range(3):
        rig.now = NOW + 100 * step
        rig.poll(message(rig.now, bus("a", 1.5 + step)))
        if step == 1:
            assert ",a,n2," in (tmp_path / "visits" / "stop_visits.csv").read_text()
            shutil.rmtree(tmp_path / "visits")
    health = rig.service.health()
    assert health["status"] == "ok" and "cannot be recorded" in health["warnings"][0]


def test_health_says_why_every_bus_is_skipped(rig, client):
    rig.now = clock("15:00")
    rig.poll(message(rig.now, bus("a", 2.5, "afternoon")))
    health = client.get(f"{rig.url}/health")
    assert (health.status_code, health.json()["status"], health.json()["skipped"]) == (503, "skipping", 1)
    assert "trip afternoon is not in the scenario" in health.text and "only the trips around its window" in health.text


def test_the_service_answers_only_to_its_own_names(rig, client):
    def codes(url, *hosts):
        return [client.get(f"{url}/advice", headers={"Host": host}).status_code for host in hosts]

    assert codes(rig.url, "localhost:8000", "127.0.0.1", "[::1]:80", "LOCALHOST.") == [200] * 4
    assert codes(rig.url, "other.example", "localhost.other.example:8000", "192.0.2.1", "") == [400] * 4
    listener, url = web.listen("127.0.0.1", 0)
    with serving(web.make_app(rig.service, "Street", ["0.0.0.0", "Desk.example"]), listener):
        assert codes(url, "desk.example:443", "192.0.2.1:8000", "other.example") == [200, 200, 400]
