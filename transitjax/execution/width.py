"""How many events a step should take, given the network, the controller and the device."""

import math

import numpy as np

from transitjax.control.asking import memory_bytes
from transitjax.control.controller import Controller, Hearing
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.sizes import round_up, step_up
from transitjax.scenario.arrays.claims import lines_in_touch
from transitjax.simulator.setting import Setting

# A step ends about when a bus could have run one of the shorter links. This is their percentile.
_SHORT_LINKS = 5
# Candidates are compared in pairs, which would outweigh the events in a wider step.
_WIDEST = 256
# In a narrower step, choosing the events would cost what taking them together saves.
_NARROWEST = 4
# A CPU's widths go up by so many, which is two of its widest vectors.
_CPU_STEP = 32


def events_together(setting: Setting, controller: Controller) -> float:
    """About how many events a step of any width would take, on average."""
    network, beliefs, hearing = setting.network, setting.beliefs, controller._hearing
    stops, planned = network.stops.all, np.asarray(network.trips.all.planned)
    if not (runs := planned < NEVER / 2).any() or setting.world.incidents is not None:
        return 1.0
    day_s = np.max(np.asarray(planned + stops.to_end[:, :1])[runs]) - planned[runs].min()
    links = np.asarray(stops.run_mean)[np.arange(network.shape[1]) < np.asarray(stops.last_stop)]
    step_s, most = float(network.dwell.door + np.percentile(links, _SHORT_LINKS)), np.inf
    if hearing is not Hearing.NOTHING and beliefs.has_latency:
        step_s = min(step_s, float(beliefs.limits.latency))
    elif hearing not in (Hearing.NOTHING, Hearing.OWN_STOP):
        groups = dict(zip((Hearing.COMPANIONS, Hearing.PARTNERS), lines_in_touch(beliefs), strict=True))
        # The busiest group of lines takes its events one by one.
        by_line = runs.sum(axis=1) * np.asarray(stops.last_stop[:, 0] + 1)
        most = by_line.sum() / np.bincount(groups.get(hearing, np.zeros(len(runs), int)), by_line).max()
    together = float(np.clip(int(setting.most_events) * step_s / max(day_s, 1), 1, most))
    return 1.0 if together < _NARROWEST or memory_bytes(controller, beliefs) else together


def width_for(together: float, *, room: int = _WIDEST) -> int:
    """The width that holds about so many events. `room` is how many the device could work out for each day."""
    width = min(step_up(int(together), 1, 2**30), _WIDEST, 2 ** (max(room, 1).bit_length() - 1))
    return width if width >= _NARROWEST else 1


def width_on_cpu(setting: Setting, together: float) -> int:
    """A core pays for every slot that a step scans, and for every pair of its candidates. This balances the two."""
    slots = setting.network.shape[0] * setting.network.buses
    return min(width_for(together), max(round_up(math.isqrt(slots), _CPU_STEP), 2 * _CPU_STEP))
