"""The page that `make paper` writes, from made-up days whose answers are plain arithmetic. Nothing is simulated."""

import re

import numpy as np
import polars as pl
import pytest

from benchmarks.paper import published, runs, tables
from benchmarks.paper.__main__ import PAGE, write_page
from transitjax.study.compare.summary import MEASURES


def made_up(name, point, riding_s, holding_s=0):
    """Without control, 1,000 weighted seconds: 700 riding, 100 dwelling and 100 waiting."""
    columns = dict.fromkeys(MEASURES, 0.0) | {"passengers": 600.0, "transfers": 60.0, "dwell_s": 100, "waiting_s": 100}
    riding = riding_s + np.array([-1.0, 1.0])
    days = pl.DataFrame(columns | {"riding_s": riding, "holding_s": holding_s, "weighted_s": riding + holding_s + 300})
    return runs.Run(name, name, point, days, [0.3] * 42, {"cpu_s": 1, "solves": 10_000, "unconverged": 50})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    plan = runs.FULL._replace(hours=1, replications=2)
    others = ["fastest", "even-headway", "mpc-hold", "mpc-speed", *(runs.horizon_name(*size) for size in plan.horizons)]
    made = [made_up(name, None, 680) for name in others]
    for point in (None, *plan.points):
        riding = {"none": 700, runs.BEST_RULE: 650, "mpc-terminal": 650}
        made += [made_up(name, point, seconds) for name, seconds in riding.items()]
        made.append(made_up("mpc", point, 660 if point == ("spread", 2) else 630, holding_s=10))
    folder = tmp_path_factory.mktemp("paper")
    runs.save(runs.Results(plan, "a test", made), folder / "runs.json")
    write_page(runs.load(folder / "runs.json"), folder)
    return folder


def test_rows_are_scaled_to_three_hours_and_scored_with_both_weights(folder):
    page = (folder / "paper.md").read_text(encoding="utf-8")
    assert "| `mpc` | 18,900 | 3,000 | 3,000 | 300 | 28,200 | -6.00 ± 0.08 | -5.00 ± 0.06 |" in page
    assert "| Headway rule | paper | 212,022 | 39,899 | 56,798 | 14,229 | 379,746 | -1.6 | +2.1 |" in page
    assert "| Running-time sd | pays at 0.25, 1; loses at 2 | level at 0.25, 1, 2 |" in page


def test_every_figure_is_drawn_and_the_prose_is_kept(folder):
    page = (folder / "paper.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\(figures/(.+)\)", page)) == {path.name for path in (folder / "figures").iterdir()}
    empty = dict.fromkeys(re.findall(r"generated: (\S+)", page), "")
    assert tables.rewrite(page, empty) == tables.rewrite(PAGE.read_text(encoding="utf-8"), empty)


def test_a_block_that_the_page_lacks_is_an_error():
    with pytest.raises(ValueError, match="table-2"):
        tables.rewrite("No blocks here.", {"table-2": "lost"})


def test_published_components_add_up_to_the_printed_totals():
    weights = {"none": 1, "mpc": 1, "mpc-speed": 1, "even-headway": 2, "mpc-hold": 2}
    for name, row in published.MINUTES.items():
        assert row.total(weights[name]) == pytest.approx(row.printed_total, abs=2)
