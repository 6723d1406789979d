"""Cancellations, breakdowns and blockages: their file, what they do to a day, and what a controller learns of them."""

import shutil
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import networks, reference, reference_incidents, service
from tests.networks import START
from tests.test_agreement import COMPONENTS, disagreements

STORED = Path(__file__).parent / "stored"
FEATURES = ("first bus", "blocks", "published", "timed")
BREAKDOWN = tj.Incident(kind="breakdown", start="07:33", line="A", departure="07:30")
CANCELLATION = tj.Incident(kind="cancellation", start="07:45", line="C", departure="08:00:40")
BLOCKAGE = tj.Incident(kind="blockage", start="08:10", end="08:35", line="B", sequence=3)
HEADER = "kind,start,end,line,departure,sequence\n"


def upset(*incidents, **fields):
    return service.network(FEATURES, **{"capacity": 60} | fields, incidents=incidents)


def days_of(scenario, spec="timetable", days=16):
    return tj.compare(scenario, [spec], replications=days, trajectories=16)


@pytest.fixture
def folder(tmp_path):
    tj.save_scenario(upset(), tmp_path / "mine")
    return tmp_path / "mine"


@pytest.mark.parametrize(
    ("row", "column", "expected"),
    [
        ("cancellation,07:00,,A,07:31,", "departure", "no trip at 07:31; the nearest leaves at 07:30"),
        ("breakdown,07:00,,Z,07:30,", "line", "there is no line 'Z'"),
        ("blockage,08:00,07:50,A,,2", "end", "ends before it starts"),
        ("blockage,08:00,08:30,A,,5", "sequence", "no link leaves stop 5"),
        ("blockage,08:00,,A,,2", "end", "is missing"),
        ("breakdown,08:00,08:30,A,07:30,", "end", "must be empty"),
        ("flood,08:00,,A,07:30,", "kind", "'breakdown'"),
        ("breakdown,08:00,,A,08:00,", "departure", "block 'V0' has a breakdown in an earlier row"),
    ],
)
def test_a_bad_row_gets_one_error_that_names_it(folder, row, column, expected):
    (folder / "incidents.csv").write_text(f"{HEADER}Breakdown,07:33,,A,07:30,\n{row}\n")
    with pytest.raises(tj.InputError, match=f"incidents.csv, row 3, column {column}") as error:
        tj.load_scenario(folder)
    assert expected in str(error.value)


@pytest.mark.parametrize(
    "row", ["cancellation,06:00,,A,06:20,", "blockage,11:00,11:30,A,,2", "breakdown,08:30,,B,07:05,"]
)
def test_an_incident_that_touches_no_measured_trip_draws_a_warning(folder, row):
    (folder / "incidents.csv").write_text(f"{HEADER}{row}\n")
    with pytest.warns(UserWarning, match="incidents.csv, row 2: this .* touches no trip"):
        tj.load_scenario(folder)


def test_incidents_are_saved_in_format_3_and_the_stored_folder_opens(tmp_path):
    scenario = upset(BREAKDOWN, CANCELLATION, BLOCKAGE)
    tj.save_scenario(scenario, tmp_path / "saved")
    assert (tmp_path / "saved/scenario.toml").read_text().startswith("format = 3")
    assert tj.load_scenario(tmp_path / "saved") == scenario == tj.load_scenario(STORED / "scenario-3-incidents")
    tj.save_scenario(upset(), tmp_path / "saved", overwrite=True)
    assert tj.load_scenario(tmp_path / "saved").incidents == ()


def test_a_file_that_is_dropped_into_a_folder_of_format_1_is_read(tmp_path):
    tj.save_scenario(networks.single_line(), tmp_path / "old")
    assert (tmp_path / "old/scenario.toml").read_text().startswith("format = 1")
    (tmp_path / "old/incidents.csv").write_text("kind,start,line,departure\ncancellation,07:00,A,07:25\n")
    assert tj.load_scenario(tmp_path / "old").incidents[0].departure == START + 1500
    shutil.move(tmp_path / "old/incidents.csv", tmp_path / "old/incident.csv")
    with pytest.warns(UserWarning, match="under the name incidents.csv"):
        tj.load_scenario(tmp_path / "old")


def test_an_option_keeps_the_incidents_on_the_nearest_trip_and_the_same_street():
    option = tj.Option(name="Both", close_stops=["b2"], headway=[{"line": "B", "headway_s": 420}])
    cancelled = tj.Incident(kind="cancellation", start="07:00", line="B", departure="07:35")
    changed = option.apply(upset(BLOCKAGE, cancelled))
    assert changed.lines[1].stops[changed.incidents[0].sequence - 1].stop == "m"
    assert abs(changed.incidents[1].departure - cancelled.departure) <= 210


