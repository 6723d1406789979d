"""Options as edits of a scenario, what they need of the agency, and their appraisal."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import networks, reference, service
from tests.networks import START, every_pair, single_line, two_lines
from tests.test_agreement import disagreements
from transitjax.scenario.schema.timetable_checks import listed_blocks
from transitjax.study import vehicles
from transitjax.study.appraise import lanes
from transitjax.study.appraise.options import Choices, Costs, Lane, as_toml, read_options
from transitjax.study.appraise.priority import length_km
from transitjax.study.appraise.propose import proposed
from transitjax.study.appraise.verdict import Judge

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
STORED = Path(__file__).parent / "stored"


def shuttle(layover_s=120, blocks=True, headway_s=300):
    """Out and back over four links. A trip is published as 780 s, so with the usual layover six buses run it."""
    cycle, lines = 2 * (780 + layover_s), []
    for name, ids, offset in (("out", "a b c d e", 0), ("back", "e d2 c2 b2 a", cycle // 2)):
        stops = [
            tj.Stop(stop=stop, distance_m=400 + 100 * i, run_mean_s=180, run_sd_s=20, scheduled_s=195 * i)
            for i, stop in enumerate(ids.split())
        ]
        stops[0], stops[-1] = stops[0].replace(timepoint=True), tj.Stop(stop=stops[-1].stop, scheduled_s=780)
        trips = [
            tj.Trip(departure=START + offset + headway_s * k, block=f"V{k % (cycle // headway_s)}" if blocks else None)
            for k in range(-16, 32)
        ]
        lines.append(tj.Line(line=name, headway_s=headway_s, capacity=80, stops=stops, trips=trips, min_layover_s=30))
    demand = [*every_pair("out", 12), *every_pair("back", 12)]
    return tj.Scenario(name="Shuttle", start=START, end=START + 7200, lines=lines, demand=demand)


def option(**changes):
    return tj.Option(name="It", **changes)


def gaps(line):
    return np.diff([trip.departure for trip in line.trips if START <= trip.departure < START + 7200])


NOTHING = [
    {},
    {"dwell": {"boarding_s": 2.5}},
    {"priority": [{"line": "out", "from_stop": "a", "to_stop": "e", "running_factor": 1, "spread_factor": 1}]},
    {"headway": [{"line": "out", "headway_s": 300}]},
    {"buses": [{"line": "out", "add": 0}]},
    {"close_stops": []},
]


@pytest.mark.parametrize("changes", NOTHING)
def test_an_option_that_changes_nothing_gives_back_the_scenario(changes):
    assert option(**changes).apply(shuttle()) == shuttle()


def test_buses_and_paid_hours_are_the_cycle_over_the_headway():
    assert vehicles.need(shuttle()) == (6, pytest.approx(12))
    assert vehicles.need(shuttle(layover_s=270)) == (7, pytest.approx(14))
    # Without blocks, 30 s of layover will do, and the departures at each end leave 270.
    assert vehicles.need(shuttle(layover_s=270, blocks=False)).buses == 7
    assert vehicles.need(shuttle(layover_s=420, blocks=False)).buses == 6
    # A lone line's bus runs 6 links of 120 s, stands at 6 stops, and returns empty in 70% of its running time.
    alone = single_line(per_hour=0.001)
    assert vehicles.need(alone).buses == np.ceil((720 + 6 * 5 + 0.7 * 720) / 300) == 5


def test_matching_uses_as_few_buses_as_any_assignment_could():
    """By Dilworth's theorem, with one terminal that is the most trips and layovers that overlap."""
    rng = np.random.default_rng(0)
    pool = vehicles.Pool([0], False, np.zeros((1, 1)), np.full((1, 1), 61.0), window_s=3000)
    for _ in range(20):
        start = rng.integers(0, 2000, 30).astype(float)
        trips = vehicles.Trips(np.zeros(30, int), np.arange(30), start, start + rng.integers(100, 900, 30))
        following = pool.matched(trips)
        assert np.sum(following < 0) == max(np.sum((start <= time) & (time < trips.end + 60)) for time in start)
        assert (start[following] >= trips.end + 60)[following >= 0].all()


def test_a_new_headway_rebuilds_the_trips_and_the_blocks():
    changed = option(headway=[{"line": name, "headway_s": 225} for name in ("out", "back")]).apply(shuttle())
    assert all((gaps(line) == 225).all() for line in changed.lines)
    assert vehicles.need(changed).buses == 1800 / 225
    assert {f"V{k}" for k in range(6)} < set(listed_blocks(changed))


