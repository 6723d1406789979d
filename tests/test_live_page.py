"""The dispatcher's page, in a browser."""

import contextlib

import transitjax as tj
from tests.browser import NARROW, WIDE, browser, overflow, visit  # noqa: F401
from tests.live import NOW, Rig, bunched, bus, loopback_feed, message, route, send, serving

MARKUP = "<img src=x onerror=alert(1)>"
LONG_NAME = "Avenue of the Twenty-Fifth of September at the Old Waterworks"


def two_routes(**limits):
    """Route S joins R from its third stop to its fifth. Passengers keep to their own lines."""
    north, other = route().lines
    names = {"n3": {"name": LONG_NAME, "timepoint": True}}
    north = north.replace(
        name="R: Northbound", stops=[stop.replace(**names.get(stop.stop, {})) for stop in north.stops]
    )
    stops = [stop if 2 <= i <= 4 else stop.replace(stop=f"s{i}") for i, stop in enumerate(north.stops)]
    other = other.replace(route_id="S", direction_id="0", stops=stops)
    return route(lines=[north, other], control=tj.ControlLimits(max_hold_share=1, **limits))


BUSES = message(
    NOW,
    bus("a", 2.65, "north10"),
    bus("b", 2.35, "north12") | {"vehicle": {"id": "b", "label": MARKUP}},
    bus("d", 0, "north14"),
    bus("e", 0, "south12"),
    bus("f", 3.5, "south11"),
    bus("depot", 1, {}),
)


@contextlib.contextmanager
def opened(chromium, scenario, address="", viewport=WIDE, spec="even-headway:alpha=0.5,fastest=true"):
    with loopback_feed() as feed:
        rig = Rig(feed, scenario, spec)
        with serving(rig.app, rig.listener):
            rig.poll(BUSES)
            page, requests, errors = visit(chromium, rig.url + address, viewport)
            page.wait_for_selector(".action >> visible=true")
            yield rig, page
            assert not errors and all(request.startswith(rig.url) for request in requests)
        assert "does not answer" in page.wait_for_selector("#status.withdrawn").inner_text()
        assert page.locator(".orders li, .strip .bus, .action.hold").count() == 0 and not page.is_visible("#board")
        page.close()


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_inner_texts()]


def test_the_board_lists_what_to_do_and_draws_the_lines(browser):  # noqa: F811
    with opened(browser, two_routes(), "#units=kmh") as (rig, page):
        # `b` will be 30 s behind `a`, and is to leave half a headway after it. The clock is Zurich's.
        assert texts(page, ".orders li > *") == [
            *("08:01 in 1 min", f"R {MARKUP}", "Hold 110 s, until 08:03:05", LONG_NAME, "bus ahead is only 30 s away"),
            "Given Decline",
        ]
        # Buses that only have to leave as timetabled are folded away.
        assert not page.is_visible(".starts")
        page.click(".routine summary")
        assert texts(page, ".starts .action") == ["Leave at 08:00:10", "Leave at 08:10:10"]
        assert page.locator("img").count() == 0 and "depot: it names no trip" in page.text_content("#skipped")
        first = "section:first-child"
        assert texts(page, f"{first} .troubles")[0].startswith(f"{MARKUP} is only 0.5 min behind the bus ahead")
        assert texts(page, f"{first} .label") == ["Sf 2 early", "a 5 late", f"{MARKUP} 4 early", "d"]
        assert (
            texts(page, f"{first} .name") == ["n0", LONG_NAME, "n6"] and page.locator(f"{first} .shared").count() == 2
        )
        lefts = [marker.bounding_box()["x"] for marker in page.locator(f"{first} .bus").all()]
        assert lefts == sorted(lefts, reverse=True) and page.locator(f"{first} .gap").all_text_contents()[0] == "0.5"
        one, other = (page.locator(f"{first} .label").nth(i).bounding_box() for i in (1, 2))
        assert abs(one["y"] - other["y"]) >= one["height"]

        assert "Speed up to 38 km/h on average after" in texts(page, ".speeds li")[0]
        page.select_option("#units", "mph")
        page.wait_for_selector(".speeds :text('24 mph')")
        page.select_option("#route", "S")
        page.wait_for_selector(".orders .hold", state="detached")
        assert (texts(page, ".starts .who"), page.locator("section").count()) == (["S e"], 1)
        assert not page.is_visible("#skipped")
        for viewport in (NARROW, WIDE):
            page.set_viewport_size(viewport)
            assert overflow(page) == 0

        rig.poll(lambda handler: send(handler, b"", 500))
        assert "HTTP 500" in page.wait_for_selector("#status.withdrawn").inner_text()
        assert page.locator(".orders li, .strip .bus").count() == 0 and not page.is_visible("#board")
        rig.poll(bunched(NOW + 1))
        page.wait_for_selector("#status:not(.withdrawn)")


