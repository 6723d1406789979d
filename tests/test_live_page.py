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
            page.wait_for_selector(".action")
            yield rig, page
            assert not errors and all(request.startswith(rig.url) for request in requests)
        assert "does not answer" in page.wait_for_selector("#status.withdrawn").inner_text()
        assert page.locator(".orders li, .strip .bus, .action.hold").count() == 0
        page.close()


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_inner_texts()]


def test_the_board_lists_what_to_do_and_draws_the_lines(browser):  # noqa: F811
    with opened(browser, two_routes(), "#units=kmh") as (rig, page):
        # `b` will be 30 s behind `a`, and is to leave half a headway after it. The clock is Zurich's.
        assert texts(page, ".orders .action") == [
            "Leave at 08:00:10",
            "Hold 110 s, until 08:03:05",
            "Leave at 08:10:10",
        ]
        assert texts(page, ".orders .hold > *") == [
            *("08:01 in 1 min", f"R{MARKUP}", "Hold 110 s, until 08:03:05", LONG_NAME, "bus ahead is only 30 s away")
        ]
        assert page.locator("img").count() == 0 and "depot: it names no trip" in page.text_content("#skipped")
        first = "section:first-child"
        assert texts(page, f"{first} .label") == ["Sf 2 early", "a 5 late", f"{MARKUP} 4 early", "d"]
        assert (
            texts(page, f"{first} .name") == ["n0", LONG_NAME, "n6"] and page.locator(f"{first} .shared").count() == 2
        )
        lefts = [marker.bounding_box()["x"] for marker in page.locator(f"{first} .bus").all()]
        assert lefts == sorted(lefts, reverse=True) and page.locator(f"{first} .gap").all_text_contents() == ["0.5"]
        one, other = (page.locator(f"{first} .label").nth(i).bounding_box() for i in (1, 2))
        assert abs(one["y"] - other["y"]) >= one["height"]

        assert "Speed up to 38 km/h on average after" in texts(page, ".speeds li")[0]
        page.select_option("#units", "mph")
        page.wait_for_selector(".speeds :text('24 mph')")
        page.select_option("#route", "S")
        page.wait_for_selector(".orders .hold", state="detached")
        assert (texts(page, ".orders .who"), page.locator("section").count()) == (["Se"], 1)
        for viewport in (NARROW, WIDE):
            page.set_viewport_size(viewport)
            assert overflow(page) == 0

        rig.poll(lambda handler: send(handler, b"", 500))
        assert "HTTP 500" in page.wait_for_selector("#status.withdrawn").inner_text()
        assert page.locator(".orders li, .strip .bus").count() == 0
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
        page.click(".orders .leave:last-child .who")
        page.wait_for_selector("#vehicle :text('Leave at 08:10:10')")
        page.go_back()
        page.wait_for_selector(".orders")
        assert "km/h" not in page.inner_text("body") and "mph" not in page.inner_text("body")
