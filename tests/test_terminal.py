"""What the cost-to-go makes the optimiser do. With a horizon of one stop, all else lies beyond it."""

import pytest

import transitjax as tj
from tests.networks import HEADWAY, HUB, START, as_a_bus_enters, late_feeder, run, two_lines

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")


def hold(observation, **options):
    return tj.decide(tj.TerminalMPC(stops=1, **options), observation).hold_s


def before_the_hub(scenario):
    return tj.observe(scenario, as_a_bus_enters(scenario, HUB - 1)[0])


def test_holds_early_for_a_feeder_that_it_will_meet_beyond_the_horizon():
    full, empty = (before_the_hub(late_feeder(changing, late=25)) for changing in (40, 0))
    assert hold(full) > 10
    assert hold(full, onward_transfers=0) == hold(empty) == 0


def test_does_not_hold_for_a_feeder_that_it_cannot_catch():
    assert hold(before_the_hub(late_feeder(changing=40, late=HEADWAY / 2))) == 0


def test_holds_behind_a_leader_that_has_lost_time_beyond_the_horizon():
    """The leader left this stop a planned headway ago. Only its later stops tell the two days apart."""

    def seen(lost):
        leader = {"line": "A", "planned_start_s": START - HEADWAY}
        times = {1: START - HEADWAY, 2: START - HEADWAY + 120 + lost, 3: START - HEADWAY + 240 + lost}
        visits = [leader | {"sequence": stop, "arrival_s": at, "departure_s": at} for stop, at in times.items()]
        scenario = two_lines(a_to_b=0, b_to_a=0, dwell=tj.Dwell(door_s=0, boarding_s=0, alighting_s=0))
        return tj.observe(
            scenario, [*visits, {"line": "A", "planned_start_s": START, "sequence": 1, "arrival_s": START}]
        )

    assert hold(seen(lost=40)) > hold(seen(lost=0)) + 10
    assert hold(seen(lost=40), regularity=0) == hold(seen(lost=0), regularity=0)


@pytest.mark.slow
def test_beats_the_papers_optimiser_in_the_closed_loop():
    change = run(two_lines(), ["mpc", "mpc-terminal"]).summary()["mpc-terminal"]["change_pct"]
    assert change.mean + change.ci95 < 0
