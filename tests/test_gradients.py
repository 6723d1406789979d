"""Gradients through the closed loop, against central differences on the same days."""

import pytest

import transitjax as tj
from benchmarks.gradients import check
from tests import service
from tests.networks import DAYS, crowded, single_line, two_lines
from transitjax.execution import gradient

pytestmark = pytest.mark.filterwarnings("ignore:.*still waiting after the last bus")


def assert_agree(table):
    assert table["agrees"].all(), table
    assert (table["difference"].abs() > 3 * table["difference_ci95"]).all(), f"the check must be able to fail: {table}"


@pytest.mark.parametrize("scenario", [two_lines(), crowded()], ids=["transfers", "full buses"])
def test_a_rule(scenario):
    assert_agree(check(scenario, tj.ForwardHeadway(alpha=0.5, slack_s=15), 8 * DAYS, chunk=DAYS))


@pytest.mark.slow
def test_the_optimiser_in_forward_mode():
    """Away from the defaults, where the score is too flat for a wrong gradient to show."""
    controller = tj.TerminalMPC(buses=2, stops=2, upstream=2, regularity=0.4, holding=2)
    assert_agree(check(single_line(), controller, 8 * DAYS, ["regularity", "holding"], step=0.25, chunk=DAYS))


def real_service():
    """Shared stops, blocks and timed passengers. Transfers and absences would double the compiling."""
    scenario = service.network(["first bus", "blocks", "published", "timed"], per_hour=20, capacity=80, share=0.3)
    return scenario.replace(demand=[flow for flow in scenario.demand if not flow.to_line], factors=[])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "names"),
    [
        (tj.Linear(constant_s=40, by_departure=True), ["constant_s", "lateness"]),
        (tj.TerminalMPC(buses=1, stops=1, upstream=1, holding=4, speed=False), ["holding", "timed"]),
    ],
    ids=["rule", "optimiser"],
)
def test_reverse_mode_in_real_service(controller, names, monkeypatch):
    monkeypatch.setattr(gradient, "_MOST_FORWARD", 0)
    assert_agree(check(real_service(), controller, 8 * DAYS, names, step=0.2, chunk=DAYS))
