"""Controllers that follow a formula."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.controller import Controller, Hearing, parameter, switch
from transitjax.control.estimate.neighbours import among_all_lines
from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Order, slower_by
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.smooth import positive


class NoControl(Controller):
    """Buses run as they come."""

    fastest: bool = False

    @property
    def _hearing(self) -> Hearing:
        return Hearing.NOTHING if self._is_ours else Hearing.ALL

    def decide(self, observation: Observation) -> Order:
        return Order(speed_change_kmh=jnp.where(self.fastest, observation.speed_range[1], 0))


class Rule(Controller):
    """A holding law, and the levers that it may use. As published, a rule only holds, and without limit."""

    _: dataclasses.KW_ONLY
    capped: bool = False
    """Obey the scenario's hold bound."""
    fastest: bool = False
    slow: bool = False
    """Take by slowing down what may not be taken by holding."""
    early: bool = False
    """Start early where the law asks for less than no hold, if the scenario allows."""
    timepoints: bool = False
    """Never leave a timepoint before the published time, whatever the law or the driver."""
    _law_hears: ClassVar[Hearing] = Hearing.COMPANIONS

    @abc.abstractmethod
    def law(self, observation: Observation) -> Order: ...

    @property
    def _keeps_timetable(self) -> ArrayLike:
        return self.timepoints

    @property
    def _hearing(self) -> Hearing:
        return self._law_hears if self._is_ours and not getattr(self, "all_lines", False) else super()._hearing

    def decide(self, observation: Observation) -> Order:
        order, ready = self.law(observation), observation.usual_departure
        wanted = jnp.minimum(order.hold_s, order.until - ready)
        cap = jnp.where(self.capped, observation.max_hold, NEVER)
        hold, until = jnp.minimum(positive(jnp.asarray(order.hold_s)), cap), order.until

        held = jnp.minimum(positive(wanted), jnp.minimum(cap, observation.hold_left)) * observation.here.can_hold
        held = jnp.where(held < observation.min_hold, 0, held)
        wait = observation.published_departure - ready
        waits = self.timepoints & observation.at_timepoint & (positive(wait) >= held)
        hold = jnp.where(waits, observation.hold_left, hold)
        until = jnp.where(waits, observation.published_departure, until)

        rest = self.slow * positive(wanted - jnp.where(waits, positive(wait), held))
        speed = slower_by(observation, jnp.where(self.fastest, observation.speed_range[1], 0), rest)
        called = observation.early_start > 0
        return Order(jnp.where(called, self.early * jnp.minimum(wanted, 0), hold), speed, until)


class GapRule(Rule):
    """A law of the gaps around the bus."""

    all_lines: bool = eqx.field(default=False, kw_only=True, static=True)
    """At a shared stop, go by the buses of all lines that its passengers would take."""

    def spacing(self, observation: Observation, followers: int = 1, *, departures: bool = False) -> "Spacing":
        """With `departures`, the leader's time is when it left. That takes an estimate of passengers to know."""
        own = Spacing(
            leader=observation.leader_departure if departures else observation.leader_arrival,
            follower_arrivals=observation.follower_arrivals(followers),
            headway=observation.planned_headway,
        )
        if observation.network.companions is None or not self.all_lines:
            return own
        near, stop = among_all_lines(observation, followers)
        leader = near.ahead[0] + departures * observation.here.usual_dwell
        pooled = Spacing(leader=leader, follower_arrivals=jnp.stack(near.behind), headway=near.headway)
        return jax.tree.map(lambda a, b: jnp.where(stop == observation.stop, a, b), pooled, own)


class Spacing(NamedTuple):
    leader: Array
    follower_arrivals: Array
    headway: Array


def _depart_at(time: Array) -> Order:
    return Order(hold_s=NEVER, until=time)


class Timetable(Rule):
    """Never leave a timepoint before its published time, and do nothing else: what agencies do today."""

    _law_hears = Hearing.NOTHING

    def law(self, observation: Observation) -> Order:
        return Order(hold_s=jnp.where(observation.at_timepoint, NEVER, 0), until=observation.published_departure)


class Schedule(Rule):
    """Never leave any stop before the published time, which gains `slack_s` at every stop after the first."""

    slack_s: float = parameter(5.0, -120, 600)
    _law_hears = Hearing.NOTHING

    def law(self, observation: Observation) -> Order:
        return _depart_at(observation.published_departure + self.slack_s * observation.stop)


class EvenHeadway(GapRule):
    """Leave midway between leader and follower, but at most `alpha` headways after the leader (eq. 27)."""

    alpha: float = parameter(0.8, 0, 2)

    def law(self, observation: Observation) -> Order:
        leader, (follower,), headway = self.spacing(observation)
        return _depart_at(jnp.minimum((leader + follower) / 2, leader + self.alpha * headway))


