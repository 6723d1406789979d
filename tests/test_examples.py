"""Each invented example has the trait that it is named for."""

import numpy as np
import pytest

import transitjax as tj
from benchmarks import town
from benchmarks.networks import NETWORKS, replicated
from tests import networks, reference
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.arrays.gaps import shared_links
from transitjax.scenario.storage.folder import example_names


def per_bus(scenario, wanted):
    (line,) = scenario.lines
    return sum(flow.per_hour for flow in scenario.demand if wanted(flow)) * line.headway_s / 3600


def test_every_example_has_a_script():
    assert set(example_names()) == {"metronit", "town", *NETWORKS}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_script_makes_the_bundled_folder(name):
    bundled = tj.load_scenario(name)
    assert NETWORKS[name]() == bundled
    assert "invented" in bundled.assumptions[0]


def test_the_town_is_its_bundled_feed_with_a_trunk_blocks_and_a_timetable(cli, tmp_path):
    assert (
        cli("example", "town-feed", tmp_path / "copy")[0] == 0
        and cli("example", "town-feed", tmp_path / "copy")[0] == 2
    )
    written, copied = (
        {path.name: path.read_text() for path in folder.iterdir()}
        for folder in (town.write_feed(tmp_path / "script"), tmp_path / "copy")
    )
    bundled, imported = tj.load_scenario("town"), town.town(tmp_path / "copy")
    assert written == copied and "invented" in bundled.assumptions[0]
    for ours, theirs in zip(bundled.lines, imported.lines, strict=True):
        assert (ours.trips, ours.given_times()) == (theirs.trips, theirs.given_times())
        assert all(trip.block for trip in ours.trips) and any(stop.timepoint for stop in ours.stops)
    assert len(shared_links(bundled)) == 2 * 9


def test_pulse_has_every_line_due_at_the_centre_together():
    scenario = tj.load_scenario("pulse")
    schedule = np.asarray(build_network(scenario).stops.all.arrival)
    due = [
        line.offset_s + times[[stop.stop for stop in line.stops].index("centre")]
        for line, times in zip(scenario.lines, schedule, strict=True)
    ]
    assert np.ptp(due) < 15
    assert {line.headway_s for line in scenario.lines} == {1200}
    assert len({(flow.line, flow.to_line) for flow in scenario.demand if flow.to_line}) == 8


def test_long_quiet_has_under_one_boarding_per_bus_at_every_stop():
    scenario = tj.load_scenario("long-quiet")
    assert len(scenario.lines[0].stops) == 60
    assert max(per_bus(scenario, lambda flow, stop=stop: flow.origin == stop) for stop in range(1, 61)) < 1


def test_crowded_leaves_people_behind_although_even_headways_would_carry_them():
    scenario = tj.load_scenario("crowded")
    loads = [per_bus(scenario, lambda flow, stop=stop: flow.origin <= stop < flow.destination) for stop in range(1, 22)]
    assert max(loads) < scenario.lines[0].capacity
    # The plain Python simulator, because it compiles nothing.
    days = reference.replicate(scenario, replications=8)
    assert 0.02 < sum(days["denied_passengers"]) / sum(days["passengers"]) < 0.1


def test_copies_behave_as_the_original_and_share_nothing():
    surge = tj.Period(start="07:30", end="08:00", line="A", demand_factor=2)
    slow = tj.Period(start="07:00", end="08:00", running_factor=1.5)
    one = networks.two_lines(factors=[surge], disruptions=[slow])
    three = replicated(one, 3)
    small, large = build_network(one), build_network(three)
    for field in ("rate", "transfer_rate", "arrival", "capacity"):
        np.testing.assert_array_equal(getattr(large.stops.all, field), np.tile(getattr(small.stops.all, field), (3, 1)))
    np.testing.assert_array_equal(large.factors, np.tile(small.factors, (3, 1, 1, 1)))
    changes = {(flow.line, flow.to_line) for flow in three.demand if flow.to_line}
    assert changes == {(f"{a}/{copy}", f"{b}/{copy}") for a, b in ("AB", "BA") for copy in (1, 2, 3)}
    assert len({stop.stop for line in three.lines for stop in line.stops}) == 3 * 9
