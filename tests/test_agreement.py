"""The JAX simulator against the passenger-by-passenger one, and both against known answers."""

import numpy as np
import pytest

import transitjax as tj
from tests import any_rule, networks, reference
from tests.networks import line, transfer, two_lines
from tests.reference import Policy

COMPONENTS = [f"{name}_s" for name in reference.COMPONENTS]
FIGURES = [*COMPONENTS, "weighted_s", "passengers", "denied_passengers", "on_time_pct", "trip_s", "headway_sd_s"]
FIGURES += ["start_delay_s", "excess_wait_s", "bunched_pct", "stranded_passengers"]

NONE = ("none", Policy())
EVEN = ("even-headway:alpha=1", Policy(reference.even_headway(1)))
SCHEDULE = ("schedule:slack_s=30", Policy(reference.schedule(30)))
FORWARD = ("forward-headway", Policy(reference.forward_headway()))
LONG_HOLDS = ("forward-headway:alpha=1.5,slack_s=60", Policy(reference.forward_headway(1.5, 60)))
BOUNDED = ("even-headway:capped=true,fastest=true", Policy(reference.even_headway(), fastest=True, capped=True))


def both(**fields):
    return [line("A", **fields), line("B", offset_s=60, **fields)]


def disagreements(ours, theirs, figures=FIGURES):
    """Figures that differ by more than 3% plus three standard errors."""
    found = {}
    for name in figures:
        a, b = np.asarray(ours[name], float), np.asarray(theirs[name], float)
        # A few days on which something rare never happened say nothing of its spread.
        error = np.sqrt(a.var(ddof=1) / len(a) + (b if b.any() else a).var(ddof=1) / len(b))
        if not abs(a.mean() - b.mean()) <= 0.03 * abs(b.mean()) + 3 * error + 1e-3:
            found[name] = (a.mean(), b.mean(), error)
    return found


def near_misses():
    """Nearly everyone changes lines, and the feeder's passengers are as often late as not."""
    return two_lines(1, a_to_b=100, b_to_a=100, walk_s=0, lines=[line("A"), line("B", offset_s=10)])


def rush_hour():
    return two_lines(
        10,
        factors=[tj.Period(start="8:00", end="9:00", demand_factor=2, running_factor=1.3)],
        disruptions=[tj.Period(start="8:00", end="8:30", line="A", first_stop=2, last_stop=2, running_factor=3)],
        control=tj.ControlLimits(compliance=0.7),
    )


def slow_doors():
    return two_lines(10, dwell=tj.Dwell(doors="separate", boarding_s=12, alighting_s=12))


def rare_feeder():
    """A warms up for two hours and B for twenty minutes, and B could never clear a backlog from those hours."""
    flows = [transfer("A", "B", 60), transfer("A", "B", 0, destination=4, to_origin=4)]
    return two_lines(lines=[line("A", headway_s=1800), line("B", capacity=7)], demand=flows)


def full_buses_that_are_held():
    """Holds are about as long as a headway, so buses with room often pass a full one that stands."""
    return two_lines(22, a_to_b=0, b_to_a=0, lines=both(capacity=16, sd_s=60))


# Scenario, controller, the reference's days, and a figure that must be large for the case to test its subject.
CASES = {
    "quiet stops": (networks.quiet, NONE, 50, "dwell_s"),
    "quiet stops, held": (networks.quiet, EVEN, 40, "holding_s"),
    "crowded": (networks.crowded, NONE, 16, "denied_s"),
    "quiet and crowded": (lambda: two_lines(2, 2, 2, lines=both(capacity=3)), NONE, 50, "denied_s"),
    "transfers": (near_misses, NONE, 12, "transfer_s"),
    "feeders that arrive during holds": (near_misses, SCHEDULE, 10, "holding_s"),
    "a rare feeder into small buses": (rare_feeder, NONE, 20, "denied_s"),
    "bunching and long walks": (lambda: two_lines(8, walk_s=140, lines=both(sd_s=120)), EVEN, 16, "holding_s"),
    "no overtaking": (lambda: two_lines(8, lines=both(sd_s=120, overtaking=False)), FORWARD, 16, "holding_s"),
    "full buses that are held and overtaken": (full_buses_that_are_held, LONG_HOLDS, 24, "denied_s"),
    "separate doors": (slow_doors, NONE, 10, "dwell_s"),
    "periods, speed, caps and compliance": (rush_hour, BOUNDED, 10, "transfer_s"),
}


# These outgrow the buffers of the program that the others share.
SLOW = ("bunching and long walks", "no overtaking")


@pytest.mark.parametrize("case", [pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW)) for case in CASES])
def test_the_simulators_agree(case):
    scenario, (spec, policy), days, subject = CASES[case]
    ours = any_rule.run(scenario(), spec, replications=2 * networks.DAYS).replications
    theirs = reference.replicate(scenario(), policy, days, spare_trips=8)
    assert np.mean(theirs[subject]) > 5
    assert disagreements(ours, theirs) == {}


def test_the_check_notices_a_small_fault():
    scenario = networks.quiet()
    ours = any_rule.run(scenario.replace(dwell=tj.Dwell(door_s=5.5)), replications=2 * networks.DAYS).replications
    assert "dwell_s" in disagreements(ours, reference.replicate(scenario, replications=50))


@pytest.mark.parametrize("simulator", ["jax", "reference"])
def test_timed_transfer(simulator):
    scenario = networks.timed_transfer()
    days = any_rule.run(scenario).replications if simulator == "jax" else reference.replicate(scenario, None, 30)
    known = {"passengers": 900, "waiting_s": 150, "riding_s": 240, "transfer_s": 20, "wait_per_transfer_s": 100}
    for name, answer in (known | {"dwell_s": 0, "holding_s": 0, "denied_s": 0}).items():
        values = np.asarray(days[name], float)
        assert values.mean() == pytest.approx(answer, abs=3 * values.std() / np.sqrt(len(values)) + 0.01), name


@pytest.mark.slow
def test_chengdu(shared):
    scenario = tj.load_scenario(shared / "scenarios" / "chengdu-3")
    ours = tj.compare(scenario, ["none"], replications=64).replications
    theirs = reference.replicate(scenario, replications=8)
    known = {"trip_s": 5573, "headway_sd_s": 221, "waiting_s": 253, "riding_s": 1430, "dwell_s": 248}
    answers = {name: [value, value] for name, value in known.items()}
    assert disagreements(ours, answers, known) == {}
    assert disagreements(theirs, answers, known) == {}
    assert disagreements(ours, theirs) == {}
    # Forbidding overtaking is known to lengthen trips by 13%.
    in_order = scenario.replace(lines=[scenario.lines[0].replace(overtaking=False)])
    slower = tj.compare(in_order, ["none"], replications=64).replications["trip_s"].mean()
    assert slower / ours["trip_s"].mean() == pytest.approx(1.13, abs=0.02)
