"""Geneva's routes 3, 5, 10 and 19: calibrated on three days, checked on the next two, then put under control.

    python -m benchmarks.geneva FOLDER [--replications N] [--no-control]

FOLDER holds the routes' stop visits and stops.csv; docs/calibrate.md says where they come from.
Exits with 1 if fewer than six lines are within the tolerances.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import transitjax as tj
from transitjax.execution.batch import RunStats, run_batch
from transitjax.report.validation import Validation, cell, validate
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import named, weighted
from transitjax.study.statistics import change_pct, show

WINDOW, FITTED, HELD_OUT = "07:00-09:00", "2012-10-01..2012-10-03", "2012-10-04..2012-10-05"
TOLERANCE_PCT = {"boardings": 10, "trip_s": 5, "headway_sd_s": 20}
LINES_TO_PASS = 6
CONTROLLERS = ("fastest", "even-headway", "even-headway:fastest=true", "mpc", "mpc-terminal")


def table(rows: Sequence[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(rows[0]) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:]))


def held_out_table(checked: Validation) -> tuple[str, int]:
    """The table, and how many lines are within every tolerance."""
    rows = [["Line", "Boardings", "Trip time (s)", "Headway sd (s)", "Load", "Within"]]
    passed = 0
    for row in checked.lines.iter_rows(named=True):
        within = all(abs(row[f"error_pct_{key}"]) <= most for key, most in TOLERANCE_PCT.items())
        cells = [cell(row, key) for key in (*TOLERANCE_PCT, "load")]
        rows.append([row["line"], *cells, "yes" if within else "no"])
        passed += within
    return f"{table(rows)}\n\n{passed} of {len(rows) - 1} lines are within all three.", passed


def weighted_seconds(setting: Setting, spec: str, replications: int) -> np.ndarray:
    """Per passenger, by [replication, line], with the whole network as one more line."""
    print(f"simulating {spec}", file=sys.stderr)
    days = run_batch(setting, tj.load_controller(spec), RunStats(), replications=replications, seed=0)
    by_line = np.concatenate([each.lines for each in days], dtype=float)
    sums = named(np.concatenate([by_line, by_line.sum(axis=1, keepdims=True)], axis=1))
    return weighted(sums, setting.network.weights) / sums["journeys"]


def control_table(scenario: Scenario, replications: int) -> str:
    setting = Setting.of(scenario)
    none, *controlled = (weighted_seconds(setting, spec, replications) for spec in ("none", *CONTROLLERS))
    rows = [["Line", "No control (s)", *(f"`{spec}`" for spec in CONTROLLERS)]]
    for i, name in enumerate([*(line.line for line in scenario.lines), "All"]):
        changes = [show(change_pct(seconds[:, i], none[:, i]), 1) for seconds in controlled]
        rows.append([name, f"{none[:, i].mean():,.0f}", *changes])
    return f"{table(rows)}\n\nChanges are in percent, with paired 95% intervals over {replications} mornings."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replications", type=int, default=16, help="mornings under each controller")
    parser.add_argument("--no-control", action="store_true", help="validate only")
    options = parser.parse_args()

    tj.configure()
    calibration = tj.calibrate(options.folder, window=WINDOW, dates=FITTED, routes="3,5,10,19")
    print(calibration, file=sys.stderr)
    checked = validate(calibration, HELD_OUT)
    held_out, passed = held_out_table(checked)
    print(held_out)
    if not options.no_control:
        print(f"\n{control_table(calibration.scenario, options.replications)}")
    sys.exit(passed < LINES_TO_PASS)


if __name__ == "__main__":
    main()