@pytest.mark.parametrize("add", [1, -2])
def test_buses_change_the_frequency_in_proportion(add):
    changed = option(buses=[{"line": "out", "add": add}]).apply(shuttle())
    assert vehicles.need(changed) == (6 + add, pytest.approx(2 * (6 + add), abs=0.02))
    assert all(gaps(line) == pytest.approx(1800 / (6 + add), abs=1) for line in changed.lines)


def test_a_bus_fewer_on_one_route_costs_none_on_the_route_that_picks_up_its_passengers():
    today = tj.load_scenario("town")
    changed = option(buses=[{"line": "N_0", "add": -1}]).apply(today)
    assert vehicles.need(changed).buses == vehicles.need(today).buses - 1


def test_branches_still_take_turns_with_a_bus_more():
    today = service.network(("first bus", "published"))
    today = today.replace(lines=[line.replace(route_id="R") for line in today.lines])
    changed = option(buses=[{"line": "A", "add": 1}]).apply(today)
    starts = np.sort([trip.departure for line in changed.lines[:2] for trip in line.trips])
    assert vehicles.need(changed).buses == vehicles.need(today).buses + 1
    assert np.median(np.diff(starts)) < 300 and np.diff(starts).min() > 150


def test_time_saved_comes_off_the_timetable_and_can_save_a_bus():
    def faster(factor):
        return option(priority=[{"line": "out", "from_stop": "b", "to_stop": "e", "running_factor": factor}])

    little, much = (faster(factor).apply(shuttle()) for factor in (0.9, 0.4))
    assert little.lines[0].given_times() == [0, 195, 390 - 18, 585 - 36, 780 - 54]
    assert [stop.run_sd_s for stop in little.lines[0].stops] == [20, 16, 16, 16, None]
    assert listed_blocks(little) == listed_blocks(shuttle()) and vehicles.need(little) == vehicles.need(shuttle())
    assert vehicles.need(much) == (5, pytest.approx(10))


def test_a_closed_stops_passengers_walk_to_the_nearer_neighbour_and_none_is_lost():
    today = shuttle().replace(factors=[tj.Period(start="7:00", end="8:00", line="out", first_stop=4, demand_factor=2)])
    changed = option(close_stops=["b"], walking_kmh=3.6).apply(today)
    first, *rest = changed.lines[0].stops
    assert (first.distance_m, first.run_mean_s, first.run_sd_s) == (900, 360 - 11, pytest.approx(20 * 2**0.5))
    assert [stop.stop for stop in rest] == ["c", "d", "e"] and changed.factors[0].first_stop == 3
    assert sum(flow.per_hour for flow in changed.demand) == pytest.approx(240)
    # Three flows begin at b and walk 400 m back. The one from a to b rides to c, and walks 500 m back.
    assert sum(flow.per_hour * flow.extra_walk_s for flow in changed.demand) == pytest.approx(12 * (3 * 400 + 500))


def test_transfers_follow_a_closed_stop():
    changed = option(close_stops=["hub"], walking_kmh=3.6).apply(two_lines(walk_s=20))
    changing = [flow for flow in changed.demand if flow.to_line]
    assert sum(flow.per_hour for flow in changing) == pytest.approx(80)
    assert {flow.walk_s for flow in changing} == {20 + 2000}


def test_a_scenario_with_walks_is_saved_in_format_3_and_the_stored_one_opens(tmp_path):
    changed = option(close_stops=["b"]).apply(shuttle()).replace(weights=tj.Weights(walking=3))
    tj.save_scenario(changed, tmp_path)
    assert tj.load_scenario(tmp_path) == changed and "format = 3" in (tmp_path / "scenario.toml").read_text()
    stored = tj.load_scenario(STORED / "scenario-3")
    assert stored.weights.walking == 3 and stored.lines[0].stops[1].no_pickup
    assert max(flow.extra_walk_s for flow in stored.demand) > 0
    assert tj.MPC(**dict(tj.Weights())).waiting == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('priority = [{ line = "X", from_stop = "a", to_stop = "c" }]', "no line 'X'; use one of out, back"),
        ('priority = [{ line = "out", from_stop = "a", to_stop = "b2" }]', "line 'out' has no stop 'b2'"),
        ('priority = [{ line = "out", from_stop = "c", to_stop = "a" }]', "runs backwards"),
        ('priority = [{ from_stop = "a", to_stop = "c" }, { from_stop = "b", to_stop = "d" }]', "two stretches"),
        ('priority = [{ line = "out", from_stop = "a", to_stop = "c", runing_factor = 1 }]', "write running_factor"),
        ('close_stops = ["e"]', "'e' is a terminal of line 'out'"),
        ('close_stops = ["nowhere"]', "no stop 'nowhere'"),
        ('close_stops = "b"', "a list"),
        ('close_stop = ["b"]', "key close_stop: is not known; write close_stops"),
        ('buses = [{ line = "out", add = -6 }]', "too few buses: line 'out' runs on 6"),
        ('buses = [{ line = "out", add = 1 }, { line = "back", add = 1 }]', "share their buses"),
        ("dwell = { boarding_s = -1 }", "dwell.boarding_s"),
        ("dwell = { boarding_s = 60, doors = 'both' }", "dwell.doors"),
        ('controller = "psychic"', "psychic"),
        ('scenario = "metronit"', "another start or end"),
    ],
)
def test_bad_input_gets_one_error_that_names_the_option(cli, tmp_path, text, expected):
    tj.save_scenario(shuttle(), tmp_path / "today")
    (tmp_path / "options.toml").write_text(f'format = 1\n[[option]]\nname = "My plan"\n{text}\n')
    code, out, err = cli("appraise", tmp_path / "today", tmp_path / "options.toml", "--out", tmp_path / "out")
    (message,) = err.strip().splitlines()
    assert code == 2 and not out and not (tmp_path / "out").exists()
    assert "option 'My plan'" in message and expected in message


