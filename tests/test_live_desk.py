"""What a dispatcher does: marking orders, asking how a shift went, and responding to incidents."""

import contextlib
import datetime as dt
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

import transitjax as tj
from tests.live import (
    NOW,
    Rig,
    bunched,
    bus,
    by_vehicle,
    clock,
    in_blocks,
    loopback_feed,
    message,
    route,
    serving,
    update,
)
from transitjax.live.desk.log import OrderLog
from transitjax.live.desk.shift import shift
from transitjax.live.service import web
from transitjax.live.service.writes import KEY_HEADER

STORED = Path(__file__).parent / "stored" / "orders-1.sqlite"
TUESDAY = dt.date(2025, 6, 3)


@contextlib.contextmanager
def desk(scenario=None, **options):
    """A rig, and a client that has the page's key."""
    with loopback_feed() as feed:
        rig = Rig(feed, scenario, **options)
        with serving(rig.app, rig.listener), httpx.Client(base_url=rig.url, trust_env=False, timeout=60) as client:
            client.headers[KEY_HEADER] = client.get("/layout.json").json()["key"]
            yield rig, client


def row_of(rig, vehicle):
    return by_vehicle(rig.service.advice().advice)[vehicle]


def test_a_mark_survives_a_kill_as_soon_as_it_is_acknowledged(tmp_path):
    program = (
        "import os, sys, pathlib; from tests.live import route; from transitjax.live.desk.log import OrderLog\n"
        "log = OrderLog(pathlib.Path(sys.argv[1]), route())\n"
        "row = dict.fromkeys('order stop vehicle label reason'.split(), 'x')\n"
        "log.show([row | dict(kind='hold', line='north', hold_s=30, depart_at=1, at_stop=False)], 1)\n"
        "log.mark('x', 'given', 2); os.kill(os.getpid(), 9)"
    )
    ended = subprocess.run([sys.executable, "-c", program, tmp_path / "log"], cwd=Path(__file__).parents[1])
    assert ended.returncode == -9
    assert [row["mark"] for row in OrderLog(tmp_path / "log", route()).marked_since(0)] == ["given"]


def test_a_file_that_is_no_log_of_ours_is_refused_and_left_alone(tmp_path):
    (tmp_path / "text").write_text("notes\n" * 200)
    with contextlib.closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE orders (item)")
    with contextlib.closing(sqlite3.connect(shutil.copy(STORED, tmp_path / "later"))) as later:
        later.execute("PRAGMA user_version = 2")
    for name, cause in {"text": "not a database", "other": "another program's", "later": "upgrade transitjax"}.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(tj.InputError, match=cause):
            OrderLog(tmp_path / name, route())
        assert (tmp_path / name).read_bytes() == before


def test_only_the_dispatchers_own_page_can_write():
    with desk() as (rig, client):
        rig.poll(bunched())
        body = {"order": row_of(rig, "b")["order"], "mark": "given"}

        def status(body=body, **headers):
            return client.post(
                "/marks", json=body, headers={key.replace("_", "-"): value for key, value in headers.items()}
            ).status_code

        assert status(x_transitjax_key="") == status(origin="https://other.example") == status(origin="null") == 403
        assert status(sec_fetch_site="same-site") == status(sec_fetch_site="cross-site") == 403
        assert [
            status(each) for each in ([], {"order": 1, "mark": None}, body | {"mark": "x"}, {"order": "x" * 9999})
        ] == [400] * 4
        assert status(body | {"order": "none such"}) == 409
        assert (
            "access-control-allow-origin"
            not in client.options("/marks", headers={"origin": "https://other.example"}).headers
        )
        assert "frame-ancestors 'none'" in client.get("/").headers["content-security-policy"]
        assert client.get("/board.json").json()["marks"] == []
        assert status(origin=rig.url, sec_fetch_site="same-origin") == 200

        listener, url = web.listen("127.0.0.1", 0)
        with serving(web.make_app(rig.service, "Street", observer_port=listener.getsockname()[1]), listener):
            assert client.get(f"{url}/layout.json").json()["key"] is None
            assert client.get(f"{url}/board.json").json()["marks"][0]["mark"] == "given"
            for path in ("marks", "responses", "breakdowns"):
                assert client.post(f"{url}/{path}", json=body).json() == {"error": "this address only reads"}