def test_each_incident_does_what_it_says_to_single_buses():
    visits = days_of(upset(BREAKDOWN, CANCELLATION, BLOCKAGE)).trajectories
    blocked = visits.filter(line="B", sequence=3)
    assert blocked.filter(pl.col("departure_s").is_between(BLOCKAGE.start, BLOCKAGE.end, "left")).is_empty()
    assert blocked.filter(departure_s=BLOCKAGE.end).height >= 2 * 16
    assert visits.filter(line="C", planned_start_s=CANCELLATION.departure).is_empty()

    broken = visits.filter(line="A", planned_start_s=BREAKDOWN.departure)
    after = broken.filter(pl.col("arrival_s") >= BREAKDOWN.start)
    assert after["replication"].to_list() == list(range(16))
    assert after["load"].max() == after["boarded"].max() == 0 < after["alighted"].sum()
    its_own = [trip.departure for line in upset().lines for trip in line.trips if trip.block == "V0"]
    later = visits.filter(pl.col("line") != "B", pl.col("planned_start_s") > BREAKDOWN.departure)
    assert later.height > 0 == later.filter(pl.col("planned_start_s").is_in(its_own)).height
    daily = visits.group_by("replication").agg(pl.col("boarded", "alighted").sum())
    assert np.allclose(daily["boarded"], daily["alighted"], atol=0.01)


@pytest.mark.parametrize(
    ("incident", "subject"), [(BREAKDOWN, "waiting_s"), (CANCELLATION, "waiting_s"), (BLOCKAGE, "dwell_s")]
)
def test_the_passenger_level_reference_agrees(incident, subject):
    figures = [*COMPONENTS, "weighted_s", "passengers", "vehicle_hours"]
    ours = days_of(upset(incident), days=256).replications
    theirs = reference_incidents.replicate(upset(incident), reference.Policy(reference.timetable), days=30)
    assert disagreements(ours, theirs, figures) == {}
    # The check can tell a day with the incident from one without.
    harmless = incident.replace(start="12:00", end=incident.end and "12:10", departure=incident.departure and "10:00")
    ordinary = days_of(upset(harmless.replace(line="A")), days=256).replications
    assert subject in disagreements(ordinary, theirs, figures)


def holds_of(incident, spec):
    scenario = upset(incident, control=tj.ControlLimits(latency_s=30, max_hold_share=1))
    # Where transfers board, a hold is worked out again as the doors close, which may be much later.
    visits = days_of(scenario, spec).trajectories.filter(pl.col("sequence") < 3)
    return visits.select("replication", "line", "trip", "sequence", "arrival_s", "hold_s")


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["even-headway:alpha=2", "mpc-terminal"])
def test_a_controller_learns_of_an_incident_only_after_its_start_and_never_of_a_blockages_end(spec):
    def first_difference(one, other):
        both = holds_of(one, spec).join(holds_of(other, spec), on=["replication", "line", "trip", "sequence"])
        return both.filter((pl.col("hold_s") - pl.col("hold_s_right")).abs() > 0.01)["arrival_s"].min()

    soon, late = CANCELLATION.replace(start="07:52"), CANCELLATION.replace(start="08:00")
    assert soon.start + 30 <= first_difference(soon, late) < late.start
    assert first_difference(BLOCKAGE, BLOCKAGE.replace(end="08:50")) >= BLOCKAGE.end
    assert first_difference(BREAKDOWN, BREAKDOWN.replace(start="07:50")) >= BREAKDOWN.start


@pytest.mark.slow
def test_a_day_with_incidents_has_slopes_and_an_environment():
    scenario = upset(BREAKDOWN, CANCELLATION, BLOCKAGE)
    network, keys = tj.Network.of(scenario), jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(64))

    def score(factor):
        scaled = network.scaled(running_time=factor)
        return jax.vmap(lambda key: tj.simulate(scaled, "timetable", key).weighted_s)(keys).mean()

    value, slope = (jitted := jax.jit(jax.value_and_grad(score)))(1.0)
    assert value == pytest.approx(days_of(scenario, days=64).replications["weighted_s"].mean(), rel=1e-3)
    assert float(slope) == pytest.approx(float(jitted(1.04)[0] - jitted(0.96)[0]) / 0.08, rel=0.3)

    env = tj.Env(network)
    state, done = env.reset(keys[0])[1], False
    for _ in range(env.max_steps):
        _, state, _, done, info = env.step(None, state, np.zeros(2))
    assert done
    assert info["weighted_s"] == pytest.approx(days_of(scenario, "none").replications["weighted_s"][0], rel=1e-3)