def test_proposed_options_are_read_back_and_the_stored_file_opens(tmp_path):
    choices = Choices(proposed(shuttle()), Costs(paid_hour=100))
    (tmp_path / "options.toml").write_text(as_toml(choices))
    assert read_options(tmp_path / "options.toml") == choices and len(choices.options) >= 6
    stored = read_options(STORED / "options-1.toml")
    assert stored.costs.passenger_hour == 15 and stored.options[-1].lane.km == 1
    assert all(each.apply(shuttle()) != shuttle() for each in stored.options[:-1])


def test_a_lane_goes_where_it_gains_most_for_its_length():
    scenario = shuttle()
    gain = {(a.stop, b.stop): 1.0 for line in scenario.lines for a, b in zip(line.stops, line.stops[1:], strict=False)}
    gain |= {("b", "c"): 9, ("c", "d"): 8, ("e", "d2"): 5}
    stretches = lanes.best_stretches(scenario, gain, Lane(km=1.6, shortest_km=0))
    assert [(each.from_stop, each.to_stop) for each in stretches] == [("b", "d"), ("e", "d2")]
    assert length_km(scenario, stretches) == pytest.approx(1.5)


def judge(prices, **options):
    """Each option is its seconds of waiting and of walking against today's, and its extra paid hours."""
    rng, days, needs = np.random.default_rng(0), {}, {}
    for name, (waiting, walking, paid) in {"today": (0, 0, 0), **options}.items():
        parts = {f"{part}_s": np.zeros(50) for part in tj.Weights.model_fields}
        own = {"waiting_s": 300 + waiting + rng.normal(0, 3, 50), "walking_s": np.full(50, walking)}
        days[name] = pl.DataFrame({"passengers": np.full(50, 3600), **parts, **own})
        needs[name] = vehicles.Need(10 + paid // 2, 20 + paid)
    return Judge(days, needs, dict.fromkeys(days, 0), tj.Weights(), Costs(**prices))


def test_options_rank_by_net_worth_or_else_the_free_ones_first():
    options = {"bus": (-30, 0, 2), "stops": (-25, 10, 0), "twin": (-25, 10, 0), "worse": (9, 0, 0)}
    free = judge({}, **options).verdict(shuttle())
    assert free.choice in ("stops", "twin") and "If more can be spent, “bus”" in free.details[0]
    assert [each for each in free.ties if "cannot be told apart" in each and "“stops”" in each and "“twin”" in each]
    assert not [each for each in free.ties if "worse" in each]

    priced = judge({"paid_hour": 100, "passenger_hour": 10}, **options)
    bus = priced.worth("bus")
    assert (bus.hours_saved.mean, bus.cost) == (pytest.approx(60, abs=3), 200)
    assert bus.cost_per_hour_saved == 200 / bus.hours_saved.mean
    assert bus.net_worth.mean == pytest.approx(10 * bus.hours_saved.mean - 200)
    verdict = priced.verdict(shuttle())
    assert verdict.choice == "bus"
    assert any(re.match("If a paid hour were worth twice as much, .*(stops|twin)", s) for s in verdict.turning_points)
    assert judge({}, worse=(9, 0, 0), lucky=(-0.1, 0, 0)).choice() == "today"


@pytest.mark.slow
def test_the_command_appraises_options_on_the_same_days(cli, tmp_path):
    """These scenarios have the shapes of other tests', and so their program."""
    today = single_line()
    tj.save_scenario(today, tmp_path / "today")
    tj.save_scenario(today, tmp_path / "copy")
    (tmp_path / "options.toml").write_text(
        "format = 1\ncosts = { paid_hour = 100, passenger_hour = 10 }\n"
        '[[option]]\nname = "=<b>Same</b>"\nscenario = "copy"\n'
        '[[option]]\nname = "Often"\nheadway = [{ line = "A", headway_s = 200 }]\n'
        '[[option]]\nname = "Lane"\n'
        'priority = [{ line = "A", from_stop = "A1", to_stop = "A7", running_factor = 0.5 }]\n'
        '[[option]]\nname = "Closed"\nclose_stops = ["A2"]\nwalking_kmh = 3.6\n'
    )
    out = tmp_path / "out"
    code, text, _ = cli("appraise", tmp_path / "today", tmp_path / "options.toml", "--out", out, "--json")
    found = {
        name: {key: each.get("mean") for key, each in own.items()} for name, own in json.loads(text)["options"].items()
    }
    before, same, often, lane, closed = found.values()
    assert not code and same == before and json.loads(text)["options"]["=<b>Same</b>"]["change_pct"]["ci95"] == 0
    assert lane["riding_s"] == pytest.approx(before["riding_s"] / 2, rel=0.01)
    assert often["waiting_s"] - often["excess_wait_s"] == pytest.approx(100, rel=0.05)
    assert often["passengers"] == pytest.approx(before["passengers"], rel=0.005)
    assert (before["buses"], often["buses"], often["paid_hours"]) == (5, 7, pytest.approx(21))
    # Six of the 21 flows use the stop, whose neighbours are 1,000 s away.
    assert closed["walking_s"] == pytest.approx(6000 / 21, rel=0.02) and before["walking_s"] == 0
    parts = sum(weight * closed[f"{part}_s"] for part, weight in [*today.weights, ("walking", 2)])
    assert closed["weighted_s"] == pytest.approx(parts)

    page = (out / "report.html").read_text()
    assert "Choose “Lane”" in page and "<b>Same" not in page and "Demand does not respond" in page
    assert "'=<b>Same</b>" in (out / "ranking.csv").read_text()
    saved = networks.run(out / "option-4-closed")
    assert saved.summary()["none"]["weighted_s"].mean == pytest.approx(closed["weighted_s"], rel=0.01)
    tj.write_report(saved, tmp_path / "closed.html")
    assert "Extra walking" in (tmp_path / "closed.html").read_text()


KINDS = {
    "boarding": {"dwell": {"boarding_s": 1}},
    "priority": {"priority": [{"from_stop": "b", "to_stop": "e", "running_factor": 0.4}]},
    "headway": {"headway": [{"line": name, "headway_s": 450} for name in ("out", "back")]},
    "buses": {"buses": [{"line": "out", "add": 2}]},
    "stops": {"close_stops": ["c", "b2"]},
    "all": {"dwell": {"boarding_s": 1}, "close_stops": ["c"], "buses": [{"line": "out", "add": -1}]},
}


@pytest.mark.slow
def test_the_passenger_level_reference_agrees_on_each_kind_of_option():
    options = [tj.Option(name=name, **changes) for name, changes in KINDS.items()]
    result = tj.appraise(shuttle(), [*options, tj.Option(name="holding", controller="even-headway")])
    figures = ["riding_s", "dwell_s", "holding_s", "waiting_s", "walking_s", "weighted_s", "trip_s", "start_delay_s"]
    for name, scenario in result.scenarios.items():
        rule = reference.even_headway() if name == "holding" else reference.timetable
        theirs = reference.replicate(scenario, reference.Policy(rule), replications=30)
        assert not disagreements(result.replications.filter(option=name), theirs, figures), name


@pytest.mark.slow
def test_a_lanes_gain_by_gradient_is_what_simulation_finds(tmp_path):
    scenario = shuttle().replace(demand=[*every_pair("out", 30), *every_pair("back", 3)])
    lane = Lane(km=1.2)
    result = tj.appraise(scenario, [tj.Option(name="lane", lane=lane)], replications=256)
    (stretch,) = result.outcomes["lane"].option.priority
    assert (stretch.from_stop, stretch.to_stop) == ("a", "c") or (stretch.from_stop, stretch.to_stop) == ("b", "d")
    gains, ids = lanes.gains(scenario, tj.Timetable(), lane, seed=0), "abcde"
    foretold = sum(gains[ids[i], ids[i + 1]] for i in range(ids.index(stretch.from_stop), ids.index(stretch.to_stop)))
    before, after = (each["weighted_s"].mean for each in result.summary().values())
    assert before - after == pytest.approx(foretold, rel=0.15)
