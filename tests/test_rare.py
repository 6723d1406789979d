"""What happens seldom is neither lost nor passed off as certain."""

import dataclasses

import numpy as np
import polars as pl
import pytest
from scipy import stats

import transitjax as tj
from tests import networks
from tests.networks import START, line, single_line
from transitjax.study.compare.summary import resting_on_few_days, summarise
from transitjax.study.statistics import rare_interval


def test_a_rare_flow_boards_beside_a_busy_one():
    """Those bound for A's end share the first stop with a crowd that may take either line."""
    first = line("A", 3)
    second = first.replace(line="B", offset_s=150, stops=[*first.stops[:2], tj.Stop(stop="elsewhere")])
    flows = [tj.Demand(line="A", origin=1, destination=end, per_hour=rate) for end, rate in ((3, 0.01), (2, 300))]
    scenario = single_line(lines=[first, second], demand=flows, passengers=tj.Passengers(choice="first-bus"))
    result = networks.run(scenario, replications=4096)
    carried = result.stops.filter(line="A", sequence=2)["load"][0] * result.lines["trips"][0] * result.days
    expected = 0.01 * 3 * result.days
    assert carried == pytest.approx(expected, abs=3 * expected**0.5)


@pytest.mark.parametrize("events", [0, 1, 7])
def test_for_single_events_the_interval_ends_where_poissons_exact_one_does(events):
    upper = stats.chi2.ppf(0.975, 2 * (events + 1)) / 2
    assert rare_interval((np.arange(40) < events) * 1.0, least=1) == pytest.approx((upper - events) / 40)


@pytest.fixture(scope="module")
def seldom_full():
    return networks.run(single_line(lines=[line("A", 7, sd_s=20, capacity=63)]), replications=4096)


@pytest.mark.parametrize("days", [8, 32])
def test_an_interval_on_rare_days_covers_or_is_marked(seldom_full, days):
    rows, key = seldom_full.replications, "denied_passengers"
    assert 0.02 < (rows[key] > 0).mean() < 0.2
    runs = list(rows.iter_slices(days))[:128]

    def covered(widen_rare):
        found = [summarise(run, run, widen_rare=widen_rare)[key] for run in runs]
        return np.mean([abs(mean - rows[key].mean()) <= ci95 for mean, ci95 in found])

    assert covered(False) < 0.85 and covered(True) > 0.92
    assert all(key in resting_on_few_days(run) for run in runs)


def test_only_figures_that_rest_on_few_days_are_marked_and_a_saved_result_keeps_them(seldom_full, tmp_path):
    few = dataclasses.replace(seldom_full, replications=seldom_full.replications.head(32))
    marked = few.to_dict()["few_days"]["none"]
    assert "denied_passengers" in marked and not {"weighted_s", "holding_s", "transfer_s"} & set(marked)
    row = next(text for text in str(few).splitlines() if text.startswith("Denied passengers"))
    assert "*" in row and "* Seen on fewer than 20 days" in str(few)
    assert "denied_passengers" not in seldom_full.few_days()["none"]
    few.save(tmp_path)
    assert tj.load_comparison(tmp_path).summary() == few.summary()


def test_one_day_with_a_wait_gives_no_interval_for_its_length(seldom_full):
    rows, denied = seldom_full.replications, pl.col("denied_passengers") > 0
    days = pl.concat([rows.filter(denied).head(1), rows.filter(~denied).head(15)])
    mean, ci95 = summarise(days, days, widen_rare=True)["wait_per_denied_s"]
    assert mean > 0 and ci95 is None


def test_a_day_without_noise_has_no_rare_days():
    result = networks.run(single_line(), noise=False)
    assert result.summary()["none"]["denied_passengers"] == (0, 0) and "*" not in str(result)


def test_a_line_with_no_trip_in_the_window_is_named_with_its_passengers(cli, tmp_path):
    def scenario(offset_s):
        lines = [line("A", 7), line("B", headway_s=7200, offset_s=offset_s)]
        flows = [tj.Demand(line=name, origin=1, destination=3, per_hour=rate) for name, rate in (("A", 100), ("B", 20))]
        return single_line(end=START + 3600, lines=lines, demand=flows)

    message = "line B has no trip that starts from 07:00.*its 20 passengers an hour are not counted"
    with pytest.warns(UserWarning, match=message):
        networks.run(scenario(3600))
    for offset_s, warned in ((3599, False), (3600, True)):
        tj.save_scenario(scenario(offset_s), tmp_path / str(offset_s))
        assert ("its 20 passengers an hour are not counted" in cli("check", tmp_path / str(offset_s))[2]) == warned