class ForwardHeadway(GapRule):
    """Hold for the slack, and more the closer the leader is (Daganzo 2009)."""

    alpha: float = parameter(0.4, 0, 2)
    slack_s: float = parameter(30.0, -120, 600)
    _law_hears = Hearing.OWN_STOP

    def law(self, observation: Observation) -> Order:
        spacing = self.spacing(observation)
        shortfall = spacing.headway - (observation.arrival - spacing.leader)
        return Order(hold_s=self.slack_s + (self.alpha + observation.boarding_share) * shortfall)


class SelfEqualising(GapRule):
    """At a control point, hold for `alpha` times the wait until the next bus comes (Bartholdi and Eisenstein 2012).

    Buses leave it at least `separation` headways apart. It is the first stop, or with `everywhere` each one.
    """

    alpha: float = parameter(0.5, 0, 1)
    separation: float = parameter(0.5, 0, 2)
    slack_s: float = parameter(0.0, -1200, 600)
    everywhere: bool = False

    def law(self, observation: Observation) -> Order:
        spacing, ready = self.spacing(observation, departures=True), observation.usual_departure
        hold = self.slack_s + self.alpha * (spacing.follower_arrivals[0] - observation.arrival)
        hold = jnp.maximum(hold, spacing.leader + self.separation * spacing.headway - ready)
        return Order(hold_s=jnp.where(self.everywhere | (observation.stop == 0), hold, 0))


class SimpleControl(Rule):
    """Let a share `f0` of the lateness survive each stop, against a schedule with slack (Xuan et al. 2011)."""

    f0: float = parameter(0.2, 0, 1)
    slack_s: float = parameter(10.0, -120, 600)
    _law_hears = Hearing.OWN_STOP

    def law(self, observation: Observation) -> Order:
        slack_so_far = self.slack_s * observation.stop
        late, leader_late = observation.lateness - slack_so_far, observation.leader_lateness - slack_so_far
        share = observation.boarding_share
        return Order(hold_s=self.slack_s - ((1 + share) * late - share * leader_late) + self.f0 * late)


class Predictive(GapRule):
    """Spread the largest gap forecast among three followers over the buses before it (Berrebi et al. 2015)."""

    gain: float = parameter(1.0, 0, 2)
    slack_s: float = parameter(0.0, -120, 600)

    def law(self, observation: Observation) -> Order:
        leader, followers, _ = self.spacing(observation, 3, departures=True)
        target = jnp.max((followers - leader) / jnp.arange(2, 5))
        return Order(hold_s=self.slack_s + self.gain * (target - (observation.arrival - leader)))


class Linear(Rule):
    """A hold that is a weighted sum of what the bus sees. It takes every lever, within the scenario's limits."""

    constant_s: float = parameter(10.0, -300, 600)
    lateness: float = parameter(0.2, 0, 2)
    slack_s: float = parameter(-3.0, -120, 600)
    """Lateness is against the published times, which gain this at each stop."""
    ahead: float = parameter(0.1, -1, 2)
    behind: float = parameter(0.1, -1, 2)
    load_s: float = parameter(30.0, -300, 600)
    """Less, for a full bus."""
    progress_s: float = parameter(15.0, -300, 600)
    """Less, at the end of the line."""
    shared_ahead: float = parameter(0.1, -1, 2)
    shared_behind: float = parameter(0.1, -1, 2)
    """These two are for the gaps among all lines, at this stop or at the next one that is shared."""
    layover: float = parameter(0.2, 0, 2)
    cushion_s: float = parameter(0.0, -600, 1200)
    """The hold shrinks as the layover left falls below this."""
    by_departure: bool = False
    """Aim at the departure that the hold would give with the usual dwell, so that a long dwell shortens it."""
    capped: bool = switch(True)
    fastest: bool = switch(True)
    slow: bool = switch(True)
    early: bool = switch(True)

    @property
    def _scales(self) -> dict[str, float]:
        gains = dict.fromkeys(("lateness", "ahead", "behind", "shared_ahead", "shared_behind", "layover"), 0.25)
        return gains | {"constant_s": 20, "slack_s": 4, "load_s": 40, "progress_s": 25, "cushion_s": 100}

    def law(self, observation: Observation) -> Order:
        here, arrival, headway = observation.here, observation.arrival, observation.planned_headway
        hold = (
            self.constant_s
            - self.lateness * (observation.lateness - self.slack_s * observation.stop)
            + self.ahead * (headway - (arrival - observation.leader_arrival))
            + self.behind * (observation.follower_arrivals()[0] - arrival - headway)
            - self.load_s * observation.load / here.capacity
            - self.progress_s * observation.stop / here.last_stop
            - self.layover * positive(self.cushion_s - observation.layover_left)
        )
        if observation.network.companions is not None:
            ((leader,), (follower,), headway), stop = among_all_lines(observation, 1)
            shared = self.shared_ahead * (headway - (arrival - leader))
            hold += (stop >= 0) * (shared + self.shared_behind * (follower - arrival - headway))
        until = jnp.where(self.by_departure, observation.usual_departure + hold, NEVER)
        return Order(hold_s=jnp.where(self.by_departure, NEVER, hold), until=until)
