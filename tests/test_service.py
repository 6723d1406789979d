"""Shared stops, blocks and published times: against the passenger-level simulator, known answers and arithmetic."""

import random

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from benchmarks.one_of import OneOf
from tests import networks, reference, service
from tests.any_rule import Always
from tests.networks import START, line, transfer
from tests.reference import Policy
from tests.reference_plan import Plan
from tests.test_agreement import disagreements

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")

KINDS = (tj.NoControl, tj.Timetable, tj.EvenHeadway, Always)
POLICIES = {
    "none": Policy(),
    "fastest": Policy(fastest=True),
    "timetable": Policy(reference.timetable),
    "even-headway": Policy(reference.even_headway()),
}


def run(scenario, rule="none", **options):
    return networks.run(scenario, {"rule": OneOf(rule, KINDS)}, **options)


def calm(scenario, rule="none"):
    result = run(scenario, rule, noise=False)
    return result.replications.row(0, named=True), result.trajectories


def case(features, rule, subject=None, slow=False):
    """`subject` is a figure that the features must move, against the same network without them."""
    name = f"{features[0] if len(features) == 1 else f'{len(features)} features'}, {rule}"
    return pytest.param(features, rule, subject, id=name, marks=[pytest.mark.slow] * slow)


CASES = [
    case(["first bus"], "none", "waiting_s", slow=True),
    case(["blocks"], "even-headway", "start_delay_s", slow=True),
    case(["absent"], "none", "excess_wait_s", slow=True),
    case(["published"], "timetable", "holding_s", slow=True),
    case(["timed"], "none", "waiting_s", slow=True),
    case(["hours"], "none", "stranded_passengers", slow=True),
    *(case(service.FEATURES, rule, "stranded_passengers") for rule in POLICIES),
    *(case([feature], "fastest", slow=True) for feature in service.FEATURES),
    *(case([feature], "even-headway", slow=True) for feature in ("first bus", "absent")),
    case(service.FEATURES[:-1], "timetable", "start_delay_s", slow=True),
]


@pytest.fixture(scope="module")
def plain():
    return reference.replicate(service.network([]), replications=12)


@pytest.mark.parametrize(("features", "rule", "subject"), CASES)
def test_the_simulators_agree_with_full_buses_and_transfers(features, rule, subject, plain):
    scenario = service.network(features, capacity=27 if "absent" in features else 22)
    ours = run(scenario, rule, replications=4 * networks.DAYS).replications
    theirs = reference.replicate(scenario, POLICIES[rule], 30)
    assert np.mean(theirs["denied_s"]) > 1 and np.mean(theirs["transfer_s"]) > 20
    assert disagreements(ours, theirs) == {}
    assert subject is None or disagreements(plain, ours, [subject])