def test_a_declined_hold_is_not_counted_on_and_a_given_one_outlasts_a_restart(tmp_path):
    with desk(orders=tmp_path / "log") as (rig, client):
        rig.poll(bunched())
        given = row_of(rig, "b")
        for step, (mark, is_held) in enumerate([("declined", False), (None, True), ("given", True)], 1):
            assert client.post("/marks", json={"order": given["order"], "mark": mark}).status_code == 200
            rig.poll(bunched(NOW + step))
            assert bool(row_of(rig, "b")["hold_s"]) == is_held
        given = row_of(rig, "b")
    later = message(NOW + 5, bus("a", 2.72), bus("b", 2.4), bus("c", 0.35))
    for log, stands in ((tmp_path / "log", True), (None, False)):
        with desk(orders=log) as (rig, client):
            rig.poll(later)
            assert (abs(row_of(rig, "b")["hold_s"] - given["hold_s"]) < 0.5) == stands


def drive(rig, day, gaps, *, each=lambda: None, stands=lambda name, km: 0):
    """From 08:00, buses leave after these gaps and take 110 s a kilometre."""
    starts = [clock("08:00", day) + sum(gaps[: i + 1]) for i in range(len(gaps))]
    for time in range(clock("08:00", day), starts[-1] + 700, 20):
        places = {f"v{i}": (time - start) / 110 for i, start in enumerate(starts)}
        rig.now = time
        rig.poll(message(time, *(bus(name, km - stands(name, km)) for name, km in places.items() if 0 <= km < 6)))
        each()


def test_a_shift_counts_its_orders_and_sets_its_gaps_beside_those_of_days_without_advice(tmp_path):
    for day in (2, 7):
        with desk(orders=tmp_path / "log", watch_only=True) as (rig, client):
            drive(rig, day, [0, 60, 540, 60, 540])
            assert (client.get("/health").json()["status"], client.get("/advice").json()["advice"]) == ("watching", [])
    with desk(orders=tmp_path / "log") as (rig, client):

        def give_every_hold():
            for row in rig.service.advice().advice:
                assert not row["kind"] or rig.service.mark(row["order"], "given")

        drive(rig, 3, [0, 200, 400, 200, 400], each=give_every_hold)
        page = client.get("/shift", params={"day": "2025-06-03", "from": 8, "to": 9}).text
        assert client.get("/shift", params={"from": 9, "to": 8}).status_code == 400
    for path in (tmp_path / "log", shutil.copy(STORED, tmp_path)):
        found = shift(OrderLog(Path(path), route()), TUESDAY, 8, 9)
        (orders,), gaps = found["orders"], found["gaps"]["R"]
        # No bus waited.
        assert orders["shown"] == orders["given"] >= orders["given_seen"] > 3 and orders["given_followed"] == 0
        # The Saturday is no day of the same kind. A gap of g and then 600 - g adds (300 - g)² / 600 to the wait.
        assert gaps["other_days"] == 1
        assert (gaps["excess_wait_s"].mean, gaps["usual_excess_wait_s"].mean) == pytest.approx((17, 96), abs=5)
        assert (gaps["bunched_pct"].mean, gaps["usual_bunched_pct"].mean) == pytest.approx((0, 50), abs=3)
    assert f"<td>{orders['shown']}</td>" in page and "<td>50.0</td>" in page


def test_a_hold_is_followed_if_the_positions_show_the_bus_waiting():
    with desk() as (rig, _):
        rig.poll(bunched())
        order = row_of(rig, "b")
        for time in range(NOW + 20, NOW + 400, 20):
            km = min(2.35 + (time - NOW) / 100, 3) + max(time - order["depart_at"], 0) / 100
            rig.now = time
            rig.poll(
                message(
                    time, bus("a", min(2.65 + (time - NOW) / 110, 6)), bus("b", km), bus("c", 0.35 + (time - NOW) / 110)
                )
            )
        assert rig.service.orders.rows("SELECT followed FROM orders WHERE id = ?", order["order"]) == [{"followed": 1}]


def test_a_bus_that_is_overdue_at_its_terminal_shows_its_lateness_steadily():
    with desk() as (rig, _):
        rows = []
        for rig.now in range(NOW + 370, NOW + 430, 10):
            rig.poll(message(rig.now, bus("a", 0, "north12")))
            rows.append(row_of(rig, "a"))
        assert {(row["kind"], row["reason"], row["order"]) for row in rows} == {
            ("overdue", "6 min late", rows[0]["order"])
        }
        assert all(row["depart_at"] == time for row, time in zip(rows, range(NOW + 370, NOW + 430, 10), strict=True))


def test_a_lines_troubles_are_in_words_and_include_the_hole_before_the_next_start():
    with desk() as (rig, client):
        cancelled = [update(f"north{i}", schedule_relationship="CANCELED") for i in (11, 12, 13)]
        rig.poll(
            message(NOW, bus("a", 5.3, "north9"), bus("b", 5, "north10"), bus("c", 2.7, "south11"), updates=cancelled)
        )
        north, south = client.get("/board.json").json()["lines"]
        assert north["troubles"][0] == "gap of 19 min until the next bus starts"
        assert north["troubles"][1].startswith("b is only 0.") and (south["troubles"], south["severity"]) == ([], 0)


