"""Five chosen control stops a line on Chicago's route 20, beside five evenly spaced ones and holds at every stop.

    python -m benchmarks.control_stops FOLDER [-c SPEC]...

docs/calibrate.md says where the records come from.
"""

import argparse
import warnings
from pathlib import Path

import polars as pl

import transitjax as tj
from benchmarks.chicago import WINDOW
from transitjax.files.markdown import print_table
from transitjax.study.statistics import show

LIMITS = {
    "holds and speed": {},
    "holds alone": {"faster_kmh": 0, "slower_kmh": 0},
    "holds alone, to 0.4 headways": {"faster_kmh": 0, "slower_kmh": 0, "max_hold_share": 0.4},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-c", "--controller", action="append")
    options, rows = parser.parse_args(), []
    tj.configure()
    warnings.simplefilter("ignore", UserWarning)
    chicago = tj.calibrate(options.folder, window=WINDOW, faster_kmh=2, hold_everywhere=True).scenario
    for spec in options.controller or ["linear", "mpc-terminal"]:
        for name, limits in LIMITS.items():
            plan = tj.where_to_hold(chicago.replace(control=chicago.control.replace(**limits)), spec)
            found = plan.summary()
            figures = {
                "every stop, %": found["everywhere"]["change_pct"],
                "gain kept": found["chosen"]["gain_kept_pct"],
                "holding's gain kept": found["chosen"]["holding_gain_kept_pct"],
                "by even stops": found["even"]["holding_gain_kept_pct"],
                "against even, %": plan.against_even_pct,
            }
            rows.append({"controller": spec, "orders": name} | {key: show(each, 1) for key, each in figures.items()})
    print_table("five control stops a line", pl.DataFrame(rows))


if __name__ == "__main__":
    main()
