"""What the control room has been told: a few timed reports from each bus, each stop and each trip's vehicle.

A report is written when its visit happens, and may be read once it is as old as the latency. The simulator and the
live service both write these, so a controller cannot tell them apart.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from transitjax.numerics.indexing import NEVER, as_index, as_read, read, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import NetworkArrays

_FEW_VERSIONS, _FEW_BUSES = 4, 32


class Detail(enum.IntEnum):
    """How much is reported. A day keeps no more than its controller reads."""

    NOTHING = 0
    POSITIONS = 1
    LOADS = 2
    """Positions, and estimates of the passengers and of the dwells that they cause."""


class NotKept(Exception):
    """A controller has asked for more `Detail` than is kept."""


class BusReport(NamedTuple):
    """From a slot: its bus has entered a stop, or it waits for a trip to start."""

    number: Array
    """A later report has a higher one."""
    time: Array
    trip: Array
    next_stop: Array
    start: Array
    """The start that would bring it to its next stop in the usual time, if it fared at its last as buses now do."""
    departure: Array
    """The real one from that stop. It is written ahead of time, and must not be shown before it has happened."""
    usual_departure: Array
    """The departure that its order and the usual dwell would give."""
    expected_departure: Array
    """The same with the estimated dwell."""
    run: Array
    """The mean time to the next stop, under its order."""
    offset: Array
    """The usual time from the start to the next stop."""
    next_trip: Array
    """The next trip to start from this slot. Until `trip` has started, it is that one."""
    next_start: Array
    """That trip's planned start."""

    @classmethod
    def waiting(cls, trip: Array, planned: Array) -> Self:
        """Of a slot whose trip has not started."""
        nothing = cls._make([jnp.zeros(())] * len(cls._fields))
        return nothing._replace(time=jnp.asarray(-NEVER), trip=trip, next_trip=trip, next_start=planned)


class StopReport(NamedTuple):
    """From one line's stop: a bus has entered it. All times are -NEVER before the first."""

    number: Array
    time: Array
    lateness: Array
    departure: Array
    """This field and the next two are as in `BusReport`, for the bus that leaves last."""
    usual_departure: Array
    expected_departure: Array
    left_behind: Array
    """This field and the rest are estimates."""
    alighted: Array
    time_before: Array
    """With `alighted_before`, the same of the bus that came before."""
    alighted_before: Array


class StartReport(NamedTuple):
    """From a trip's vehicle, while it runs the trip before."""

    time: Array
    start: Array
    """When the trip is expected to start. It is NEVER if it does not run."""


class Reports(NamedTuple):
    """The `version` axis holds each sender's latest reports, each at its number modulo their count."""

    buses: Table[BusReport]  # line version bus
    stops: Table[StopReport]  # line stop version
    starts: Table[StartReport] | None  # line trip version
    """None without blocks."""
    riders: Float[Array, "line bus version column"] | None
    """The numbers on board as of each `BusReport`, in the columns of `NetworkArrays.destinations`."""
    lost: Float[Array, "line trip"] | None = None
    """When each trip is reported as one that will not start. It is written ahead of time, if there are incidents."""

    @classmethod
    def before_the_day(
        cls, network: NetworkArrays, first_trips: Int[Array, "line bus"], runs: ArrayLike, detail: Detail
    ) -> Self:
        """Each slot waits for its first trip. `runs` says which [line, trip] run."""
        (lines, stops), versions = network.shape, network.reports_kept
        planned = network.trips.all.planned
        waiting = BusReport.waiting(first_trips, take(planned, (np.arange(lines)[:, None], first_trips)))
        buses = jax.tree.map(
            lambda field: jnp.broadcast_to(field, first_trips.shape)[:, None].repeat(versions, 1), waiting
        )
        times = dict.fromkeys(("time", "departure", "usual_departure", "expected_departure", "time_before"), -NEVER)
        no_bus = StopReport(**dict.fromkeys(StopReport._fields, 0.0) | times)  # type: ignore[arg-type]
        starts = None
        if network.blocks is not None:
            start = jnp.where(runs, planned, NEVER)[..., None]
            starts = Table.of(StartReport(jnp.full(versions, -NEVER), start), changing=True)
        return cls(
            buses=Table.of(buses, of_vectors=True, changing=True),
            stops=Table.filled(no_bus, (lines, stops, versions)),
            starts=starts,
            riders=jnp.zeros((*first_trips.shape, versions, network.destinations.shape[-1]))
            if detail is Detail.LOADS
            else None,
        )


def latest(reports: Any, by: ArrayLike) -> Any:
    """Of the versions along the last axis, the last that was sent by a time."""
    if reports.number.shape[-1] == 1:
        return jax.tree.map(lambda field: field[..., 0], reports)
    chosen = along_days(_highest(jnp.unstack(jnp.where(reports.time <= by, reports.number, -1), axis=-1)))
    return jax.tree.map(lambda field: _version(field, chosen, axis=-1), reports)