def test_one_vehicle_reads_on_a_phone(browser):  # noqa: F811
    with opened(browser, two_routes(slower_kmh=0, faster_kmh=0), "#vehicle=b", NARROW) as (_, page):
        assert texts(page, "#vehicle p")[:3] == [
            "Hold 110 s, until 08:03:05",
            f"at {LONG_NAME}, in 1 min",
            "bus ahead is only 30 s away",
        ]
        box = page.locator("#vehicle .action").bounding_box()
        assert overflow(page) == 0 and box["height"] > 40 and box["y"] + box["height"] < NARROW["height"]
        page.click(".back")
        page.click(".routine summary")
        boxes = [each.bounding_box() for each in page.locator("#orders :is(a, button, summary), select, .strip").all()]
        assert all(box["x"] + box["width"] <= NARROW["width"] for box in filter(None, boxes))
        assert all(min(box["width"], box["height"]) >= 44 for box in filter(None, boxes) if box["height"] > 2)
        page.click(".starts .leave:last-child .who")
        page.wait_for_selector("#vehicle :text('Leave at 08:10:10')")
        page.go_back()
        page.wait_for_selector(".orders")
        assert "km/h" not in page.inner_text("body") and "mph" not in page.inner_text("body")


def pressed(page):
    return page.locator(".orders [aria-pressed=true]").all_inner_texts()


def test_a_mark_shows_on_every_page_and_is_kept_over_a_restart(browser, tmp_path):  # noqa: F811
    with loopback_feed() as feed:
        rig = Rig(feed, two_routes(), "even-headway:alpha=0.5", orders=tmp_path / "log")
        port = rig.listener.getsockname()[1]
        with serving(rig.app, rig.listener):
            rig.poll(BUSES)
            (desk, _, errors), (phone, *_) = (visit(browser, rig.url, viewport) for viewport in (WIDE, NARROW))
            phone.click(".orders button.given")
            for page in (phone, desk):
                page.wait_for_selector(".orders li.given")
                assert pressed(page) == ["Given"]
            desk.focus(".orders button.declined")
            desk.keyboard.press("Enter")
            phone.wait_for_selector(".orders li.declined")
            desk.click(".orders button.given")
            phone.wait_for_selector(".orders li.given")
            assert not errors
        desk.wait_for_selector("#status.withdrawn")

        rig = Rig(feed, two_routes(), "even-headway:alpha=0.5", orders=tmp_path / "log", port=port)
        with serving(rig.app, rig.listener):
            assert "starting" in desk.wait_for_selector("#status:has-text('starting')").inner_text()
            assert not desk.is_visible("#board")
            rig.poll(BUSES)
            for page in (phone, desk):
                page.wait_for_selector(".orders li.given")
            # The pages that were open have taken the new service's key.
            phone.click(".orders button.given")
            desk.wait_for_selector(".orders li.hold:not(.given)")
            assert pressed(desk) == [] and not phone.is_visible("#refused")

            rig.service.orders._database.execute("PRAGMA query_only = ON")
            phone.click(".orders button.given")
            assert "Not saved" in phone.wait_for_selector("#refused:visible").inner_text() and pressed(phone) == []
        for page in (phone, desk):
            page.close()


def test_a_hold_counts_down_and_redrawing_keeps_the_focus_and_the_scroll(browser):  # noqa: F811
    small = {"width": 360, "height": 400}
    with opened(browser, two_routes(min_hold_s=15), viewport=small) as (rig, page):
        page.focus(".orders button.declined")
        page.evaluate("scrollTo(0, 150); document.activeElement.wasFocused = true")
        for rig.now in (NOW + 70, NOW + 150, NOW + 178):
            rig.poll(
                message(rig.now, bus("a", 2.65 + (rig.now - NOW) / 110, "north10"), bus("b", 3, "north12", speed=0))
            )
            page.wait_for_selector(f".orders :text('Hold: {NOW + 185 - rig.now} s left, until 08:03:05')")
        assert page.evaluate("[document.activeElement.wasFocused, scrollY > 50]") == [True, True]
