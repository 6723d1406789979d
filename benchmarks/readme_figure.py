"""The README's figure and table: Chicago's route 20 as it runs today, and under mpc-terminal with no speeding up.

    python -m benchmarks.readme_figure FOLDER

docs/calibrate.md says where the records come from. The figure shows the first day of the default seed, on the stretch
that the report puts first.
"""

import argparse
import warnings
from pathlib import Path

import transitjax as tj
from benchmarks.chicago import WINDOW
from transitjax.report.effects import effects, hours_saved
from transitjax.report.style import styled
from transitjax.study.compare.what_if import outcomes
from transitjax.study.statistics import show

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "time-space.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=FIGURE)
    options = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore", UserWarning)
    chicago = tj.calibrate(options.folder, window=WINDOW, hold_everywhere=True).scenario
    result = tj.compare(
        chicago,
        {"Today's practice": "timetable", "mpc-terminal": "mpc-terminal"},
        replications=128,
        trajectories=1,
        what_ifs=True,
    )
    for effect in effects(result, "mpc-terminal").values():
        ends = effect.shown(effect.before), effect.shown(effect.after), show(effect.change, effect.figure.decimals)
        print(effect.figure.label, *ends, sep=" | ")
    print("Passenger-hours saved |", show(hours_saved(result, "mpc-terminal"), 0))
    print("Weighted time (%) |", show(result.summary()["mpc-terminal"]["change_pct"], 1))
    for case, outcome in outcomes(result, "mpc-terminal").items():
        print(f"Gain kept (%), {case} | {show(outcome.kept_pct, 0)}")
    figure = tj.plot(result, "shared")
    with styled():
        title = "Chicago's route 20: the same simulated morning, twice. Each stroke is a bus"
        figure.suptitle(title, x=0.01, ha="left", weight="bold")
        figure.savefig(options.out, metadata={"Software": None})
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
