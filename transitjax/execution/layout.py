"""How a batch of days is laid on its device: the days side by side, and the events in a step."""

import functools
import math
from typing import NamedTuple

from transitjax.control.asking import memory_bytes
from transitjax.control.controller import Controller
from transitjax.execution.devices import Device, Place, choose_place, days_at_once_on_gpu, room_on_gpu
from transitjax.execution.width import events_together, width_for, width_on_cpu
from transitjax.numerics.forms import Form
from transitjax.numerics.kernels import VECTOR
from transitjax.numerics.sizes import step_up
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import state_bytes

LANES = 16
"""The days that one core runs side by side: as many as the widest vector holds. More would miss the cache."""
SHORT_DAY, _SHORT_RUN = 2**15, 2**23
"""The events in a day, and in a run, up to which compiling takes longer than a program made to measure would save."""
# The paper's optimiser packs the days that need a large solve into groups, which are fuller in a larger batch.
_LANES_IN_LONG_SOLVES = 64
# Each visit then reads several times the reports, and a rule does little else, so the cache is outgrown sooner.
_LANES_UNDER_LATENCY = 8
# It bounds the memory that a core's days take.
_VISITS_PER_CORE = 2**22
# Generous bytes for working out one event on a GPU, by whether its decision is a solve.
_EVENT_BYTES = {False: 2**16, True: 2**19}


class Layout(NamedTuple):
    place: Place
    size: int
    """The days in one call of the program."""
    workers: int
    """The calls that run at a time."""
    width: int
    """The most events in a step."""
    at_once: int
    """How many of those are worked out side by side."""
    keep_visits: bool
    pad: bool = False
    """Whether sizes are padded, so that edits and small networks share a program."""
    common_rules: bool = False
    """Whether the simple rules share a program too."""


def lay_out(
    setting: Setting,
    controller: Controller,
    *,
    days: int,
    device: Device,
    chunk: int | None,
    events_per_step: int | None,
    keep_visits: bool,
) -> Layout:
    """`chunk` and `events_per_step` overrule the choice of the days at a time, and of the width."""
    events, together = int(setting.most_events), functools.cache(lambda: events_together(setting, controller))
    place = choose_place(device, days=days, events=events, solves=controller._solves, together=together)
    if events_per_step is not None and (setting.world.incidents or memory_bytes(controller, setting.beliefs)):
        # Its events are taken one by one anyway, and so its days had better run side by side.
        events_per_step = 1
    devices, at_a_time = len(place.devices), min(days, chunk or days)
    if place.form is Form.GPU:
        width = events_per_step or width_for(together(), room=room_on_gpu(place, at_a_time))
        # The end of a day needs about as much again as its state, for a moment.
        state = 2 * state_bytes(setting, keep_visits=keep_visits)
        each = days_at_once_on_gpu(place, at_a_time, state + width * _EVENT_BYTES[controller._solves])
        return Layout(place=place, size=each * devices, workers=1, width=width, at_once=width, keep_visits=keep_visits)

    # A small network's days fill a core's vectors as well as its events would, and need no choosing.
    is_short, workers = events <= SHORT_DAY, min(devices, chunk or days)
    width = events_per_step or (1 if is_short or together() < LANES else width_on_cpu(setting, together()))
    at_once = min(width, VECTOR)
    most = _days_on_a_core(setting, controller, days) if width == 1 else max(VECTOR // width, 1)
    if chunk is not None:
        size = math.ceil(at_a_time / workers)
    else:
        size = most if is_short else min(most, step_up(math.ceil(days / workers), 2, most))
    return Layout(
        # In step, all cores would wait for the slowest. So each runs the first device's program, whenever it is free.
        place=place._replace(devices=place.devices[:1]),
        size=size,
        workers=workers,
        width=width,
        at_once=at_once,
        # A short day's rows cost little, and always keeping them spares a report a program of its own.
        keep_visits=keep_visits or is_short,
        pad=True,
        common_rules=is_short and width == 1 and days * events <= _SHORT_RUN,
    )


def _days_on_a_core(setting: Setting, controller: Controller, days: int) -> int:
    """If a step takes one event of each."""
    follows_transfers = getattr(controller, "partners", 0) and setting.network.most_partners
    most = _LANES_IN_LONG_SOLVES if follows_transfers and days * int(setting.most_events) > _SHORT_RUN else LANES
    if setting.network.has_latency and not controller._solves:
        most = _LANES_UNDER_LATENCY
    return min(most, 2 ** max((_VISITS_PER_CORE // setting.world.visits).bit_length() - 1, 1))
