"""Controllers, costs and solvers as a user would write them."""

import equinox as eqx
import jax
import jax.numpy as jnp

import transitjax as tj


def hold_for_a_gap(observation, leader, gain):
    short = observation.planned_headway - (observation.arrival - leader)
    return tj.Order(hold_s=jnp.clip(gain * short + 10, 0, 200))


class AsksForTheLeader(tj.Controller):
    gain: float = 0.3

    def decide(self, observation):
        return hold_for_a_gap(observation, observation.leader_arrival, self.gain)


class RemembersTheLeader(tj.Controller):
    """The same rule, which notes each stop's last arrival for itself."""

    gain: float = 0.3

    def initial_memory(self, network):
        return {"arrival": jnp.zeros(network.shape), "seen": jnp.zeros(network.shape, bool)}

    def decide_with_memory(self, observation, memory):
        here = observation.line, observation.stop
        leader = jnp.where(memory["seen"][here], memory["arrival"][here], observation.leader_arrival)
        noted = {
            "arrival": memory["arrival"].at[here].set(observation.arrival),
            "seen": memory["seen"].at[here].set(True),
        }
        return hold_for_a_gap(observation, leader, self.gain), noted


class CountsItsVisits(tj.Controller):
    """It holds a bus for `seconds` times the number of decisions at its stop so far, this one included."""

    seconds: float = 0.5

    def initial_memory(self, network):
        return jnp.zeros(network.shape, int)

    def decide_with_memory(self, observation, memory):
        memory = memory.at[observation.line, observation.stop].add(1)
        return tj.Order(hold_s=self.seconds * memory[observation.line, observation.stop]), memory


class PriceOnHolds(eqx.Module):
    price: float = 5.0

    def __call__(self, plan):
        return self.price * plan.hold_s.sum()


class Descent(tj.Solver):
    rate: float = 0.1
    steps: int = eqx.field(default=30, static=True)

    def minimise(self, objective, problem):
        def step(_, x):
            return jnp.clip(x - self.rate * jax.grad(objective)(x, problem.args), problem.lower, problem.upper)

        x = jax.lax.fori_loop(0, self.steps, step, problem.start)
        start_value = objective(problem.start, problem.args)
        return tj.Solution(x, objective(x, problem.args), start_value, self.steps, tj.Status.OUT_OF_BUDGET)
