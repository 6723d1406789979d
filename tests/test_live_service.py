"""The service against a loopback feed that misbehaves, and its page in a browser."""

import asyncio
import contextlib
import io
import json
import logging
import signal
import subprocess
import sys
import threading
import time

import httpx
import pytest

import transitjax as tj
from tests.browser import NARROW, WIDE, browser, overflow, visit  # noqa: F401
from tests.live import NOW, adviser_after, bus, by_vehicle, loopback_feed, message, route, send
from transitjax.live import web
from transitjax.live.demo import Demo
from transitjax.live.message import MAX_BYTES, FeedError
from transitjax.live.service import Service
from transitjax.live.source import Address, key_header

KEY = "not-a-real-key"


def bunched(now=NOW, name="b"):
    return message(now, bus("a", 2.8), bus(name, 2.5), bus("c", 0.5), bus("depot", 1, {}))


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

    def __init__(self, feed):
        self.feed, self.now, self.log = feed, NOW, io.StringIO()
        self.address = Address(f"{feed.url}?key={KEY}", {"x-api-key": KEY})
        self.service = Service(adviser_after(), [self.address], 5, self.log, lambda: self.now)
        self.listener, self.url = web.listen("127.0.0.1", 0)
        self.app = web.make_app(self.service, "Street")

    def poll(self, answer, timeout_s=60):
        self.feed.answer, self.address.timeout_s = answer, timeout_s
        # The browser's driver keeps an event loop in this thread.
        thread = threading.Thread(target=asyncio.run, args=(self.service.poll(),))
        thread.start()
        thread.join()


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
    "back in time": bunched(NOW - 20),
    "stale": bunched(NOW - 600),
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


def test_advice_expires_by_itself_and_nothing_can_be_written(rig, client):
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
    assert (inputs["gap_ahead_s"], inputs["gap_behind_s"]) == pytest.approx((30, 220), abs=0.2)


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
        code, _, err = cli(*arguments, "--port", feed.server_port)
        assert code == 2 and "choose another --host or --port" in err
        command = [sys.executable, "-m", "transitjax", *arguments, "--port", "0", "--interval", "0.5"]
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


def test_the_page_shows_advice_and_takes_it_down(browser):  # noqa: F811
    name = "<img src=x onerror=alert(1)>"
    with loopback_feed() as feed:
        rig = Rig(feed)
        with serving(rig.app, rig.listener):
            rig.poll(bunched(name=name))
            page, requests, errors = visit(browser, rig.url)
            card = page.wait_for_selector(".orders li:nth-child(2)").inner_text()
            assert name in card and "next: n3" in card and "Hold 85 s, 36 km/h" in card
            assert page.locator("section").count() == 2 and page.locator("img").count() == 0
            # 30 s and 220 s, in minutes.
            assert page.locator(".strip .gap").all_text_contents() == ["0.5", "3.7"]
            lefts = [marker.bounding_box()["x"] for marker in page.locator(".strip .bus").all()]
            assert len(lefts) == 3 and lefts == sorted(lefts, reverse=True)
            assert "depot: it names no trip" in page.text_content("#skipped")
            for viewport in (NARROW, WIDE):
                page.set_viewport_size(viewport)
                assert overflow(page) == 0

            rig.poll(FAULTS["HTTP 500"])
            assert "HTTP 500" in page.wait_for_selector("#status.withdrawn").inner_text()
            assert page.locator(".orders li, .strip .bus").count() == 0
            rig.poll(bunched(NOW + 1))
            page.wait_for_selector(".orders .hold")
            assert not errors and all(request.startswith(rig.url) for request in requests)
        assert "does not answer" in page.wait_for_selector("#status.withdrawn").inner_text()
        assert page.locator(".orders li").count() == 0
        page.close()
