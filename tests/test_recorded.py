"""The bundled examples still give the results that `recorded/record.py` recorded."""

import json
import math
from pathlib import Path

import pytest

import transitjax as tj
from benchmarks.one_of import OneOf

RECORDED = json.loads((Path(__file__).parent / "recorded" / "examples.json").read_text())
RULES = ("none", "fastest", "even-headway", "schedule", "predictive")


def moved(example, controllers, replications, seed=94):
    """Figures that differ from the record by over four standard errors. Its days are others, and the figures many.

    The record counts passengers by their trip, not by the clock. Where a controller makes each bus later than the one
    before, as `predictive` does on `pulse`, that is worth 0.1% of waiting.
    """
    found = {}
    for name, figures in tj.compare(example, controllers, replications=replications, seed=seed).summary().items():
        for key, (mean, interval) in RECORDED[example][name].items():
            now, room = figures[key], 1e-3 * (mean if key == "waiting_s" else 1)
            if (
                key != "change_pct"
                and now.ci95 is not None
                and not abs(now.mean - mean) <= 2 * math.hypot(interval, now.ci95) + room
            ):
                found[name, key] = (mean, now.mean)
    return found


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("days", [64, slow(256)])
@pytest.mark.parametrize("example", ["crowded", "pulse", slow("long-quiet"), slow("metronit")])
def test_rules(example, days):
    kinds = (tj.NoControl, tj.EvenHeadway, tj.Schedule, tj.Predictive)[: 3 + (days > 64)]
    assert moved(example, {name: OneOf(name, kinds) for name in RULES[: len(kinds) + 1]}, days) == {}


@pytest.mark.parametrize(
    ("example", "name", "days"),
    [("crowded", "mpc", 32), *(slow(example, "mpc", 256) for example in RECORDED)],
)
def test_optimisers(example, name, days):
    assert moved(example, [name], days) == {}


@pytest.mark.slow
@pytest.mark.parametrize("example", RECORDED)
def test_the_cost_to_go_is_no_worse(example):
    now = tj.compare(example, ["mpc-terminal"], replications=256, seed=94).summary()["mpc-terminal"]["weighted_s"]
    assert now.mean - now.ci95 <= sum(RECORDED[example]["mpc-terminal"]["weighted_s"])


def test_the_check_notices_another_controllers_results():
    assert ("none", "riding_s") in moved(
        "crowded", {"none": OneOf("fastest", (tj.NoControl, tj.EvenHeadway, tj.Schedule))}, 64
    )
