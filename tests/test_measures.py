"""Measures of the service, against arithmetic and against the passenger-level simulator."""

import dataclasses
import functools

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import transitjax as tj
from tests import networks, reference, service
from tests.networks import START, every_pair, line
from tests.test_agreement import disagreements
from tests.test_compare import STORED
from tests.test_service import POLICIES, run
from transitjax.scenario.arrays.build import build_network
from transitjax.study.compare.layovers import Layovers
from transitjax.study.compare.shared_stops import SharedStops
from transitjax.study.compare.what_if import outcomes
from transitjax.study.kinds import kind_of

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

OF_LINES = ["excess_wait_s", "bunched_pct", "big_gap_pct", "vehicle_hours", "layover_s", "short_layover_pct"]
SHARED = ["shared_excess_wait_s", "shared_bunched_pct", "shared_big_gap_pct"]


def as_published(scenario, late):
    """A network on the host, and a day's arrivals on which each line is some seconds late."""
    network = jax.device_get(build_network(scenario))
    trips, arrivals = network.trips.all, np.zeros((1, network.visits), np.float32)
    ran = trips.planned < trips.planned[:, -1:]
    for i, trip in zip(*np.nonzero(ran), strict=True):
        visits = int(trips.first_visit[i, trip]) + np.arange(len(scenario.lines[i].stops))
        arrivals[0, visits] = trips.planned[i, trip] + network.due.all.arrival[visits] + late[i]
    return network, arrivals, ran[None]


def trunk(**fields):
    """Two lines every 480 s and 120 s apart, and a third on the same stops the other way."""
    first = line("A", headway_s=480)
    stops = [stop.replace(stop=other.stop) for stop, other in zip(first.stops, first.stops[::-1], strict=True)]
    lines = [first, first.replace(line="B", offset_s=120), first.replace(line="C", stops=stops)]
    usual = {"name": "Trunk", "start": START, "end": START + 4800, "lines": lines, "demand": every_pair("A", 1)}
    return tj.Scenario(**usual | fields, dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0))


# As published, the wait is (120^2 + 360^2) / (2 x 480) = 150 s, and the mean gap 240 s.
@pytest.mark.parametrize(
    ("late", "absent", "wait", "bunched", "big"),
    [(0, False, 150, 0, 0), (120, False, 120, 0, 0), (-90, False, 211.875, 10, 0), (0, True, 216, 0, 1)],
)
def test_gaps_over_all_lines_by_arithmetic(late, absent, wait, bunched, big):
    network, arrivals, ran = as_published(trunk(), [0, late, 200])
    if absent:
        # Without two of B's buses and the one of A's between them, 360 + 120 + 360 + 120 s become one gap.
        first = np.argmax(network.trips.all.measured, axis=1)
        ran[0, 1, first[1] + 3] = ran[0, 0, first[0] + 4] = ran[0, 1, first[1] + 4] = False
    shared = SharedStops(trunk(), network)
    gaps = shared.gaps(arrivals, ran)
    assert shared.published.wait.tolist() == [[150] * 4], "four links, and the other direction is left out"
    assert (gaps.wait[0, 0], gaps.bunched[0, 0], gaps.big[0, 0]) == pytest.approx((wait, bunched, big))


def test_layover_by_arithmetic():
    """A takes 480 s. Its vehicles start C after 120 s, after 300 s of which 100 are empty running, or after hours."""
    blocks = {"x": (0, 600, 0), "y": (480, 1260, 100), "z": (-9000, 2000, 0)}
    out = [tj.Trip(departure=START + start, block=name) for name, (start, _, _) in blocks.items()]
    back = [
        tj.Trip(departure=START + start, block=name, deadhead_s=empty) for name, (_, start, empty) in blocks.items()
    ]
    first, _, third = trunk().lines
    scenario = trunk(lines=[first.replace(trips=out), third.replace(trips=back, min_layover_s=90)])
    network, arrivals, ran = as_published(scenario, [30, 0])
    sums = Layovers(scenario, network).sums(arrivals, ran)
    assert [each.tolist() for each in sums] == [[[0, 2]], [[0, 90 + 170]], [[0, 1]]]


@functools.cache
def rough(rule):
    scenario = service.network(sd_s=90, on_time=tj.OnTime(early_s=20, late_s=75))
    return scenario, run(scenario, rule, replications=4 * networks.DAYS, trajectories=4 * networks.DAYS)


@pytest.mark.parametrize("rule", ["timetable", "even-headway"])
def test_the_reference_agrees_for_the_network_by_line_and_at_shared_stops(rule):
    scenario, ours = rough(rule)
    theirs = reference.replicate(scenario, POLICIES[rule], 40, by_line=True)
    # The reference's even-headway never holds a line's first or last bus, which are two in nine here.
    keys = [*OF_LINES, *SHARED, "on_time_pct", *["holds_per_trip", "hold_s_per_trip"] * (rule == "timetable")]
    assert all(np.nanmean(theirs[key]) > 0.3 for key in keys)
    known = {key: [value for value in values if np.isfinite(value)] for key, values in theirs.items()}
    assert disagreements({key: ours.replications[key].drop_nulls() for key in keys}, known, keys) == {}
    by_line = {(row["line"], key): row[key] for row in ours.lines.to_dicts() for key in OF_LINES}
    assert {key for key, value in by_line.items() if value is None} == {key for key in by_line if not known[key]}
    by_line = {key: [value] * 2 for key, value in by_line.items() if value is not None}
    assert disagreements(by_line, known, by_line) == {}


