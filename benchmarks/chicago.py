"""Chicago's route 20, calibrated with each of four days held out in turn. The errors are pooled over the four.

    python -m benchmarks.chicago FOLDER

docs/calibrate.md says where the records come from. Exits with 1 if a figure is outside its tolerance.
"""

import argparse
import sys
import warnings
from pathlib import Path

import polars as pl

import transitjax as tj
from benchmarks.geneva import table
from transitjax.report.validation import cell

WINDOW, DAYS = "07:00-09:00", [f"2019-09-0{day}" for day in range(3, 7)]
TOLERANCE_PCT = {"boardings": 10, "load": 15, "trip_s": 5, "headway_sd_s": 15}
TOLERANCE = {"terminal_lateness_s": 60, "terminal_correlation": 0.2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder, folds = parser.parse_args().folder, []
    tj.configure()
    warnings.filterwarnings("ignore", ".*still waiting after the last bus")
    for day in DAYS:
        checked = tj.validate(tj.calibrate(folder, window=WINDOW, dates=",".join(set(DAYS) - {day})), day)
        terminals = checked.stops.filter(sequence=1).select("line", "stop")
        folds.append(checked.lines.join(terminals, "line").drop("line"))
    keys, rows, passed = [*TOLERANCE_PCT, "on_time_pct", *TOLERANCE], [], True
    for row in pl.concat(folds).group_by("stop").mean().sort("stop").iter_rows(named=True):
        gap = {key: row[f"simulated_{key}"] - row[f"observed_{key}"] for key in keys}
        row |= {f"error_pct_{key}": 100 * gap[key] / row[f"observed_{key}"] for key in (*TOLERANCE_PCT, "on_time_pct")}
        passed &= all(abs(row[f"error_pct_{key}"]) <= most for key, most in TOLERANCE_PCT.items())
        passed &= all(abs(gap[key]) <= most for key, most in TOLERANCE.items())
        rows.append([row["stop"], *(cell(row, key) for key in keys)])
    print(table([["From stop", *keys], *rows]))
    sys.exit(not passed)


if __name__ == "__main__":
    main()
