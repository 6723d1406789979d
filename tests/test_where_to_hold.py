"""Choosing control stops."""

import json

import numpy as np
import polars as pl
import pytest

import transitjax as tj
from tests import networks, reference
from tests.networks import line
from transitjax.study.holding import run as module
from transitjax.study.holding.run import candidates, evenly_spaced, given_layout, ranked, with_layout


def one_good_stop():
    """Buses reach stop 3 unevenly and empty, and a crowd waits at stop 4. From there on they are full."""
    calm = line("A", 7, sd_s=0)
    stops = [stop.replace(run_sd_s=70, name=f"=Stop {i + 1}") if i == 1 else stop for i, stop in enumerate(calm.stops)]
    stops[2] = stops[2].replace(name="=Depot", control=False)
    demand = [
        tj.Demand(line="A", origin=1, destination=3, per_hour=30),
        tj.Demand(line="A", origin=4, destination=7, per_hour=400),
    ]
    limits = tj.ControlLimits(max_hold_share=0.3, slower_kmh=0, faster_kmh=0)
    return networks.single_line(lines=[calm.replace(stops=stops)], demand=demand, control=limits)


@pytest.mark.slow
def test_the_command_finds_the_stop_that_the_reference_finds(cli, tmp_path):
    tj.save_scenario(one_good_stop(), tmp_path / "line")
    command = (
        "where-to-hold",
        tmp_path / "line",
        "--per-line",
        1,
        "-c",
        "even-headway:alpha=1",
        "--out",
        tmp_path / "out",
    )
    code, out, err = cli(*command, "-n", 32, "--check-replications", 32, "--json")
    found, policy = json.loads(out), reference.Policy(reference.even_headway(1))
    scores = [
        np.mean(reference.replicate(with_layout(one_good_stop(), ((k,),)), policy, 12)["weighted_s"]) for k in range(6)
    ]
    assert code == 0 and np.argmin(scores) == 2 and "--open-only" in err
    assert given_layout(tj.load_scenario(tmp_path / "out")) == ((2,),)
    assert pl.read_csv(tmp_path / "out" / "control-stops.csv").row(0)[:4] == ("A", 3, "hub", "'=Depot")
    kept = {layout: figures["holding_gain_kept_pct"]["mean"] for layout, figures in found["layouts"].items()}
    assert kept["chosen"] > 70 and kept["even"] == kept["nowhere"] == 0 and round(kept["everywhere"]) == 100
    assert cli(*command)[0] == 2, "the folder is not overwritten unasked"


@pytest.fixture
def slopes(monkeypatch):
    """In place of the gradient: stop 2 pays most, then 3 unless 2 is open, then 5."""

    def gradients(setting, _, levers, **__):
        bounds = levers.stops["max_hold"]
        found = np.zeros((1, *bounds.shape))
        found[0, 0, [1, 2, 4]] = -3, -2 * (bounds[0, 1] < 1), -1
        return None, levers._replace(stops={"max_hold": found}), setting

    monkeypatch.setattr(module, "score_gradients", gradients)


def test_an_open_stop_takes_from_its_neighbours(slopes):
    among = ((0, 1, 2, 3, 4, 5),)
    assert ranked(networks.single_line(), tj.Linear(), among, 2, 0, 1, print) == [((1, 2),), ((1, 4),)]


def test_simulation_chooses_among_the_ranked_layouts_and_the_shares_are_of_the_same_days(slopes, tmp_path):
    scenario, rule = one_good_stop(), "even-headway:alpha=1"
    with pytest.warns(UserWarning, match=r"candidates too \(1\)"):
        plan = tj.where_to_hold(scenario, rule, per_line=2, check_replications=networks.DAYS)
    assert plan.stops["sequence"].to_list() == [2, 3] and "=Depot: " in str(plan)
    none, chosen, every = (
        tj.compare(with_layout(scenario, (stops,)), [rule], replications=networks.DAYS).daily(rule).mean()
        for stops in ((), (1, 2), range(6))
    )
    assert plan.summary()["chosen"]["holding_gain_kept_pct"].mean == pytest.approx(
        100 * (none - chosen) / (none - every)
    )
    closed = tj.where_to_hold(scenario, "none", per_line=9, open_only=True, check_replications=networks.DAYS)
    assert closed.stops["sequence"].to_list() == [1, 2, 4, 5, 6] and "gains nothing clear" in str(closed)


def test_candidates_and_even_spacing():
    closed = with_layout(one_good_stop(), ((4,),))
    assert candidates(closed) == ((0, 2, 3, 4),), "nobody uses stops 2 and 6"
    assert evenly_spaced((tuple(range(20)), (3, 4), ()), 5) == ((0, 4, 8, 12, 16), (3, 4), ())


@pytest.mark.parametrize("options", [{"per_line": 0}, {"replications": 0}, {"check_replications": 1}, {"seed": -1}])
def test_bad_requests_are_refused(options):
    with pytest.raises(tj.InputError, match=f"^{next(iter(options))} is"):
        tj.where_to_hold(networks.single_line(), **options)
