"""One comparison for the tests of figures and pages, under names that a page or a plot could mistake for markup."""

import functools

from tests import networks

MARKUP = '<img src="x.png"><script>alert(1)</script>'
MATH = r"_cost $\frac{1}$"
HEBREW = "קו 12 (צפון)"


@functools.cache
def awkward():
    first = networks.line(HEBREW)
    stops = [stop.replace(name="</text>\x01&amp;", lat=50, lon=i / 100) for i, stop in enumerate(first.stops)]
    first, second = first.replace(name=MARKUP, stops=stops), networks.line("B", offset_s=60)
    # Its passengers keep to their own line, so sharing the road changes no array's shape.
    second = second.replace(stops=[*second.stops[:2], *stops[2:]])
    scenario = networks.two_lines(
        name=f"</title>{MARKUP}",
        assumptions=[f"A reconstruction. {MARKUP} {'long' * 60}"],
        lines=[first, second],
        provenance={"warnings": [f"left out {MARKUP}"]},
        demand=[
            *networks.every_pair(HEBREW, 40),
            *networks.every_pair("B", 20),
            networks.transfer(HEBREW, "B", 40, 20),
            networks.transfer("B", HEBREW, 30, 20),
        ],
    )
    return networks.run(scenario, {"none": "none", MARKUP: "fastest", MATH: "even-headway"}, what_ifs=True)