def on_the_road(time, stuck=None):
    """Every trip is on time, but a stuck one stays 2.5 km along."""
    places = {(name, i): (time - clock("07:00") - 300 * i) / 110 for name in ("north", "south") for i in range(24)}
    places = {trip: min(km, 2.5) if trip == stuck else km for trip, km in places.items()}
    buses = [
        bus(f"B{i - 3 * (name == 'south')}", km if name == "north" else 6 - km, f"{name}{i}")
        for (name, i), km in places.items()
        if 0 <= km < 6 and not (stuck and (name, i) == ("south", stuck[1] + 3))
    ]
    return message(time, *buses)


@pytest.mark.slow
def test_a_stuck_bus_gets_ranked_responses_and_advice_follows_the_one_that_is_accepted(tmp_path):
    flows = [
        tj.Demand(line=name, origin=i, destination=7, per_hour=90) for name in ("north", "south") for i in (1, 4, 6)
    ]
    scenario, stuck, options = (
        in_blocks(demand=flows),
        ("north", 10),
        {"orders": tmp_path / "log", "standby": ["south:1"]},
    )
    with desk(scenario, controller="timetable", **options) as (rig, client):
        for rig.now in range(NOW - 600, NOW + 90, 30):
            assert rig.now > NOW + 30 or client.get("/board.json").json()["incidents"] == []
            rig.poll(on_the_road(rig.now, stuck))
        assert rig.service.incidents.rank_one() and not rig.service.incidents.rank_one()
        (incident,) = client.get("/board.json").json()["incidents"]
        assert incident["words"].startswith("Bus B10 is stuck near n2")
        best, *_, nothing = incident["offers"]
        assert (
            best["is_best"]
            and best["hours_saved"]["mean"] > 1
            and "standby" in best["kind"]
            and nothing["kind"] == "nothing"
        )

        spread = next(
            each for each in incident["offers"] if any(change["kind"] == "hold" for change in each["changes"])
        )
        shift = max((each for each in spread["changes"] if each["kind"] == "shift"), key=lambda each: each["planned"])
        assert client.post("/responses", json={"incident": incident["id"], "response": "other"}).status_code == 409
        assert client.post("/responses", json={"incident": incident["id"], "response": spread["id"]}).status_code == 200
    with desk(scenario, controller="timetable", **options) as (rig, client):

        def planned_start():
            rig.now += 1
            rig.poll(on_the_road(rig.now, stuck))
            buses = rig.service.adviser.buses()[shift["line"]]
            return next(each.run.start for each in buses if round(each.run.planned) == shift["planned"])

        rig.now = NOW + 70
        assert planned_start() == shift["planned"] + shift["amount"]
        board = client.get("/board.json").json()
        assert {"vehicle": "B10", "reason": "it has broken down"} in board["skipped"]
        assert board["incidents"][0]["response"]["orders"] == spread["orders"]
        (hold,) = (each for each in spread["changes"] if each["kind"] == "hold")
        held = [
            (row["sequence"] - 1, row["hold_s"])
            for row in board["advice"]
            if row["reason"] == "the response to an incident"
        ]
        assert held == [(hold["stop"], hold["amount"])]
        client.post("/responses", json={"incident": incident["id"], "response": "undo"})
        assert planned_start() == shift["planned"]


def test_cancellations_blockages_and_declared_breakdowns_are_noticed():
    with desk() as (rig, client):

        def incidents():
            return [each["words"].split(" near ")[0] for each in client.get("/board.json").json()["incidents"]]

        cancelled = [update(f"north{i}", schedule_relationship="CANCELED") for i in (2, 16)]
        for rig.now in range(NOW, NOW + 420, 60):
            queue = bus("a", 3.4, "north10"), bus("b", min(2 + (rig.now - NOW) / 110, 3.35), "north11")
            rig.poll(message(rig.now, *queue, bus("c", 5.5 - (rig.now - NOW) / 110, "south12"), updates=cancelled))
        assert incidents() == ["2 buses are stuck", "The 08:20 of line north is cancelled"]
        assert [client.post("/breakdowns", json={"vehicle": name}).status_code for name in "cx"] == [200, 409]
        rig.poll(message(rig.now + 1, bus("a", 3.7, "north10"), bus("c", 2.2, "south12")))
        assert incidents() == ["Bus c has broken down"]
        dismissal = {"incident": client.get("/board.json").json()["incidents"][0]["id"], "response": "dismiss"}
        assert client.post("/responses", json=dismissal).status_code == 200 and incidents() == []
