"""Scenario folders with blocks, published times and passengers' choices."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import transitjax as tj
from tests import networks, service
from tests.test_scenario import assert_refused, edit
from transitjax.scenario.arrays.published import Publisher
from transitjax.scenario.arrays.trips import plan_trips

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(STORED / "scenario-2", tmp_path / "scenario"))


def test_a_folder_in_format_2_still_means_the_same():
    scenario = tj.load_scenario(STORED / "scenario-2")
    out, back, short = scenario.lines
    assert scenario.passengers == tj.Passengers(choice="first-bus", timed_early_s=180)
    assert [
        (each.timed_share, each.min_layover_s, each.absent_share, each.whole_service) for each in scenario.lines
    ] == [
        (0.5, 120, 0.05, True),
        (0.25, 90, 0, True),
        (0, 0, 0, False),
    ]
    assert [(stop.scheduled_s, stop.timepoint) for stop in out.stops] == [(0, True), (None, False), (330, False)]
    assert out.trips == (
        tj.Trip(departure="23:40", trip="o1", block="007"),
        tj.Trip(departure="24:00", trip="o2", block="007", scheduled_s=(None, 160, 350)),
        tj.Trip(departure="24:20", trip="o3"),
    )
    assert back.given_times(back.trips[1]) == [10, 190.5, 320] and short.given_times() == [None, None]


def twins():
    """Two trips leave together, and only the second has times of its own."""
    trips = [tj.Trip(departure="08:00"), tj.Trip(departure="08:00", scheduled_s=(None, 200, None))]
    return networks.single_line(lines=[networks.line("A", 7, trips=trips)])


@pytest.mark.parametrize("make", [lambda: tj.load_scenario(STORED / "scenario-2"), service.network, twins])
def test_it_reads_back_as_it_was_saved(make, tmp_path):
    tj.save_scenario(make(), tmp_path / "saved")
    assert tj.load_scenario(tmp_path / "saved") == make() == tj.Scenario(**make().model_dump())
    assert "format = 2" in (tmp_path / "saved" / "scenario.toml").read_text()


def test_a_scenario_without_the_new_fields_is_saved_in_format_1_and_leaves_no_stale_times(copy):
    tj.save_scenario(networks.single_line(), copy, overwrite=True)
    assert "format = 1" in (copy / "scenario.toml").read_text()
    assert not list(copy.glob("stop_times*")) and tj.load_scenario(copy) == networks.single_line()


def test_format_1_keeps_its_meaning_beside_columns_and_files_with_the_new_names(copy):
    (copy / "scenario.toml").write_text('format = 1\nstart = "23:30"\nend = "24:30"')
    with pytest.warns(UserWarning, match="ignored in format 1") as said:
        scenario = tj.load_scenario(copy)
    assert len(said) == 8 and scenario.lines[0].trips[1] == tj.Trip(departure="24:00", trip="o2")
    tj.save_scenario(scenario, copy, overwrite=True)
    assert (copy / "stop_times.csv").exists(), "in format 1, that file is the user's own"


FAULTS = [
    ("trips.csv", "back,23:50", "back,23:45", "trips.csv, row 5, column block", "block '007' overlap"),
    ("trips.csv", "24:20,o3,", "24:10,o3,007", "column block", "block '007' overlap"),
    ("stop_times.csv", "3,350", "3,601", "trips.csv, row 6, column block", "runs until 24:10:01"),
    ("stops.csv", "20,180,1", "20,5,1", "stops.csv, row 6, column scheduled_s", "run backwards"),
    ("stop_times.csv", "3,350", "3,150", "stop_times.csv, row 3, column scheduled_s", "run backwards"),
    ("stop_times.csv", "190.5", "400", "stop_times.csv, row 4, column scheduled_s", "run backwards"),
    ("stop_times.csv", "190.5", "-4", "stop_times.csv, row 4, column scheduled_s", "greater than or equal to 0"),
    ("lines.csv", "0.25", "25", "lines.csv, row 3, column timed_share", "less than or equal to 1"),
    ("lines.csv", "0.05", "-0.1", "lines.csv, row 2, column absent_share", "greater than or equal to 0"),
    ("lines.csv", "20,,,,", "20,,,,1", "lines.csv, row 4, column whole_service", "lists no trips"),
    ("stop_times.csv", "back,24:10", "back,24:11", "stop_times.csv, row 4, column departure", "no trip at 24:11"),
    ("stop_times.csv", "back,24:10", "short,24:10", "stop_times.csv, row 4, column departure", "no trip at 24:10"),
    ("stop_times.csv", "back,24:10", "black,24:10", "stop_times.csv, row 4, column line", "not in lines.csv"),
    ("stop_times.csv", "24:10,2", "24:10,4", "stop_times.csv, row 4, column sequence", "from 1 to 3"),
    ("stop_times.csv", "24:00,3", "24:00,2", "stop_times.csv, row 3, column sequence", "row 2 gives"),
    ("trips.csv", "24:20,o3", "24:00,o3", "stop_times.csv, row 2, column departure", "several trips"),
    ("scenario.toml", "first-bus", "any", "scenario.toml, key passengers.choice", "'own-line' or 'first-bus'"),
    ("scenario.toml", "format = 2", "format = 1", "scenario.toml, key passengers", "format = 2"),
]


@pytest.mark.parametrize(("name", "old", "new", "place", "remedy"), FAULTS)
def test_a_fault_is_named_with_its_place_and_remedy(cli, copy, name, old, new, place, remedy):
    edit(copy / name, old, new)
    assert_refused(cli("check", copy), place, remedy)


def test_a_time_that_is_not_given_lies_between_its_neighbours_as_the_usual_times_do():
    scenario = tj.load_scenario(STORED / "scenario-2")
    times = Publisher(scenario, np.full((3, 8), 10.0)).times(0, plan_trips(scenario)[0])
    # The usual times from the first departure are 130 s to the second, and 280 s to the last arrival.
    np.testing.assert_allclose(times.departure[:2, :2], [[0, 330 * 130 / 280], [0, 160]])
    np.testing.assert_allclose(times.arrival[:, 2], [330, 350, 330])


def test_a_whole_service_gains_no_trips_and_a_block_is_run_from_its_beginning():
    def first_and_last(features):
        scenario = service.network(["published"])
        lines = [service.line(name, features, 50, 0, 0, -20, 30) for name in service.STOPS]
        return [int(time) for time in plan_trips(scenario.replace(lines=lines))[0][[0, -1]]]

    assert first_and_last([])[0] > -4000 and first_and_last(["blocks"])[0] == -20 * service.HEADWAY
    assert plan_trips(service.network(["hours"]))[0].tolist() == [service.HEADWAY * k for k in range(1, 10)]


def test_check_describes_the_service(cli):
    code, out, err = cli("check", STORED / "scenario-2")
    assert (code, err) == (0, "")
    assert "1 blocks; 3 timepoints; passengers take the first bus" in out


@pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
def test_timetable_is_the_baseline_where_there_are_timepoints_and_results_keep_the_scenario(monkeypatch, tmp_path):
    monkeypatch.setattr("transitjax.study.compare.run.DEFAULT_CONTROLLERS", ())
    scenario = tj.load_scenario(STORED / "scenario-2")
    scenario = scenario.replace(lines=[each.replace(absent_share=0.6) for each in scenario.lines])
    result = tj.compare(scenario, trajectories=4)
    assert list(result.runs) == ["timetable"]
    result.save(tmp_path / "out")
    assert tj.load_comparison(tmp_path / "out").scenario == scenario
    assert result.trajectories.filter(replication=0).height < result.runs["timetable"].visits / 32 / 0.4
    tj.write_report(result, tmp_path / "report.html")


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        (
            "trips.csv",
            "back,23:50,b1,007\nback,24:10,b2,007",
            "back,00:10,b1,",
            "row 5, column departure: .* like 24:10",
        ),
        (
            "lines.csv",
            "out,1200",
            "out,600",
            "row 2, column headway_s: is 600, but trips.csv runs this line every 1200 s",
        ),
    ],
)
def test_a_timetable_that_is_probably_a_slip_gets_a_warning(copy, name, old, new, words):
    (copy / "stop_times.csv").unlink()
    edit(copy / name, old, new)
    with pytest.warns(UserWarning, match=words):
        tj.load_scenario(copy)


def test_a_timetable_with_no_rows_gets_a_warning(tmp_path):
    tj.save_scenario(networks.single_line(), tmp_path / "saved")
    (tmp_path / "saved" / "trips.csv").write_text("line,departure\n")
    with pytest.warns(UserWarning, match="lists no trips"):
        tj.load_scenario(tmp_path / "saved")
