"""The simulator's rules against arithmetic, and what must hold on any network."""

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st

import transitjax as tj
from tests import any_rule, networks
from tests.any_rule import Always
from tests.networks import END, HEADWAY, START, every_pair, line, timed_transfer, transfer, two_lines
from transitjax.scenario.arrays.trips import plan_trips

TRIP = ["replication", "line", "trip"]


class HoldOneBus(tj.Controller):
    hold_s: float
    planned_start: float

    def decide(self, observation):
        chosen = (observation.planned_start == self.planned_start) & (observation.stop == 1)
        return tj.Order(hold_s=chosen * self.hold_s)


def calm(scenario, rule="none"):
    """The figures of a day without noise, and its measured visits."""
    result = any_rule.run(scenario, rule, noise=False)
    return result.replications.row(0, named=True), with_runs(result).filter("measured")


def with_runs(result):
    run = pl.col("arrival_s").shift(-1).over(TRIP) - pl.col("departure_s")
    return result.trajectories.with_columns(run_s=run, stay_s=pl.col("departure_s") - pl.col("arrival_s"))


def at(visits, name, sequence):
    return visits.filter(pl.col("line") == name, pl.col("sequence") == sequence)


@st.composite
def generated_networks(draw):
    def number(low, high):
        return draw(st.integers(low, high))

    def any_line(name, stops, headway):
        fields = {"capacity": number(1, 80), "offset_s": number(0, 400), "overtaking": draw(st.booleans())}
        run_s = number(5, 110)
        made = line(name, stops, run_s, number(0, run_s // 2), headway_s=headway, **fields)
        return made.replace(stops=[stop.replace(control=draw(st.booleans())) for stop in made.stops])

    def any_transfer(source, target):
        off, on = number(2, stops[source]), number(1, stops[target] - 1)
        legs = {"origin": number(1, off - 1), "destination": off, "to_origin": on, "to_destination": stops[target]}
        return transfer(source, target, number(1, 150), number(0, 150), **legs)

    stops = {"A": number(5, 6), "B": number(2, 4)}
    direct = [flow.replace(per_hour=number(0, 60)) for name in stops for flow in every_pair(name, 0, stops[name])]
    doors = draw(st.sampled_from(["shared", "separate"]))
    scenario = two_lines(
        lines=[any_line("A", stops["A"], HEADWAY), any_line("B", stops["B"], number(HEADWAY, 1500))],
        demand=[*direct, any_transfer("A", "B"), any_transfer("B", "A")],
        dwell=tj.Dwell(door_s=number(0, 8), boarding_s=number(0, 4), alighting_s=number(0, 4), doors=doors),
        control=tj.ControlLimits(
            max_hold_share=number(0, 30) / 100,
            slower_kmh=number(0, 40),
            faster_kmh=number(0, 10),
            compliance=number(5, 10) / 10,
        ),
        disruptions=[tj.Period(start="8:00", end=END, demand_factor=number(0, 20) / 10, running_factor=1.2)],
    )
    assume(networks.shapes(scenario) == networks.shapes(two_lines()))
    return scenario


SEEDED = {"deadline": None, "derandomize": True, "database": None}
RULES = ["schedule", "even-headway", "forward-headway", "simple-control", "predictive"]


@pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")
# Without shrinking, which takes minutes at a simulation a step.
@settings(max_examples=25, phases=[Phase.generate], suppress_health_check=list(HealthCheck), **SEEDED)
@given(generated_networks(), st.sampled_from(RULES), st.booleans())
def test_what_holds_on_any_network(scenario, name, fastest):
    result = any_rule.run(scenario, f"{name}:capped=true,fastest={fastest}", trajectories=4)
    days = result.replications.select("passengers", "^(riding|dwell|holding|waiting|transfer|denied)_s$").to_numpy()
    assert (days[:, 0] >= 0).all() and (days[days[:, 0] > 0.5] > -1e-3).all()
    for spec in scenario.lines:
        visits = with_runs(result).filter(pl.col("line") == spec.line)
        grid = {name: visits[name].to_numpy().reshape(-1, len(spec.stops)) for name in visits.columns}
        people = np.array([grid[name] for name in ("boarded", "alighted", "load", "left_behind")])
        assert (people > -1e-3).all() and np.abs(people - people.round()).max() < 0.01
        np.testing.assert_allclose(np.cumsum(grid["boarded"] - grid["alighted"], axis=1), grid["load"], atol=0.01)
        np.testing.assert_allclose(grid["load"][:, -1], 0, atol=0.01)
        assert (grid["load"] <= spec.capacity + 1e-3).all()
        assert (grid["load"][grid["left_behind"] > 0.5] > spec.capacity - 0.01).all()
        bound = [scenario.control.max_hold_share * spec.headway_s * stop.control for stop in spec.stops]
        assert (grid["hold_s"] > -1e-3).all() and (grid["hold_s"] <= np.array(bound) + 1e-3).all()
        assert (grid["speed_change_kmh"] >= 0).all() and (grid["speed_change_kmh"] <= scenario.control.faster_kmh).all()
        assert (grid["stay_s"] >= grid["hold_s"] - 0.01).all() and (grid["run_s"][:, :-1] >= 0).all()


def test_everyone_who_leaves_a_feeder_boards_the_connection_or_is_left_behind():
    lines = [line("A", sd_s=100), line("B", sd_s=100, capacity=12)]
    scenario = two_lines(0, a_to_b=100, b_to_a=0, walk_s=100, lines=lines)
    for _, day in any_rule.run(scenario, "even-headway", trajectories=8).trajectories.group_by("replication"):
        feeders, connections = at(day, "A", 3), at(day, "B", 3).sort("arrival_s")
        first, last = connections["departure_s"].min(), connections["departure_s"].max()
        came = feeders.filter((pl.col("arrival_s") + 100).is_between(first, last))["alighted"].sum()
        left_behind = connections["left_behind"]
        assert left_behind.sum() > 0
        assert connections["boarded"][1:].sum() + left_behind[-1] - left_behind[0] == pytest.approx(came)


@pytest.mark.parametrize(("doors", "combine"), [("shared", np.add), ("separate", np.maximum)])
def test_dwell_follows_the_passengers(doors, combine):
    _, visits = calm(two_lines(dwell=tj.Dwell(door_s=4, boarding_s=3, alighting_s=2, doors=doors)))
    # Each pair of stops has 2.5 passengers a headway, and the transfers add 10/3.
    boarding = np.array([10 + 10 / 3, 7.5, 5 + 10 / 3, 2.5, 0])
    alighting = np.array([0, 2.5, 5 + 10 / 3, 7.5, 10 + 10 / 3])
    stays = visits["stay_s"].to_numpy().reshape(-1, 5)
    np.testing.assert_allclose(stays - 4 - combine(3 * boarding, 2 * alighting), 0, atol=0.05)


def test_running_times_are_lognormal_and_a_speed_order_keeps_their_variance():
    for rule, mean in (("none", 120), ("fastest", 3600 / 32), (Always(speed_change_kmh=-5.0), 3600 / 25)):
        runs = with_runs(any_rule.run(two_lines(), rule, trajectories=32))["run_s"].drop_nulls().to_numpy()
        assert runs.mean() == pytest.approx(mean, rel=0.006)
        assert runs.std() == pytest.approx(25, rel=0.025)
        assert np.median(runs) == pytest.approx(mean / np.hypot(1, 25 / mean), rel=0.008)


def test_controllers_meet_the_same_day():
    runs = [with_runs(any_rule.run(two_lines(), rule))["run_s"].drop_nulls() for rule in ("none", "forward-headway")]
    np.testing.assert_allclose(*runs, atol=0.01)


def test_passengers_arrive_as_a_poisson_process_also_at_quiet_stops():
    scenario = timed_transfer().scaled(demand=0.02)
    boarded = at(any_rule.run(scenario, trajectories=64).trajectories, "A", 1)["boarded"].to_numpy()
    assert boarded.mean() == pytest.approx(0.3, abs=0.03)
    assert (boarded == 0).mean() == pytest.approx(np.exp(-0.3), abs=0.025)


@pytest.mark.parametrize(("walk", "wait"), [(0, 100), (100, 100), (101, 400)])
def test_a_transfer_takes_the_first_bus_reachable_on_foot(walk, wait):
    scenario = timed_transfer()
    scenario = scenario.replace(
        demand=[flow.replace(walk_s=walk) if flow.to_line else flow for flow in scenario.demand]
    )
    assert calm(scenario)[0]["wait_per_transfer_s"] == pytest.approx(wait)


@pytest.mark.parametrize(("hold", "wait"), [(0.0, 285), (44.0, 329), (45.0, 30), (60.0, 45)])
def test_a_hold_catches_a_feeder_that_comes_after_the_connecting_bus(hold, wait):
    # B reaches the hub 15 s before A, whose passengers then walk for 30 s.
    scenario = timed_transfer()
    a, b = scenario.lines
    a, b = (each.replace(stops=[stop.replace(control=False) for stop in each.stops]) for each in (a, b))
    b = b.replace(offset_s=285, stops=[b.stops[0], b.stops[1].replace(control=True), b.stops[2]])
    figures, _ = calm(scenario.replace(lines=[a, b]), Always(hold_s=hold))
    assert figures["wait_per_transfer_s"] == pytest.approx(wait)
    # Two in five passengers sit through the hold.
    assert figures["holding_s"] == pytest.approx(0.4 * hold)


def test_those_denied_wait_for_the_next_bus():
    # For one headway, 30 come to a bus with 20 places. The next has 10 of its own, and room for the rest.
    scenario = timed_transfer().replace(
        lines=[line("A", 3, sd_s=0), line("B", 3, sd_s=0, offset_s=100, capacity=20)],
        disruptions=[tj.Period(start="8:01:40", end="8:06:40", line="B", demand_factor=3)],
        factors=[tj.Period(start="8:01:40", end="8:06:40")],
    )
    scenario = scenario.replace(demand=[flow.replace(per_hour=0) if flow.to_line else flow for flow in scenario.demand])
    figures, visits = calm(scenario)
    assert [figures[key] for key in ("passengers", "denied_passengers", "wait_per_denied_s")] == pytest.approx(
        [740, 10, 300]
    )
    assert sorted(at(visits, "B", 1)["boarded"])[-3:] == pytest.approx([10, 20, 20])


def test_a_line_past_its_capacity_says_that_passengers_are_stranded():
    with pytest.warns(UserWarning, match="still waiting after the last bus"):
        any_rule.run(two_lines(lines=[line("A", capacity=5), line("B")]))


@pytest.mark.parametrize("overtaking", [True, False])
@pytest.mark.slow
def test_buses_pass_each_other_unless_the_line_forbids_it(overtaking):
    scenario = two_lines(lines=[line(name, sd_s=150, overtaking=overtaking) for name in "AB"])
    visits = any_rule.run(scenario, "forward-headway", trajectories=8).trajectories
    places = visits.select(*TRIP, pl.col("arrival_s", "departure_s").rank().over("replication", "line", "sequence"))
    kept = places.select(pl.col("arrival_s", "departure_s") == pl.col("arrival_s").first().over(TRIP))
    assert kept.to_numpy().all() != overtaking


def test_a_timetable_replaces_the_even_headway():
    # Gaps of 100 and 500 s in turn: a mean wait of (100² + 500²) / (2 x 600).
    departures = [START + pair + second for pair in range(0, END - START, 600) for second in (0, 100)]
    scenario = timed_transfer()
    a = scenario.lines[0].replace(trips=[tj.Trip(departure=time) for time in [*reversed(departures), START - 500]])
    flows = [flow.replace(per_hour=flow.per_hour * (i == 0)) for i, flow in enumerate(scenario.demand)]
    figures, visits = calm(scenario.replace(lines=[a, scenario.lines[1]], demand=flows))
    assert at(visits, "A", 1)["arrival_s"].to_list() == departures
    assert figures["waiting_s"] == pytest.approx(260_000 / 1200)
    assert figures["on_time_pct"] == 100


@pytest.mark.parametrize("departure", ["05:00", "08:00", "13:00"])
def test_a_timetable_is_continued_on_both_sides_of_the_window_but_not_inside(departure):
    scenario = two_lines(lines=[line("A", trips=[tj.Trip(departure=departure)]), line("B")])
    starts = plan_trips(scenario)[0]
    inside = (starts >= 0) & (starts < END - START)
    assert list(starts[inside]) == ([3600] if departure == "08:00" else [])
    assert {-2 * HEADWAY, -HEADWAY, END - START, END - START + HEADWAY} <= set(starts)


def test_a_loop_serves_one_stop_twice_and_its_passengers_may_change_to_the_next_lap():
    scenario = timed_transfer()
    loop = line("A", 5, run_s=55, sd_s=0)
    loop = loop.replace(stops=[*loop.stops[:-1], tj.Stop(stop="A1")])
    flows = [
        transfer("A", "A", 60, origin=4, destination=5, to_origin=1, to_destination=2),
        transfer("A", "B", 0, destination=2, to_origin=2, to_destination=3),
    ]
    figures, _ = calm(scenario.replace(lines=[loop, scenario.lines[1]], demand=flows))
    # A lap takes 220 s, and buses leave every 300.
    assert [figures[key] for key in ("passengers", "riding_s", "transfer_s")] == pytest.approx([180, 110, 80])


@pytest.mark.parametrize("table", ["factors", "disruptions"])
def test_a_period_changes_its_own_stops_and_times_only(table):
    period = tj.Period(start="8:00", end=END, line="A", first_stop=1, last_stop=1, demand_factor=2, running_factor=1.5)
    _, visits = calm(timed_transfer().replace(**{table: [period]}))
    first = at(visits, "A", 1)
    np.testing.assert_allclose(first["run_s"], np.where(first["departure_s"] >= 8 * 3600, 180, 120))
    np.testing.assert_allclose(first["boarded"], np.where(first["departure_s"] > 8 * 3600, 30, 15), rtol=1e-4)
    np.testing.assert_allclose(pl.concat([at(visits, "A", 2), at(visits, "B", 1)])["run_s"], 120)


def test_controllers_know_of_factors_but_not_of_disruptions():
    surge = [tj.Period(start=0, end="24:00", demand_factor=2)]

    def first_holds(**periods):
        day = any_rule.run(two_lines(**periods), "forward-headway:slack_s=200", trajectories=1).trajectories
        first = at(day, "A", 1).sort("arrival_s")
        shortfall = HEADWAY - first["arrival_s"].diff()
        return np.polyfit(shortfall[1:], first["hold_s"][1:], 1)[0]

    boarding_share = 160 / 3600 * 2.5
    assert first_holds(factors=surge) == pytest.approx(0.4 + 2 * boarding_share, abs=1e-3)
    assert first_holds(factors=[surge[0].replace(demand_factor=1)], disruptions=surge) == pytest.approx(
        0.4 + boarding_share, abs=1e-3
    )


def test_a_window_past_midnight_gives_the_same_days():
    def between(start, end):
        return any_rule.run(two_lines(start=start, end=end, factors=[tj.Period(start=start, end=end)])).replications

    assert between("23:00", "26:00").equals(between("07:00", "10:00"))


def test_weights_score_the_result():
    weights = {"riding": 1.5, "dwell": 0, "holding": 3, "waiting": 2.5, "transfer": 4, "denied": 7}
    days = any_rule.run(networks.crowded().replace(weights=weights), "even-headway").replications
    np.testing.assert_allclose(days["weighted_s"], sum(days[f"{name}_s"] * weights[name] for name in weights))


def test_on_time_is_from_one_minute_early_to_three_late():
    # Holds of 100 s make buses 0, 100 and 200 s late at their three stops; 15 km/h more, 0, 40 and 80 s early.
    scenario = timed_transfer().replace(control=tj.ControlLimits(faster_kmh=15))
    keys = ("early_pct", "on_time_pct", "late_pct", "trip_s")
    assert [calm(scenario, Always(hold_s=100.0))[0][key] for key in keys] == pytest.approx([0, 200 / 3, 100 / 3, 440])
    assert [calm(scenario, "fastest")[0][key] for key in keys] == pytest.approx([100 / 3, 200 / 3, 0, 160])


def test_those_who_come_while_a_full_bus_is_held_do_not_board_a_bus_that_leaves_before_they_come():
    """The full bus stands for ten minutes. The next comes after one, and meets only those who have come by then."""
    scenario, hold_s = networks.full_bus_is_overtaken(), 600.0
    for noise, tolerance in ((False, 0.01), (True, 1.5)):
        result = tj.compare(
            scenario, {"c": HoldOneBus(hold_s=hold_s, planned_start=1200.0)}, noise=noise, trajectories=32
        )
        visits = at(result.trajectories, "A", 2)
        second = visits.filter(planned_start_s=START + 1260)
        assert visits.filter(planned_start_s=START + 1200)["hold_s"].min() == pytest.approx(hold_s)
        refused = visits.filter(planned_start_s=START + 1200)["left_behind"].mean()
        since_a_bus_had_room = 1260 - 900
        assert second["boarded"].mean() == pytest.approx(since_a_bus_had_room / 60, abs=tolerance)
        assert refused > 2 * second["boarded"].mean()
