"""Controllers that follow a formula."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import Controller, parameter
from transitjax.control.observation import Observation
from transitjax.passengers.smooth import positive
from transitjax.passengers.visit import Order
from transitjax.scenario.table import NEVER


class NoControl(Controller):
    """Buses run as they come."""

    fastest: bool = False

    def decide(self, observation: Observation) -> Order:
        return Order(speed_change_kmh=jnp.where(self.fastest, observation.speed_range[1], 0))


def Fastest() -> NoControl:
    """Top speed on every link, and no holds. It shares `NoControl`'s compiled program."""
    return NoControl(fastest=True)


class Rule(Controller):
    """A holding law. `capped` obeys the scenario's hold bound; `fastest` also orders top speed."""

    capped: bool = eqx.field(default=False, kw_only=True)
    fastest: bool = eqx.field(default=False, kw_only=True)

    @abc.abstractmethod
    def law(self, observation: Observation) -> Order: ...

    def decide(self, observation: Observation) -> Order:
        order = self.law(observation)
        cap = jnp.where(self.capped, observation.max_hold, NEVER)
        return order._replace(
            hold_s=jnp.minimum(positive(jnp.asarray(order.hold_s)), cap),
            speed_change_kmh=jnp.where(self.fastest, observation.speed_range[1], 0),
        )


def _depart_at(time: Array) -> Order:
    return Order(hold_s=NEVER, until=time)


def _boarding_share(observation: Observation) -> Array:
    """Seconds of boarding that a second of headway brings."""
    return observation.arrival_rate * observation.network.dwell.boarding


class Timetable(Rule):
    """Never leave a timepoint before its published time, and do nothing else: what agencies do today."""

    def law(self, observation: Observation) -> Order:
        return Order(hold_s=jnp.where(observation.at_timepoint, NEVER, 0), until=observation.published_departure)


class Schedule(Rule):
    """Never leave any stop before the published time, which gains `slack_s` at every stop after the first."""

    slack_s: float = parameter(5.0, -120, 600)

    def law(self, observation: Observation) -> Order:
        return _depart_at(observation.published_departure + self.slack_s * observation.stop)


class EvenHeadway(Rule):
    """Leave midway between leader and follower, but at most `alpha` headways after the leader (eq. 27)."""

    alpha: float = parameter(0.8, 0, 2)

    def law(self, observation: Observation) -> Order:
        leader = observation.leader_arrival
        midway = (leader + observation.follower_arrivals()[0]) / 2
        return _depart_at(jnp.minimum(midway, leader + self.alpha * observation.planned_headway))


class ForwardHeadway(Rule):
    """Hold for the slack, and more the closer the leader is (Daganzo 2009)."""

    alpha: float = parameter(0.4, 0, 2)
    slack_s: float = parameter(30.0, -120, 600)

    def law(self, observation: Observation) -> Order:
        shortfall = observation.planned_headway - (observation.arrival - observation.leader_arrival)
        return Order(hold_s=self.slack_s + (self.alpha + _boarding_share(observation)) * shortfall)


class SimpleControl(Rule):
    """Let a share `f0` of the lateness survive each stop, against a schedule with slack (Xuan et al. 2011)."""

    f0: float = parameter(0.2, 0, 1)
    slack_s: float = parameter(10.0, -120, 600)

    def law(self, observation: Observation) -> Order:
        slack_so_far = self.slack_s * observation.stop
        late, leader_late = observation.lateness - slack_so_far, observation.leader_lateness - slack_so_far
        share = _boarding_share(observation)
        return Order(hold_s=self.slack_s - ((1 + share) * late - share * leader_late) + self.f0 * late)


class Predictive(Rule):
    """Spread the largest gap forecast among three followers over the buses before it (Berrebi et al. 2015)."""

    gain: float = parameter(1.0, 0, 2)
    slack_s: float = parameter(0.0, -120, 600)

    def law(self, observation: Observation) -> Order:
        leader = observation.leader_departure
        target = jnp.max((observation.follower_arrivals(3) - leader) / jnp.arange(2, 5))
        return Order(hold_s=self.slack_s + self.gain * (target - (observation.arrival - leader)))
