"""Run a saved comparison again, from its folder alone."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.execution.devices import Device
from transitjax.study.compare.comparison import Comparison, load_comparison
from transitjax.study.compare.recipe import all_versions, precision
from transitjax.study.compare.run import compare


def rerun(
    saved: Comparison | str | Path,
    *,
    like: Mapping[str, Controller] | None = None,
    progress: Callable[[str, int], None] | None = None,
    device: Device = "auto",
) -> Comparison:
    """The same controllers on the same days. `like` has, by name, an instance of each that holds your own code."""
    saved = saved if isinstance(saved, Comparison) else load_comparison(saved)
    if (recipe := saved.settings) is None:
        raise InputError(
            "this comparison was saved by a release that kept no controllers' settings; "
            "give its scenario and seed to compare, with the controllers that you used"
        )
    if recipe.precision != precision():
        raise InputError(
            f"this comparison ran in {recipe.precision}, and JAX is set to {precision()}; "
            f"start again with JAX_ENABLE_X64={int(recipe.precision == 'float64')}"
        )
    here = all_versions()
    if others := [f"{name} {was}" for name, was in recipe.versions.items() if here.get(name, was) != was]:
        warnings.warn(f"this comparison ran with {', '.join(others)}, so its figures may differ here", stacklevel=2)
    return compare(
        saved.scenario,
        recipe.loaded(like or {}),
        replications=saved.days,
        seed=saved.seed,
        trajectories=0 if saved.trajectories is None else saved.trajectories["replication"].n_unique(),
        noise=recipe.noise,
        beliefs=saved.beliefs,
        what_ifs=saved.what_ifs is not None,
        progress=progress,
        device=device,
    )


def largest_change_pct(saved: Comparison, again: Comparison) -> float:
    """How far apart the two runs are on any day's weighted time. It is infinite if only one of them has a figure."""
    old, new = (np.stack([each.daily(name) for name in saved.runs]) for each in (saved, again))
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(divide="ignore"):
        changes = 100 * np.abs(new[differ] / old[differ] - 1)
    return float(np.where(np.isnan(changes), np.inf, changes).max(initial=0))
