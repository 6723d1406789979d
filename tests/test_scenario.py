"""The scenario folder: what it means, what is refused and how, and the `check` and `example` commands."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transitjax as tj
from tests.networks import every_pair, line, single_line, transfer, two_lines

STORED = Path(__file__).parent / "stored" / "scenario-1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "scenario")


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def test_a_folder_in_format_1_still_means_the_same():
    bridge = {"stop": "1.0", "name": "Brücke", "lat": 47.37, "lon": 8.54}
    market = {"stop": "2", "name": "Markt, Nord", "lat": 47.376, "lon": 8.545}
    ring = [
        tj.Stop(**bridge, distance_m=800, run_mean_s=110, run_sd_s=20, stop_sequence=0),
        tj.Stop(**market, distance_m=650.5, run_mean_s=95, run_sd_s=15, control=False, stop_sequence=10),
        tj.Stop(**bridge, stop_sequence=20),
    ]
    spur = [tj.Stop(stop="3", distance_m=1200, run_mean_s=150, run_sd_s=30), tj.Stop(stop="4")]
    trips = [tj.Trip(departure=85_200, trip="late-1"), tj.Trip(departure=87_330, trip="late-2")]
    running = {"offset_s": 60, "dispatch_sd_s": 20, "overtaking": False, "route_id": "7", "direction_id": "0"}
    first_link = {"line": "007", "first_stop": 1, "last_stop": 1}
    assert tj.load_scenario(STORED) == tj.Scenario(
        name="Ring and spur",
        start=84_600,
        end=88_200,
        timezone="Europe/Zurich",
        assumptions=["The network is invented."],
        dwell=tj.Dwell(door_s=4, boarding_s=3, alighting_s=2, doors="separate"),
        control=tj.ControlLimits(max_hold_share=0.2, slower_kmh=4, faster_kmh=3, compliance=0.9, passenger_counts=True),
        weights=tj.Weights(riding=1, dwell=1.5, holding=2, waiting=2.5, transfer=3, denied=4),
        lines=[
            tj.Line(line="007", name="Ring", headway_s=900, capacity=12, stops=ring, **running),
            tj.Line(line="NA", name="Spur", headway_s=1800, capacity=30, stops=spur, trips=trips),
        ],
        demand=[
            tj.Demand(line="007", origin=1, destination=3, per_hour=20),
            transfer("007", "NA", 12.5, 45, destination=2, to_origin=1, to_destination=2),
            tj.Demand(line="NA", origin=1, destination=2, per_hour=10),
        ],
        factors=[tj.Period(start=86_400, end=97_200, demand_factor=0.5, running_factor=0.9)],
        disruptions=[tj.Period(start=84_900, end=86_100, demand_factor=2, running_factor=1.5, **first_link)],
    )


def test_defaults(copy):
    (copy / "scenario.toml").write_text('format = 1\nstart = "23:30"\nend = "24:30"')
    scenario = tj.load_scenario(copy)
    assert scenario.name == "scenario"
    assert dict(scenario.dwell) == {"door_s": 5, "boarding_s": 2.5, "alighting_s": 1.5, "doors": "shared"}
    assert list(dict(scenario.control).values()) == [0.1, 5, 2, 1, False, None, 0, 0, 0, 0]
    assert list(dict(scenario.weights).values()) == [1, 1, 1, 2, 2, 2]


AWKWARD = ["007", "1.0", "NA", "null", "=1+1", "'-x", "+41", 'a,"b";c', "two\nlines", "קו 1", "1E5"]
TEXTS = st.sampled_from(AWKWARD) | st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=8)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(TEXTS, TEXTS, st.floats(1e-9, 99), st.floats(0.1, 9999), st.integers(0, 60 * 3600))
def test_a_saved_scenario_loads_as_it_was(name, stop, rate, seconds, start):
    stops = [tj.Stop(stop=stop, name=name, distance_m=seconds, run_mean_s=seconds, run_sd_s=rate), tj.Stop(stop=name)]
    trips = [tj.Trip(departure=start + 0.5, trip=stop)]
    scenario = tj.Scenario(
        name=name,
        start=start,
        end=start + 3600,
        lines=[tj.Line(line=name, headway_s=600, capacity=50, stops=stops, trips=trips)],
        demand=every_pair(name, rate, 2),
        disruptions=[tj.Period(start=start, end=start + 1, line=name, running_factor=1 + rate)],
    )
    with tempfile.TemporaryDirectory() as folder:
        tj.save_scenario(scenario, folder)
        assert tj.load_scenario(folder) == scenario


def test_saving_over_a_scenario_must_be_asked_for_and_leaves_none_of_the_old_one(copy):
    (copy / "notes.txt").write_text("mine")
    with pytest.raises(tj.InputError, match="overwrite"):
        tj.save_scenario(single_line(), copy)
    assert tj.load_scenario(copy) == tj.load_scenario(STORED)
    tj.save_scenario(single_line(), copy, overwrite=True)
    assert tj.load_scenario(copy) == single_line() and (copy / "notes.txt").read_text() == "mine"


def test_harmless_differences_change_nothing(copy):
    edit(copy / "stops.csv", "NA,2,4,,,,", "NA,2,4,0,0,0,")
    edit(copy / "lines.csv", ",20,0,Ring", ",20,0.0,Ring")
    header, *rows = (copy / "stops.csv").read_text(encoding="utf-8").splitlines()
    (copy / "stops.csv").write_text("\n".join([header, *reversed(rows)]), encoding="utf-8")
    (copy / "trips.csv").rename(copy / "Trips.CSV")
    assert tj.load_scenario(copy / "scenario.toml") == tj.load_scenario(STORED)


# The file, a change to it, the place that the message must name, and part of its remedy.
FAULTS = [
    ("demand.csv", "007,1,3,20", "007,3,1,20", "demand.csv, row 2, column destination", "swap them"),
    ("demand.csv", "007,1,3,20", "007,1,4,20", "demand.csv, row 2, column destination", "up to 3"),
    ("demand.csv", "007,1,3,20", "7,1,3,20", "demand.csv, row 2, column line", "use one of 007, NA"),
    ("demand.csv", "12.5,NA", "12.5,B", "demand.csv, row 3, column to_line", "use one of 007, NA"),
    ("demand.csv", "NA,1,2,45", "NA,,2,45", "demand.csv, row 3, column to_origin", "a transfer needs"),
    ("demand.csv", "NA,1,2,45", "NA,2,1,45", "demand.csv, row 3, column to_destination", "swap them"),
    ("demand.csv", "NA,1,2,45", "007,2,3,45", "demand.csv, row 3, column to_line", "one direct flow"),
    ("demand.csv", "12.5", "-12.5", "demand.csv, row 3, column per_hour", "greater than or equal to 0"),
    ("demand.csv", "12.5", "inf", "demand.csv, row 3, column per_hour", "number"),
    ("demand.csv", "12.5", "nan", "demand.csv, row 3, column per_hour", ";"),
    ("demand.csv", "12.5", "", "demand.csv, row 3, column per_hour", "fill it in"),
    ("demand.csv", "NA,1,2,10", "NA,1,2,1190", "demand.csv, row 4, column per_hour", "lower the demand"),
    # Only while the disruption doubles it.
    ("demand.csv", "007,1,3,20", "007,1,3,600", "demand.csv, row 2, column per_hour", "lower the demand"),
    ("demand.csv", "per_hour", "riders", "demand.csv", "per_hour"),
    ("lines.csv", "007,900", "007,0", "lines.csv, row 2, column headway_s", "greater than or equal to 10"),
    ("lines.csv", "900,12", "900,12.5", "lines.csv, row 2, column capacity", "integer"),
    ("lines.csv", "20,0,Ring", "20,2,Ring", "lines.csv, row 2, column overtaking", "correct it"),
    ("lines.csv", "Spur,,\n", "Spur,,\n007,60,9\n", "lines.csv, row 4, column line", "its own id"),
    ("lines.csv", "Spur,,\n", "Spur,,\nC,60,9\n", "lines.csv, row 4, column line", "list its stops"),
    ("stops.csv", "800,110,20", "800,-110,20", "stops.csv, row 2, column run_mean_s", "greater than"),
    ("stops.csv", "800,110,20", "800,110,1e999", "stops.csv, row 2, column run_sd_s", "number"),
    ("stops.csv", "650.5,95,15", "650.5,,15", "stops.csv, row 3, column run_mean_s", "fill it in"),
    ("stops.csv", "007,3,", "007,4,", "stops.csv, row 4, column sequence", "no gap or repeat"),
    ("stops.csv", "NA,2,4", "Na,2,4", "stops.csv, row 6, column line", "add it there"),
    ("trips.csv", "23:40", "late", "trips.csv, row 2, column departure", "like 07:00"),
    ("factors.csv", "24:00,27:00", "23:00,02:00", "factors.csv, row 2, column end", "like 25:00"),
    ("disruptions.csv", "007,1,1", "007,1,9", "disruptions.csv, row 2, column last_stop", "up to 3"),
    ("disruptions.csv", "007,1,1", ",1,1", "disruptions.csv, row 2, column line", "needs a line"),
    ("scenario.toml", "format = 1", "format = 4", "scenario.toml", "upgrade transitjax"),
    ("scenario.toml", "format = 1", "", "scenario.toml, key format", "format = 3"),
    ("scenario.toml", 'end = "24:30"', 'end = "00:30"', "scenario.toml, key end", "like 25:00"),
    ("scenario.toml", 'start = "23:30"', "start = 23", "scenario.toml, key start", "like 07:00"),
    ("scenario.toml", 'end = "24:30"', 'end = "23:30:30"', "scenario.toml, key start", "widen the window"),
    ("scenario.toml", 'end = "24:30"', 'end = "72:00"', "scenario.toml, key end", "limit of 48"),
    ("scenario.toml", "door_s = 4", "door_s = nan", "scenario.toml, key dwell.door_s", "finite"),
    ("scenario.toml", "door_s = 4", "door = 4", "scenario.toml, key dwell.door", "check its spelling"),
    ("scenario.toml", "0.9", "90", "scenario.toml, key control.compliance", "less than or equal to 1"),
    ("scenario.toml", "Zurich", "Zuerich", "scenario.toml, key timezone", "like Europe/Zurich"),
]


def assert_refused(ended, *words):
    code, out, err = ended
    assert (code, out, err.count("\n")) == (2, "", 1), err
    assert all(word in err for word in words), err


@pytest.mark.parametrize(("name", "old", "new", "place", "remedy"), FAULTS)
def test_a_fault_is_named_with_its_place_and_remedy(cli, copy, name, old, new, place, remedy):
    edit(copy / name, old, new)
    assert_refused(cli("compare", copy), place, remedy)


@pytest.mark.parametrize("name", ["scenario.toml", "lines.csv", "stops.csv", "demand.csv"])
def test_a_missing_or_empty_file_is_named(cli, copy, name):
    (copy / name).write_text("")
    assert_refused(cli("check", copy), name)
    (copy / name).unlink()
    assert_refused(cli("check", copy), name, ";")


def test_a_missing_folder_lists_the_examples(cli, tmp_path):
    assert_refused(cli("compare", tmp_path / "nowhere"), "nowhere", "metronit")


def test_a_scenario_in_which_nobody_travels_is_refused(cli, copy):
    (copy / "demand.csv").write_text("line,origin,destination,per_hour\n007,1,2,0\n")
    assert_refused(cli("check", copy), "demand.csv", "per_hour above 0")


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        (lambda: {"lines": [line(str(i), 2) for i in range(1001)]}, "1,001 lines is past the limit of 1,000"),
        (lambda: {"lines": [line("A", 251)]}, "251 stops is past the limit of 250"),
        (lambda: {"lines": [line("A", 7, run_s=7800)]}, "13 hours of running per trip"),
        (
            lambda: {"lines": [line(name, 250, headway_s=10) for name in "AB"], "end": "48:00"},
            "stop visits is past the limit",
        ),
        (lambda: {"factors": [tj.Period(start=0, end=i) for i in range(1, 202)]}, "past the limit of 200"),
    ],
)
def test_sizes_past_the_limits_are_refused(changes, limit):
    with pytest.raises(tj.InputError, match=limit):
        single_line(**changes())


def test_python_faults_name_their_field():
    with pytest.raises(tj.InputError, match=r"demand\[1\]\.to_line: there is no line 'C'"):
        two_lines(demand=[transfer("A", "B", 5), transfer("A", "C", 5)])
    with pytest.raises(tj.InputError, match=r"lines\[0\]\.capacity"):
        single_line(lines=[{"line": "A", "headway_s": 60, "capacity": -1}])


def test_check_describes_each_line(cli, tmp_path):
    tj.save_scenario(two_lines(), tmp_path)
    code, out, err = cli("check", tmp_path)
    assert (code, err) == (0, "")
    # Ten pairs of stops at 30 an hour, six of them on the busiest link, and 40 transfers each way.
    assert "line B: 5 stops, 36 trips of 10 min, every 5.0 min, 380 boardings/h (40 by transfer)" in out
    assert f"peak load {(6 * 30 + 40) / 12:.0f} of 200" in out


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("lines.csv", "900,12", "900,2", "more passengers than places"),
        ("lines.csv", "dispatch_sd_s", "dispatch_sd", "dispatch_sd_s"),
        ("stops.csv", "1200,150", "1.2,150", "distances in metres"),
        ("stops.csv", "NA,2,4,,,", "NA,2,4,500,60,5", "row 6: line 'NA' ends here"),
    ],
)
def test_check_warns_of_likely_mistakes(cli, copy, name, old, new, words):
    edit(copy / name, old, new)
    code, _, err = cli("check", copy)
    assert code == 0 and words in err and err.count("warning:") == 1


def test_example_writes_a_copy_and_keeps_a_users_edits(cli, tmp_path):
    assert cli("example", "metronit", tmp_path / "mine")[0] == 0
    assert tj.load_scenario(tmp_path / "mine") == tj.load_scenario("metronit")
    (tmp_path / "mine" / "lines.csv").write_text("edited")
    assert_refused(cli("example", "metronit", tmp_path / "mine"), "--overwrite")
    assert (tmp_path / "mine" / "lines.csv").read_text() == "edited"
    assert_refused(cli("example", "metro", tmp_path / "other"), "'metro'", "metronit")
