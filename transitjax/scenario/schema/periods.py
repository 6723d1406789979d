"""Factors by time of day, laid out as a grid of line, stop and period."""

from collections.abc import Sequence

import numpy as np

from transitjax.scenario.schema.parts import Period, ScenarioParts


def break_times(periods: Sequence[Period]) -> list[float]:
    return sorted({time for period in periods for time in (period.start, period.end)})


def factor_grid(scenario: ScenarioParts, periods: Sequence[Period], stops: int) -> np.ndarray:
    """[line, stop, (demand, running), period]. Period i ends at break i. Overlapping factors multiply."""
    breaks = break_times(periods)
    index = {line.line: i for i, line in enumerate(scenario.lines)}
    grid = np.ones((len(index), stops, 2, len(breaks) + 1))
    for period in periods:
        lines = slice(None) if period.line is None else index[period.line]
        where = slice((period.first_stop or 1) - 1, period.last_stop)
        when = slice(breaks.index(period.start) + 1, breaks.index(period.end) + 1)
        grid[lines, where, :, when] *= [[period.demand_factor], [period.running_factor]]
    return grid