def assert_conserved(scenario, result):
    """Where every passenger is counted, each leg that begins is either boarded or stranded."""
    visits, trip = result.trajectories, ["replication", "line", "trip"]
    people = visits.select("boarded", "alighted", "load", "left_behind").to_numpy()
    assert (people > -0.01).all() and np.abs(people - people.round()).max() < 0.01
    aboard = visits.select((pl.col("boarded") - pl.col("alighted")).cum_sum().over(trip))
    np.testing.assert_allclose(aboard.to_series(), visits["load"], atol=0.01)
    assert visits.group_by(trip).agg(pl.col("load").last())["load"].abs().max() < 0.01
    capacity = visits["line"].replace_strict({each.line: each.capacity for each in scenario.lines})
    assert (visits["load"] < capacity + 0.01).all()
    assert ((visits["left_behind"] < 0.5) | (visits["load"] > capacity - 0.01)).all()
    boarded = visits.group_by("replication").agg(pl.col("boarded").sum())
    days = result.replications.join(boarded, on="replication")
    legs = days["passengers"] + days["transfers"] - days["stranded_passengers"]
    np.testing.assert_allclose(legs, days["boarded"], atol=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_passengers_are_conserved(seed):
    rng = random.Random(seed)
    scenario = service.network(
        per_hour=rng.uniform(0.5, 25),
        capacity=rng.randint(2, 60),
        sd_s=rng.uniform(0, 90),
        share=rng.uniform(0.05, 0.95),
        walk_s=rng.choice([0, rng.uniform(0, 250)]),
        dwell=tj.Dwell(
            door_s=rng.uniform(0, 8), boarding_s=rng.uniform(0, 5), doors=rng.choice(["shared", "separate"])
        ),
    )
    rule = rng.choice([*POLICIES, Always(hold_s=100.0)])
    assert_conserved(scenario, run(scenario, rule, trajectories=16, seed=seed))


def tangle(rng):
    """Lines that wander over a few stop ids, loops included, with trips and blocks at random."""
    lines, demand = [], []
    for name in "ABCD"[: rng.randint(2, 4)]:
        made = line(name, rng.randint(2, 6), rng.randint(20, 100), rng.randint(0, 40))
        stops = [stop.replace(stop=rng.choice("pqrst"), timepoint=rng.random() < 0.3) for stop in made.stops]
        trips = [
            tj.Trip(
                departure=START + 1200 * k + 600 * (len(lines) % 2), block=rng.choice([None, f"V{len(lines) // 2}"])
            )
            for k in rng.sample(range(8), rng.randint(1, 8))
        ]
        shares = {"timed_share": rng.choice([0, 0.5, 1]), "absent_share": rng.choice([0, 0.3])}
        usual = {"capacity": rng.randint(3, 60), "overtaking": rng.random() < 0.7, "min_layover_s": rng.randint(0, 500)}
        lines.append(made.replace(stops=stops, trips=trips, whole_service=True, **shares, **usual))
        demand += networks.every_pair(name, rng.uniform(1, 20), len(stops))
    for _ in range(4):
        feeder, onward = rng.sample(lines, 2)
        legs = {"destination": len(feeder.stops), "to_origin": 1, "to_destination": len(onward.stops)}
        demand.append(transfer(feeder.line, onward.line, 15, rng.randint(0, 900), **legs))
    return networks.two_lines(lines=lines, demand=demand, passengers=tj.Passengers(choice="first-bus"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_passengers_are_conserved_on_a_network_of_any_shape(seed):
    scenario = tangle(random.Random(seed))
    assert_conserved(scenario, run(scenario, "even-headway", trajectories=16))


def test_no_controller_changes_who_is_counted():
    scenario = service.network(["published"], capacity=60, factors=[tj.Period(start="7:40", end="8:20")])
    counts = [calm(scenario, rule)[0]["passengers"] for rule in ("none", "fastest", Always(hold_s=200.0))]
    # Trips with times of their own move the window's edges at some stops by up to a minute.
    assert counts[0] == pytest.approx(2 * sum(flow.per_hour for flow in scenario.demand), rel=0.01)
    assert counts == pytest.approx([counts[0]] * 3, abs=0.01)


def test_a_trip_starts_when_its_vehicle_has_had_its_layover_and_a_block_is_absent_as_a_whole():
    scenario = service.network(sd_s=0)
    blocks = {(each.line, trip.departure): trip.block for each in scenario.lines for trip in each.trips}
    visits = run(scenario, Always(hold_s=30.0), trajectories=networks.DAYS).trajectories
    trips = visits.group_by("replication", "line", "planned_start_s").agg(
        start=pl.col("arrival_s").first(), end=pl.col("arrival_s").last()
    )
    trips = trips.with_columns(block=pl.Series([blocks[key] for key in trips.select("line", "planned_start_s").rows()]))
    chained = trips.drop_nulls("block").sort("planned_start_s")
    free = pl.col("end").shift().over("replication", "block") + 90
    np.testing.assert_allclose(
        chained["start"], chained.select(pl.max_horizontal("planned_start_s", free)).to_series(), atol=0.01
    )
    assert 0.2 < (chained["start"] > chained["planned_start_s"] + 1).mean() < 0.8
    sizes = chained.group_by("replication", "block").len()["len"]
    assert (sizes == 6).all() and len(sizes) / (3 * networks.DAYS) == pytest.approx(0.85, abs=0.07)


def test_timetable_waits_at_timepoints_whatever_control_is_allowed():
    scenario = service.network(control=tj.ControlLimits(compliance=0, max_hold_share=0))
    lines = [each.replace(stops=[stop.replace(control=False) for stop in each.stops]) for each in scenario.lines]
    visits = run(scenario.replace(lines=lines), "timetable", trajectories=8).trajectories
    due = pl.when(pl.col("sequence") == 1).then(20).when(pl.col("trip") % 4 == 1).then(380).otherwise(320)
    visits = visits.with_columns(late=pl.col("departure_s") - pl.col("planned_start_s") - due)
    held = visits.filter(pl.col("hold_s") > 0.01)
    assert set(held["sequence"]) == {1, 3} and held["late"].abs().max() < 0.01
    assert visits.filter(pl.col("sequence").is_in([1, 3]))["late"].min() > -0.01


def exact(lines, demand, **fields):
    dwell = tj.Dwell(door_s=0, boarding_s=0, alighting_s=0)
    return tj.Scenario(name="Exact", start=START, end=START + 7200, lines=lines, demand=demand, dwell=dwell, **fields)


@pytest.mark.parametrize(("other_run_s", "wait"), [(120, 120), (359, 120), (361, 240)])
def test_lines_that_interleave_halve_the_wait_unless_one_is_too_slow(other_run_s, wait):
    own = line("A", 2, sd_s=0, headway_s=480)
    other = own.replace(line="B", offset_s=240, stops=[own.stops[0].replace(run_mean_s=other_run_s), own.stops[1]])
    scenario = exact([own, other], networks.every_pair("A", 60, 2), passengers=tj.Passengers(choice="first-bus"))
    figures = tj.compare(scenario, ["none"], replications=2, noise=False).replications.row(0, named=True)
    assert (figures["passengers"], figures["waiting_s"]) == pytest.approx((120, wait))


@pytest.mark.parametrize(("scheduled_s", "wait"), [(0, 252), (24, 0.54 * 108 + 0.06 * 888 + 0.4 * 450)])
def test_timed_passengers_wait_little_unless_the_bus_leaves_early(scheduled_s, wait):
    made = line("A", 2, sd_s=0, headway_s=900, timed_share=0.6)
    made = made.replace(stops=[made.stops[0].replace(scheduled_s=scheduled_s), made.stops[1]])
    days = tj.compare(exact([made], networks.every_pair("A", 60, 2)), ["none"], replications=2, noise=False)
    assert days.replications.select("passengers", "waiting_s").row(0) == pytest.approx((120, wait), rel=1e-4)


def test_those_whom_the_last_bus_leaves_are_charged_a_further_headway_and_reported():
    # One trip, due at 100 s, leaves at 0. Of 30 who come from -200 s, 20 are there, and 12 find room.
    made = line("A", 2, sd_s=0, capacity=12, whole_service=True, trips=[tj.Trip(departure=START)])
    made = made.replace(stops=[made.stops[0].replace(scheduled_s=100), made.stops[1]])
    with pytest.warns(UserWarning, match="18.0 passengers a day were still waiting"):
        days = tj.compare(exact([made], networks.every_pair("A", 360, 2)), ["none"], replications=2, noise=False)
    figures = days.replications.select("passengers", "stranded_passengers", "waiting_s", "denied_s").row(0)
    assert figures == pytest.approx((30, 18, (20 * 100 + 10 * 350) / 30, 8 * 400 / 30))


def test_computed_times_allow_for_factors_but_not_for_disruptions():
    slow = [tj.Period(start="6:00", end="12:00", running_factor=2)]
    scenario = exact([line("A", 4, sd_s=0)], networks.every_pair("A", 10, 4))

    def on_time(**periods):
        return tj.compare(scenario.replace(**periods), ["none"], replications=2).summary()["none"]["on_time_pct"].mean

    assert on_time(factors=slow) == 100
    assert on_time(factors=[slow[0].replace(running_factor=1)], disruptions=slow) == 50


KNOWN_FIGURES = ["passengers", "waiting_s", "riding_s", "dwell_s", "holding_s", "trip_s", "headway_sd_s"]
KNOWN_FIGURES += ["start_delay_s", "excess_wait_s", "bunched_pct"]
# From another passenger-by-passenger simulator, with standard errors under 1%, or up to 1 s on the small figures.
KNOWN = {
    "shared-trunk": {"none": (2080, 210.9, 517.8, 115.1, 0, 2291, 165, 0, 32.8, 3.5)},
    "short-layover": {
        "none": (2394, 233.3, 496.0, 103.7, 0, 2210, 192, 28, 56.8, 11.8),
        "timetable": (2396, 216.0, 496.1, 100.7, 9.6, 2268, 155, 32, 36.6, 7.0),
    },
    "quarter-hourly": {
        "none": (440, 340.5, 562.5, 89.2, 0, 2477, 130, 0, 11.9, 0),
        "fastest": (440, 405.5, 515.2, 91.5, 0, 2298, 141, 0, 14.3, 0),
        "timetable": (440, 287.5, 562.3, 86.3, 11.1, 2538, 76, 0, 3.9, 0),
    },
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(shared, name):
    for rule, answers in KNOWN[name].items():
        days = run(tj.load_scenario(shared / "scenarios" / name), rule, replications=1024).replications
        for key, answer in zip(KNOWN_FIGURES, answers, strict=True):
            # The answers come from about 300 days, and some are rounded to whole numbers.
            rounding = 0.5 if answer and isinstance(answer, int) else 0.05
            error = days[key].std() * np.sqrt(1 / 300 + 1 / len(days))
            assert abs(days[key].mean() - answer) <= 0.03 * answer + 2 * error + rounding, (rule, key)


@pytest.mark.parametrize("busy", [0.7, 0.8])
def test_a_busy_stop_boards_everyone_who_comes(busy):
    """Passengers come at `busy` times the rate at which they can board. Buses are frequent, so few are waiting."""
    made = line("A", 2, sd_s=0, headway_s=30, capacity=10_000)
    scenario = exact([made], networks.every_pair("A", 3600 * busy / 10, 2)).replace(dwell=tj.Dwell(boarding_s=10))
    days = tj.compare(scenario, ["none"], replications=256).replications
    assert days["passengers"].mean() == pytest.approx(7200 * busy / 10, rel=0.01)


def test_a_peak_of_timed_passengers_may_come_faster_than_they_board():
    made = line("A", 3, sd_s=0, headway_s=600, timed_share=0.9, dispatch_sd_s=40)
    scenario = exact([made], networks.every_pair("A", 60, 3), passengers=tj.Passengers(timed_early_s=60))
    scenario = scenario.replace(dwell=tj.Dwell(boarding_s=4))
    ours = tj.compare(scenario, ["none"], replications=1024).replications
    assert ours["passengers"].mean() == pytest.approx(360, rel=0.01)
    assert disagreements(ours, reference.replicate(scenario, replications=150)) == {}


@pytest.mark.slow
def test_many_queues_at_a_stop_give_what_the_reference_does():
    """Five lines leave one stop and end one after another, so the longest serves five queues there."""
    stops = line("A", 6, sd_s=30).stops
    lines = [
        line(name, stops=2, headway_s=900, offset_s=170 * i, capacity=14).replace(
            stops=[*stops[: i + 1], tj.Stop(stop=stops[i + 1].stop)]
        )
        for i, name in enumerate("ABCDE")
    ]
    demand = [*networks.every_pair("E", 9, 6), transfer("E", "E", 20, 30, destination=2, to_origin=3, to_destination=4)]
    scenario = networks.single_line(lines=lines, demand=demand, passengers=tj.Passengers(choice="first-bus"))
    ours = tj.compare(scenario, ["none"], replications=512).replications
    assert disagreements(ours, reference.replicate(scenario, replications=60)) == {}


def test_estimated_loads_allow_for_shared_stops_and_timed_passengers():
    """Without noise they are near the true ones, though holds make every bus late."""
    scenario = service.network(service.FEATURES[:-1], sd_s=0, capacity=60)
    scenario = scenario.replace(demand=[flow for flow in scenario.demand if not flow.to_line], factors=())
    day = tj.compare(scenario, {"c": Always(hold_s=60.0)}, noise=False, trajectories=1).trajectories.sort("arrival_s")
    true = (day["load"] - day["boarded"] + day["alighted"]).to_numpy()
    rows = np.flatnonzero(day["measured"] & day["sequence"].is_in([2, 3, 4]))[::4]
    errors = [float(tj.observe(scenario, day.head(row + 1)).load) - true[row] for row in rows]
    assert np.mean(np.abs(errors)) < 0.05 * true[rows].mean()


def test_forecasts_know_of_blocks():
    scenario = service.network(sd_s=0, capacity=60)
    # C's first bus leaves while the vehicle of its second is on its way, six minutes late.
    late = [("A", 1200, 1, 1560), ("C", 1240, 1, 1570)]
    visits = [
        dict(
            zip(
                ("line", "planned_start_s", "sequence", "arrival_s"),
                (name, START + planned, stop, START + time),
                strict=True,
            )
        )
        for name, planned, stop, time in late
    ]
    seen = tj.observe(scenario, visits)
    trip_s = Plan(scenario, scenario.lines[0]).due_in[-1]
    assert float(seen.follower_arrivals()[0]) == pytest.approx(1560 + trip_s + 90, abs=0.1)


@pytest.mark.parametrize(
    ("spec", "transfers"),
    [
        ("mpc:lateness=0.1", False),
        *(pytest.param(spec, True, marks=pytest.mark.slow) for spec in ("mpc:lateness=0.1", "mpc-terminal")),
    ],
)
def test_the_optimisers_run_with_every_feature(spec, transfers):
    scenario = service.network()
    scenario = scenario.replace(demand=[flow for flow in scenario.demand if transfers or not flow.to_line])
    result = tj.compare(scenario, [spec], replications=16, trajectories=8)
    assert result.runs[spec].failed == 0 and result.runs[spec].solves == result.runs[spec].visits
    assert_conserved(scenario, result)