def latest_version(stops: Table[StopReport], line: Array, stop: Array, by: ArrayLike) -> Array:
    """Which version `latest` would take at any stops, for a reader who needs few of its fields."""
    if (versions := stops.data.shape[2]) == 1:
        return jnp.zeros((), jnp.int32)
    index = jnp.asarray(line)[..., None], jnp.asarray(stop)[..., None], np.arange(versions)
    numbers = jnp.where(stops.field(index, "time") <= by, stops.field(index, "number"), -1)
    return computed_once(as_index(numbers.max(axis=-1)) & (versions - 1))


def latest_by_bus(buses: Table[BusReport], line: Array, by: ArrayLike) -> BusReport:
    """As `latest`, by [..., bus] for whole lines."""
    fields = BusReport._fields
    if buses.data.shape[1] == 1:
        # Read one by one, the fields that a controller does not use cost nothing.
        return BusReport._make(computed_once(read(buses.data, (line, 0, field))) for field in range(len(fields)))
    data, number, time = jax.lax.stop_gradient(buses.data), fields.index("number"), fields.index("time")
    sent = [
        jnp.where(take(data, (line, version, time)) <= by, take(data, (line, version, number)), -1)
        for version in range(data.shape[1])
    ]
    chosen = as_read(computed_once(_highest(sent)))[..., None, :]
    return buses.with_data(as_read(_chosen_reports(buses.data, jnp.asarray(line), chosen))).all


@jax.custom_jvp
def _chosen_reports(data: Float[Array, "line version field bus"], line: Array, chosen: Array) -> Array:
    if data.shape[1] > _FEW_VERSIONS:
        return computed_once(_version(computed_once(take(data, line)), chosen, axis=-3))
    # They are chosen from where they lie. A copy of all the versions would not stay in a processor's cache.
    versions = range(data.shape[1])
    if data.shape[-1] <= _FEW_BUSES:
        return computed_once(_one_of(chosen, [take(data, (line, version)) for version in versions]))
    # A kernel for each field takes longer to compile, but the fields that a controller does not use cost nothing.
    by_field = ([take(data, (line, version, field)) for version in versions] for field in range(data.shape[2]))
    return jnp.stack([computed_once(_one_of(chosen[..., 0, :], each)) for each in by_field], axis=-2)


@_chosen_reports.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """As one masked sum, so that a backward pass writes the table once, and not once for each version."""
    data, line, chosen = primals
    is_chosen = chosen[..., None, :, :] == np.arange(data.shape[1])[:, None, None]
    return _chosen_reports(*primals), jnp.where(is_chosen, take(tangents[0], line), 0).sum(axis=-3)


def latest_start(starts: Table[StartReport], line: Array, trip: Array, by: ArrayLike) -> Array:
    """As `latest`, for the starts of many trips. They are chosen as they lie, since turning them would cost more."""
    lines, trips, *row = starts.data.shape
    if row[0] == 1:
        return computed_once(read(starts.data, (line, trip, 0, StartReport._fields.index("start"))))
    # As one flat row, all of a trip's versions are copied at once.
    flat = computed_once(read(starts.data.reshape(lines, trips, -1), (line, trip)))
    sent = starts.with_data(flat.reshape(*flat.shape[:-1], *row)).all
    newest, *others = (
        StartReport(*each) for each in zip(*(jnp.unstack(field, axis=-1) for field in sent), strict=True)
    )
    for other in others:
        is_newer = (other.time <= by) & ((other.time > newest.time) | (newest.time > by))
        newest = jax.tree.map(functools.partial(jnp.where, is_newer), other, newest)
    return computed_once(newest.start)


def _highest(numbers: Sequence[Array]) -> Array:
    """The version that has the highest of these numbers, of which there is one for each."""
    return as_index(functools.reduce(jnp.maximum, numbers)) & (len(numbers) - 1)


def _version(values: Array, chosen: Array, *, axis: int) -> Array:
    if values.shape[axis] > _FEW_VERSIONS:
        return jnp.take_along_axis(values, jnp.expand_dims(chosen, axis), axis, mode="clip").squeeze(axis)
    return _one_of(chosen, jnp.unstack(values, axis=axis))


def _one_of(chosen: Array, versions: Sequence[Array]) -> Array:
    """A few choices in a row vectorise, and cost less than a look-up."""
    return jax.lax.select_n(jnp.broadcast_to(chosen, versions[0].shape), *versions)


def next_number(reports: Any, seen_by: Array) -> Array:
    """The number for a sender's next report, given all its versions.

    The last that has been delivered must stay. If all the others are on their way, the newest gives up its place.
    """
    if len(reports.number) == 1:
        return jnp.zeros(())
    newest = latest(reports, NEVER).number
    has_room = latest(reports, seen_by).number > newest + 1 - len(reports.number)
    return newest + has_room
