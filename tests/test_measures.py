"""Measures of the service, against arithmetic and against the passenger-level simulator."""

import dataclasses
import functools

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
from transitjax.study.compare.what_if import outcomes
from transitjax.study.kinds import kind_of

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

OF_LINES = ["excess_wait_s", "bunched_pct", "big_gap_pct", "vehicle_hours", "layover_s", "short_layover_pct"]
SHARED = ["shared_excess_wait_s", "shared_bunched_pct", "shared_big_gap_pct"]


class Late(tj.Controller):
    """Holds each line's buses at their first stop."""

    seconds: np.ndarray

    def decide(self, observation):
        return tj.Order(hold_s=self.seconds[observation.line] * (observation.stop == 0))


def without_noise(scenario, late):
    return tj.compare(scenario, {"c": Late(np.array(late, np.float32))}, replications=1, noise=False)


def trunk(**fields):
    """Two lines every 480 s and 120 s apart, and a third on the same stops the other way."""
    first = line("A", headway_s=480)
    stops = [stop.replace(stop=other.stop) for stop, other in zip(first.stops, first.stops[::-1], strict=True)]
    lines = [first, first.replace(line="B", offset_s=120), first.replace(line="C", stops=stops)]
    usual = {"name": "Trunk", "start": START, "end": START + 4800, "lines": lines, "demand": every_pair("A", 1)}
    return tj.Scenario(**usual | fields, dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0))


# As published, the wait is (120^2 + 360^2) / (2 x 480) = 150 s, and the mean gap 240 s.
@pytest.mark.parametrize(
    ("late", "wait", "bunched", "big"), [((0, 0), 150, 0, 0), ((0, 120), 120, 0, 0), ((90, 0), 211.875, 50, 0)]
)
def test_gaps_over_all_lines_by_arithmetic(late, wait, bunched, big):
    """The holds change the gaps on three of the four shared links. The other direction is left out."""
    day = without_noise(trunk(), [*late, 200]).replications.select(SHARED).row(0)
    assert day == pytest.approx((0.75 * (wait - 150), 0.75 * bunched, big), abs=0.01)


def test_on_time_at_timepoints_counts_their_departures_alone():
    """A is held 200 s at its first stop. Its timetable has 200 s to spare before the third, its other timepoint."""
    scenario = trunk()
    stops = [
        stop.replace(scheduled_s=due, timepoint=due in (0, 440))
        for stop, due in zip(scenario.lines[0].stops, (0, 120, 440, 560, 680), strict=True)
    ]
    timed = scenario.replace(lines=[scenario.lines[0].replace(stops=stops), *scenario.lines[1:]])
    assert without_noise(timed, [200, 0, 0]).daily("c", "on_time_timepoints_pct") == pytest.approx([50])
    assert without_noise(scenario, [0, 0, 0]).summary()["c"]["on_time_timepoints_pct"].mean is None


def test_trips_published_together_make_no_big_gap():
    scenario = trunk()
    pairs = [tj.Trip(departure=START + 960 * (i // 2), trip=f"t{i}") for i in range(-2, 12)]
    together = scenario.lines[0].replace(trips=pairs, dispatch_sd_s=5)
    days = tj.compare(
        scenario.replace(lines=[together, *scenario.lines[1:]]), {"c": Late(np.zeros(3, np.float32))}, replications=1
    )
    assert days.lines.filter(line="A")["big_gap_pct"].item() == 0


def test_a_gap_over_all_lines_is_big_past_twice_their_mean_one():
    """Without two of B's buses and the one of A's between them, 120 + 360 + 120 + 360 s become one gap of 17."""

    def without(spec, gone):
        starts = range(START + int(spec.offset_s) - 1920, START + 6720, 480)
        return spec.replace(trips=[tj.Trip(departure=start) for start in starts if start - START not in gone])

    first, second, third = trunk().lines
    scenario = trunk(lines=[without(first, [1920]), without(second, [1560, 2040]), third])
    assert without_noise(scenario, [0, 0, 0]).daily("c", "shared_big_gap_pct") == pytest.approx([100 / 17])


def test_layover_by_arithmetic():
    """A takes 480 s. Its vehicles start C after 120 s, after 300 s of which 100 are empty running, or after hours."""
    blocks = {"x": (0, 600, 0), "y": (480, 1260, 100), "z": (-9000, 2000, 0)}
    out = [tj.Trip(departure=START + start, block=name) for name, (start, _, _) in blocks.items()]
    back = [
        tj.Trip(departure=START + start, block=name, deadhead_s=empty) for name, (_, start, empty) in blocks.items()
    ]
    first, _, third = trunk().lines
    scenario = trunk(lines=[first.replace(trips=out), third.replace(trips=back, min_layover_s=90)])
    lines = without_noise(scenario, [40, 0]).lines
    # Held for 40 s, the first vehicle has 80 s left and needs 90, and the second has 160.
    assert lines.select("layover_s", "short_layover_pct").rows() == [(None, None), (pytest.approx(125), 50)]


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
