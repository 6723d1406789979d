"""Run the paper's experiments on the Metronit reconstruction, and rewrite docs/paper.md and its figures."""

import argparse
from pathlib import Path

from benchmarks.paper import figures, runs, tables
from transitjax.execution.runtime import usable_cores
from transitjax.files.output import new_file

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "paper.md"


def write_page(results: runs.Results, folder: Path) -> None:
    page = tables.rewrite(PAGE.read_text(encoding="utf-8"), tables.blocks(results))
    figures.draw(results, folder / "figures")
    with new_file(folder / PAGE.name, overwrite=True) as draft:
        draft.write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny trial, written to results/paper-quick")
    parser.add_argument("--redraw", action="store_true", help="use the last run's raw results, and simulate nothing")
    parser.add_argument("--replications", type=int, help=f"days in each run (default {runs.FULL.replications})")
    options = parser.parse_args()
    plan = runs.QUICK if options.quick else runs.FULL
    if options.replications is not None:
        if options.replications < 2:
            parser.error("an interval needs at least 2 replications")
        plan = plan._replace(replications=options.replications)
    raw = ROOT / "results" / ("paper-quick" if options.quick else "paper") / "runs.json"
    if not options.redraw:
        runs.save(runs.simulate(plan, workers=1 if options.quick else usable_cores()), raw)
    elif not raw.exists():
        parser.error(f"{raw} is missing; run once without --redraw")
    folder = raw.parent if options.quick else PAGE.parent
    write_page(runs.load(raw), folder)
    print(f"Wrote {folder / PAGE.name} and its figures from {raw}")


if __name__ == "__main__":
    main()
