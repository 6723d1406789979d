"""Draw the README's figure: the same Metronit day without control and with it.

Run `python -m benchmarks.readme_figure`. It shows the first day of the default seed, on the busiest line.
"""

import argparse
from pathlib import Path

import transitjax as tj
from transitjax.report.style import styled

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "time-space.png"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--controller", default="mpc-terminal")
    parser.add_argument("--out", type=Path, default=FIGURE)
    options = parser.parse_args()
    tj.configure()
    controllers = {"No control": "none", options.controller: options.controller}
    result = tj.compare("metronit", controllers, replications=1, trajectories=1)
    figure = tj.plot(result, "time-space")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with styled():
        figure.suptitle(f"{result.scenario.name}: the same simulated morning, twice", x=0.01, ha="left", weight="bold")
        figure.savefig(options.out, metadata={"Software": None})
    print(f"Wrote {options.out}")


if __name__ == "__main__":
    main()
