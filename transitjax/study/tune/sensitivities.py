"""What the score would gain from wider limits, larger buses or steadier links."""

from pathlib import Path

import numpy as np
import polars as pl

from transitjax.control.controller import Controller
from transitjax.control.stored import as_controller
from transitjax.errors import check_count
from transitjax.execution.batch import MAX_SEED
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.setting import Setting
from transitjax.study.statistics import estimate

MAX_REPLICATIONS = 10_000
# Lever: the field of `StopRow` that it scales, and by how much.
LEVERS = {
    "hold allowance": ("max_hold", 0.1),
    "speed above the mean": ("faster_kmh", 0.1),
    "speed below the mean": ("slower_kmh", 0.1),
    "capacity": ("capacity", 0.1),
    "running-time spread": ("run_sd", -0.1),
}
_SCHEMA = {
    **{"lever": pl.String, "change_pct": pl.Float64, "line": pl.String, "sequence": pl.Int64, "stop": pl.String},
    **{"gain_s": pl.Float64, "ci95": pl.Float64},
}


def sensitivities(
    scenario: Scenario | str | Path, controller: Controller | str | Path, *, replications: int = 32, seed: int = 0
) -> pl.DataFrame:
    """Weighted seconds saved per passenger by a 10% change of each lever, to first order, largest first.

    A row is for a stop and the link after it; for a whole line where `sequence` is null; and for the
    whole network where `line` is null too.
    """
    scenario, controller = as_scenario(scenario), as_controller(controller)
    check_count("replications", replications, 1, MAX_REPLICATIONS)
    check_count("seed", seed, 0, MAX_SEED)
    setting = Setting.of(scenario)
    levers = Levers({}, {field: np.ones(setting.network.shape) for field, _ in LEVERS.values()})
    _, gradients, _ = score_gradients(setting, controller, levers, seed=seed, first=0, replications=replications)
    rows = []
    for lever, (field, change) in LEVERS.items():
        gain = -change * gradients.stops[field]
        places: list[tuple[tuple[object, ...], np.ndarray]] = [((None, None, None), gain.sum(axis=(1, 2)))]
        for i, line in enumerate(scenario.lines):
            places.append(((line.line, None, None), gain[:, i].sum(axis=1)))
            if field != "capacity":
                places += [((line.line, k + 1, stop.stop), gain[:, i, k]) for k, stop in enumerate(line.stops[:-1])]
        rows += [(lever, 100 * change, *place, *estimate(days + 0.0)) for place, days in places]
    return pl.DataFrame(rows, _SCHEMA, orient="row").sort(
        "gain_s", descending=True, nulls_last=True, maintain_order=True
    )
