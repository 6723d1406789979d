"""Moving the timetable: its limits by arithmetic, a known best offset, and the gain by the reference simulator."""

import itertools
import json

import numpy as np
import polars as pl
import pytest
from markupsafe import Markup

import transitjax as tj
from tests import reference, service
from tests.networks import END, START, every_pair, line, timed_transfer
from transitjax.retiming.moved_days import MovedDays
from transitjax.retiming.planner import Planner
from transitjax.retiming.rules import Rules
from transitjax.retiming.run import effort_for

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")


def trunk():
    """Two lines every 600 s over the same stops, 60 s apart. They are best 300 s apart."""
    first = line("A", headway_s=600, sd_s=15)
    trips = [tj.Trip(departure=START + 60 + 600 * k, trip=f"=t{k}") for k in range(-6, 20)]
    return tj.Scenario(
        name="Trunk",
        start=START,
        end=END,
        lines=[first, first.replace(line="B", trips=trips)],
        demand=[*every_pair("A", 10), *every_pair("B", 10)],
        passengers=tj.Passengers(choice="first-bus"),
    )


@pytest.mark.slow
def test_the_command_finds_the_best_offset_and_the_reference_confirms_the_gain(cli, tmp_path):
    tj.save_scenario(trunk(), tmp_path / "trunk")
    command = ("retime", tmp_path / "trunk", "--out", tmp_path / "out", "--fix", "A", "--whole-minutes", "--json")
    code, text, _ = cli(*command, "--steps", 16, "--check-replications", 32)
    result, retimed = json.loads(text), tj.load_scenario(tmp_path / "out")
    assert code == 0 and result["improved"] and "format = 2" in (tmp_path / "out" / "scenario.toml").read_text()
    assert retimed.lines[0] == trunk().lines[0]
    assert {(trip.departure - START) % 600 for trip in retimed.lines[1].trips} == {300}
    before, after = (np.mean(reference.replicate(each, replications=12)["weighted_s"]) for each in (trunk(), retimed))
    assert 100 * (after / before - 1) == pytest.approx(result["change_pct"]["mean"], abs=2) and after < 0.9 * before

    changes = pl.read_csv(tmp_path / "out" / "changes.csv")
    assert changes.height == 26 * 5 and set(changes["change_s"]) == {240}
    assert changes.row(0)[:4] == ("B", "'=t-6", "A1", 1)
    assert changes["new_time"][0][:5] == "06:05" and changes["old_time"][0][:5] == "06:01"
    page = Markup((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).striptags()
    assert "Against the published timetable, the new timetable saves passengers" in page
    assert "130 published times move, on 1 of 2 lines" in page and "Shared stretches" in page
    assert cli(*command)[0] == 2, "the folder is not overwritten unasked"


@pytest.mark.slow
def test_a_transfer_is_made_tight_and_not_missed():
    """Nothing is uncertain, so no gradient warns of the miss. The walk takes 30 s of the 100."""
    result = tj.retime(timed_transfer(), check_replications=32)
    assert result.after.summary()["after"]["wait_per_transfer_s"].mean == pytest.approx(30, abs=3)


@pytest.mark.slow
def test_a_timetable_that_is_best_already_is_kept(tmp_path):
    best = trunk().lines[1]
    best = best.replace(trips=[trip.replace(departure=trip.departure + 240) for trip in best.trips])
    scenario = trunk().replace(lines=[trunk().lines[0], best])
    result = tj.retime(scenario, fixed=["A"], whole_minutes=True, steps=12, check_replications=32)
    assert not result.improved and result.scenario == scenario and result.changes.is_empty()
    assert "timetable is kept" in repr(result)
    tj.write_report(result, tmp_path / "report.html")
    assert "no timetable was clearly better" in (tmp_path / "report.html").read_text(encoding="utf-8")


def layovers(scenario):
    ends = {}
    for each in scenario.lines:
        for trip in each.trips:
            ends.setdefault(trip.block, []).append((trip.departure, trip.departure + each.given_times(trip)[-1]))
    return np.array(
        [b[0] - a[1] for block, trips in ends.items() if block for a, b in itertools.pairwise(sorted(trips))]
    )


def first_draft(scenario, **rules):
    planner = Planner(scenario, tj.Timetable(), Rules(**rules), effort_for(scenario, seed=0, steps=1, days=1))
    search = planner.search(planner.rules, from_table=rules.get("max_move_s") is None)
    return search.moves, search.starting_points()[0]


@pytest.mark.parametrize(("unit_s", "most_s"), [(1, None), (60, 130)])
@pytest.mark.parametrize("seed", range(3))
def test_any_moves_keep_to_the_limits(seed, unit_s, most_s):
    scenario = service.network()
    moves, draft = first_draft(scenario, fixed=frozenset("B"), max_move_s=most_s, whole_minutes=unit_s == 60)
    wanted = draft.vector + np.random.default_rng(seed).normal(size=moves.size) * 200
    moved = moves.applied(draft.moved_to(draft.limits.projected(wanted)).vector, draft.blocks)
    assert moved.lines[1] == scenario.lines[1] and moved != scenario
    assert np.all(layovers(moved) >= np.minimum(layovers(scenario), 90))
    for old, new in zip(scenario.lines, moved.lines, strict=True):
        assert [trip.block for trip in new.trips] == [trip.block for trip in old.trips]
        times = [
            np.array([np.add(trip.departure, each.given_times(trip)) for trip in each.trips]) for each in (old, new)
        ]
        assert np.abs(times[1] - times[0])[:, : None if most_s else 1].max() <= (most_s or 300)
        assert old.line == "B" or not np.any(times[1] % unit_s)
        assert np.all(np.diff(times[1][:, 0]) > 0) and np.all((times[1][:, 0] >= START) & (times[1][:, 0] < END + 20))


@pytest.mark.slow
def test_the_gradient_by_each_move_equals_differences():
    moves, draft = first_draft(service.network())
    days, options = MovedDays(moves, tj.Timetable()), {"seed": 0, "first": 0, "replications": 256}
    inside = draft.moved_to(draft.vector + np.random.default_rng(0).normal(size=moves.size) * 20).vector
    gradient, clear, biased = days.gradients(inside, draft.blocks, {"weighted_s": 1}, **options)[1], 0, 0
    for i, step in enumerate(10 * np.eye(moves.size)):
        less, more = (days.figures(inside + side * step, draft.blocks, **options)["weighted_s"] for side in (-1, 1))
        difference, error = (more - less) / 20, gradient[:, i] - (more - less) / 20
        excess = abs(error.mean()) - 0.15 * abs(difference.mean()) - 3.5 * error.std() / 16
        # A few slopes are known to be off by about 0.03 weighted seconds for each second moved.
        assert excess < 0.02, i
        biased += excess > 0
        clear += abs(difference.mean()) > 6 * error.std() / 16
    assert clear >= 2 and biased <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["Z"]}, "no line or route 'Z'"),
        ({"fixed": ["A", "B"]}, "nothing to move"),
        ({"max_move_s": 30, "whole_minutes": True}, "from 60 to"),
        ({"steps": 0}, "steps is 0"),
        ({"on_time": 0.85}, "in per cent; give 85"),
        ({"on_time": 85}, "timepoints, and there are none"),
        ({"layover_s": float("nan")}, "layover_s is nan"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.retime(trunk(), **options)
