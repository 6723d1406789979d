"""The bundled reconstruction against what Manasra and Toledo (2019) publish. Their figures are typed in again here."""

import itertools

import numpy as np
import pytest

import transitjax as tj
from benchmarks import metronit

# Line: headway in minutes, boardings per hour, stops.
TABLE_1 = {
    "1-north": (4, 2230, 41),
    "1-south": (4, 2600, 42),
    "2-north": (6, 1000, 26),
    "2-south": (7, 420, 27),
    "3-north": (5, 1120, 28),
    "3-south": (5, 650, 28),
}


@pytest.fixture(scope="module")
def scenario():
    return tj.load_scenario("metronit")


def test_the_script_makes_the_bundled_folder(scenario):
    assert metronit.metronit() == scenario


def test_it_says_that_it_is_a_reconstruction(scenario, cli):
    assert "reconstruction" in scenario.assumptions[0]
    assert "schematic" in scenario.assumptions[0]
    code, out, _ = cli("check", "metronit")
    assert code == 0
    assert "reconstruction" in out


def test_lines_are_those_of_table_1(scenario):
    assert [line.line for line in scenario.lines] == list(TABLE_1)
    for line in scenario.lines:
        boardings = sum(flow.per_hour for flow in scenario.demand if line.line in (flow.line, flow.to_line))
        assert (line.headway_s / 60, boardings, len(line.stops)) == pytest.approx(TABLE_1[line.line], rel=1e-3)


def test_one_journey_in_eight_changes_at_one_of_three_terminals(scenario):
    stops = {line.line: line.stops for line in scenario.lines}
    changing = [flow for flow in scenario.demand if flow.to_line]
    share = sum(flow.per_hour for flow in changing) / sum(flow.per_hour for flow in scenario.demand)
    assert share == pytest.approx(0.12, abs=1e-3)
    ends = {(stops[f.line][f.destination - 1].name, stops[f.to_line][f.to_origin - 1].name) for f in changing}
    assert ends == {(f"{name} Hamifratz",) * 2 for name in ("Merkazit", "Lev", "Hutsot")}
    assert stops["1-south"][17 - 1].name == "Merkazit Hamifratz"


def test_spread_bounds_and_weights_are_the_papers(scenario):
    cvs = [stop.run_sd_s / stop.run_mean_s for line in scenario.lines for stop in line.stops[:-1]]
    assert np.mean(cvs) == pytest.approx(0.23, abs=1e-3)
    assert scenario.control == tj.ControlLimits(max_hold_share=0.1, slower_kmh=5, faster_kmh=2, compliance=1)
    assert scenario.weights == tj.Weights(riding=1, dwell=1, holding=1, waiting=2, transfer=2, denied=2)


def test_the_map_agrees_with_the_distances(scenario):
    places = {}
    for line in scenario.lines:
        for here, there in itertools.pairwise(line.stops):
            lat, lon = np.radians([[here.lat, there.lat], [here.lon, there.lon]])
            haversine = np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat).prod() * np.sin(np.diff(lon) / 2) ** 2
            assert 2 * 6_371_000 * np.arcsin(np.sqrt(haversine.item())) == pytest.approx(here.distance_m, abs=2)
        for stop in line.stops:
            assert places.setdefault(stop.stop, (stop.lat, stop.lon)) == (stop.lat, stop.lon)


def test_no_control_is_within_tolerance_on_days_that_the_fit_never_saw(scenario):
    seed = 77
    assert seed not in (metronit.FIT_SEED, metronit.CHECK_SEED)
    assert scenario.end - scenario.start == 3 * 3600
    ours = {key: value.mean for key, value in tj.compare(scenario, ["none"], seed=seed).summary()["none"].items()}
    minutes = ours["passengers"] / 60
    assert ours["riding_s"] * minutes == pytest.approx(212_531, rel=0.05)
    assert ours["dwell_s"] * minutes == pytest.approx(41_667, rel=0.05)
    assert (ours["waiting_s"] + ours["transfer_s"] + ours["denied_s"]) * minutes == pytest.approx(65_844, rel=0.05)
    assert ours["wait_per_transfer_s"] == pytest.approx(211, rel=0.15)
    assert 145 / 2 < ours["denied_passengers"] < 145 * 2
