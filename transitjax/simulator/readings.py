"""A day's totals, reduced on the device to the few sums from which every figure follows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.smooth import ratio
from transitjax.simulator.day import Outcome
from transitjax.simulator.setting import Setting
from transitjax.simulator.totals import Tally


class Derived(NamedTuple):
    """What follows from a whole day at one stop. Like a `Tally`, it adds up over stops, lines and days."""

    trips: Array
    start_delay: Array
    trip_time: Array
    sd: Array
    """The sd of the arrival headways, where there are two or more."""
    sd_stops: Array
    """1 at such a stop."""
    excess: Array
    """The mean wait of a passenger who comes at random, less what it is as published."""
    excess_stops: Array
    timepoint_visits: Array
    timepoint_misses: Array
    """Those of them that were early or late."""
    walking: Array
    """The seconds that closed stops add to the walks of the journeys that begin here."""
    weighted_walking: Array


class SharedSums(NamedTuple):
    """Sums over the links that several lines run."""

    excess: Array
    excess_links: Array
    gaps: Array
    bunched: Array
    big_gaps: Array


STOP_FIELDS = Tally._fields + Derived._fields
STOP_RATIOS = {
    "headway_sd_s": ("sd", "sd_stops"),
    "load": ("load", "visits"),
    "hold_s": ("hold", "visits"),
    "speed_change_kmh": ("speed_change", "visits"),
    "wait_per_transfer_s": ("transfer", "transfers"),
}
"""The figures of a stop that get intervals, each with the two fields of which it is the ratio."""


def second_moments(stops: Float[Array, "day line stop field"]) -> Float[Array, "3 line stop ratio"]:
    """For each of `STOP_RATIOS`, the sums over days of its top squared, top times bottom, and bottom squared."""
    top, bottom = (
        jnp.stack([stops[..., STOP_FIELDS.index(name)] for name in names], axis=-1)
        for names in zip(*STOP_RATIOS.values(), strict=True)
    )
    return jnp.stack([top * top, top * bottom, bottom * bottom]).sum(axis=1)


def by_stop(setting: Setting, outcome: Outcome) -> Float[Array, "line stop field"]:
    """The fields are `STOP_FIELDS`."""
    tallies = outcome.totals.stops.data[..., : len(Tally._fields)]
    return jnp.concatenate([tallies, jnp.stack(derived(setting, outcome), axis=-1)], axis=-1)


def derived(setting: Setting, outcome: Outcome) -> Derived:
    """By [line, stop]."""
    tally, stops = outcome.totals.stops.all, setting.network.stops.all
    number = jnp.arange(setting.network.shape[1])
    first, last = number == 0, number == stops.last_stop
    count, error, squared = tally.headways, tally.headway_error, tally.headway_error_squared
    variance = ratio(squared, count) - ratio(error, count) ** 2
    seconds = count * stops.headway + error
    wait = ratio(squared + stops.headway * (seconds + error), 2 * seconds)
    walking = tally.journeys * setting.world.extra_walk
    odd_seconds = 0 if outcome.odd_seconds is None else outcome.odd_seconds[:, None]
    return Derived(
        trips=first * tally.visits,
        start_delay=first * tally.delay,
        trip_time=last * (tally.delay + tally.visits * stops.arrival + odd_seconds) - first * tally.delay,
        sd=jnp.where(count >= 2, jnp.sqrt(jnp.maximum(variance, 0)), 0),
        sd_stops=count >= 2,
        excess=jnp.where(seconds > 1e-4, wait - setting.world.published_wait, 0),
        excess_stops=seconds > 1e-4,
        timepoint_visits=stops.timepoint * tally.visits,
        timepoint_misses=stops.timepoint * (tally.early + tally.late),
        walking=walking,
        weighted_walking=setting.world.walking_weight * walking,
    )


def on_shared_links(setting: Setting, outcome: Outcome) -> Float[Array, " field"]:
    """The fields are those of `SharedSums`."""
    if outcome.totals.shared is None:
        return jnp.zeros(len(SharedSums._fields))
    links = outcome.totals.shared.all
    used = links.seconds > 0
    sums = SharedSums(
        excess=jnp.where(used, ratio(links.squares, 2 * links.seconds) - setting.world.shared_published_wait, 0),
        excess_links=used,
        gaps=links.gaps,
        bunched=links.bunched,
        big_gaps=links.big_gaps,
    )
    return jnp.stack(sums).sum(axis=1)