def test_figures_follow_from_the_visits():
    scenario, result = rough("timetable")
    visits = result.trajectories
    rows = [
        (each.line, trip.departure, k, trip.departure + time, trip.block)
        for each in scenario.lines
        for trip in each.trips
        for k, time in enumerate(each.given_times(trip), 1)
    ]
    keys = ["line", "planned_start_s", "sequence"]
    visits = visits.join(pl.DataFrame(rows, [*keys, "due", "block"], orient="row"), keys).sort("arrival_s")
    late = pl.when(sequence=5).then("arrival_s").otherwise("departure_s") - pl.col("due")
    stood = pl.when(pl.col("block").is_not_null(), sequence=1).then(pl.col("arrival_s").diff())
    span = pl.col("arrival_s") * (pl.col("sequence").eq(5).cast(int) - pl.col("sequence").eq(1).cast(int))
    expected = (
        visits.with_columns(stood=stood.over("replication", "block"))
        .group_by("line")
        .agg(
            on_time_pct=100 * late.is_between(-20, 75).mean(),
            layover_s=pl.col("stood").mean(),
            vehicle_hours=span.sum() / 3600 / result.days,
        )
    )
    assert_frame_equal(result.lines.select(expected.columns), expected.sort("line"), abs_tol=0.02)
    trunk = visits.filter(pl.col("line") != "C", pl.col("stop").is_in(["m", "n"]))
    gap = pl.col("arrival_s").diff()
    waits = trunk.group_by("replication", "stop").agg(wait=(gap**2).sum() / gap.sum() / 2).fill_nan(None)
    due = (
        trunk.unique(keys)
        .group_by("stop")
        .agg(due=(pl.col("due").sort().diff() ** 2).sum() / 2 / (pl.max("due") - pl.min("due")))
    )
    excess = waits.join(due, "stop").group_by("replication").agg((pl.col("wait") - pl.col("due")).mean())
    np.testing.assert_allclose(
        result.daily("rule", "shared_excess_wait_s"), excess.sort("replication")["wait"], atol=0.02
    )


def test_a_line_that_is_the_whole_network_has_its_figures():
    result = networks.run(networks.single_line(), ["none", "fastest"])
    whole, own = result.summary()["fastest"], result.to_dict()["lines"]["fastest"]["A"]
    for key in ("excess_wait_s", "bunched_pct", "vehicle_hours", "on_time_pct", "change_pct"):
        assert own[key] == pytest.approx(whole[key].mean, rel=1e-3), key
    assert own["change_ci95"] == pytest.approx(whole["change_pct"].ci95, rel=0.05)
    assert own["layover_s"] is None and "Layover" not in str(result) and "Shared" not in str(result)


def test_what_ifs_are_the_same_days_under_lower_limits_and_are_stored(tmp_path):
    scenario = networks.single_line()
    result = networks.run(scenario, ["none", "fastest"], what_ifs=True)
    kept = {case: each.kept_pct.mean for case, each in outcomes(result, "fastest").items()}
    assert kept == pytest.approx({"no speeding up": 0, "holds only": 0, "70% of orders": 70}, abs=3)
    alone = networks.run(scenario.replace(control=tj.ControlLimits(compliance=0.7)), ["fastest"])
    assert result.what_ifs.filter(case="70% of orders")["weighted_s"].to_list() == alone.daily("fastest").tolist()
    result.save(tmp_path)
    assert outcomes(tj.load_comparison(tmp_path), "fastest") == outcomes(result, "fastest")
    dataclasses.replace(result, what_ifs=None).save(tmp_path, overwrite=True)
    assert not (tmp_path / "what_ifs.csv").exists()


def test_a_comparison_stored_with_lines_and_what_ifs_still_opens():
    stored = tj.load_comparison(STORED.with_name("comparison-1-by-line"))
    assert stored.scenario == tj.load_scenario(STORED.with_name("scenario-2-provenance"))
    assert stored.scenario.provenance.warnings and stored.kinds == {"none": "none", "fastest": "fastest"}
    assert stored.lines.height == 2 and outcomes(stored, "fastest")["holds only"].kept_pct.mean == 0


def test_a_controllers_kind_is_known_under_any_name():
    assert kind_of(tj.EvenHeadway(alpha=1, fastest=True)) == "even-headway:fastest=true"
    assert kind_of(tj.load_controller(STORED.with_name("controller-2-policy.toml"))).startswith("policy")
    assert kind_of(tj.Timetable()) == "timetable" and kind_of(type("Mine", (tj.Timetable,), {})()) == ""
