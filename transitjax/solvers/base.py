"""The interface that every solver shares, and the guarantees that `solve` adds to any of them."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from transitjax.numerics.vectors import summed

Vector = Float[Array, "variable *batch"]
Objective = Callable[[Vector, Any], Array]


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_BUDGET = 1
    """The best point so far is returned. Raise `max_evaluations` for a better one."""
    FAILED = 2
    """The start is returned: the objective was not finite there, or a lower bound was above its upper."""


class Problem(NamedTuple):
    args: Any
    """Passed to the objective after the variables."""
    start: Vector
    lower: Vector
    upper: Vector


class Solution(NamedTuple):
    x: Vector
    value: Float[Array, "*batch"]
    start_value: Float[Array, "*batch"]
    evaluations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]


class Solver(eqx.Module):
    """Subclass this and write `minimise`."""

    traceable: ClassVar[bool] = True
    """Whether it is written in JAX, as the closed loop needs."""
    broadcasts: ClassVar[bool] = False
    """Whether it takes a batch of problems along trailing axes."""

    @abc.abstractmethod
    def minimise(self, objective: Objective, problem: Problem) -> Solution:
        """From a start that lies inside a valid box."""


def dot(a: Vector, b: Vector) -> Array:
    return summed(a * b)


def _all(flags: Array) -> Array:
    return summed(jnp.where(flags, 0.0, 1.0)) == 0


def value_and_gradient(objective: Objective, x: Vector, args: Any) -> tuple[Array, Vector]:
    """Of each problem in a batch: they are independent, so one backward pass serves them all."""
    value, backward = jax.vjp(lambda x: objective(x, args), x)
    return value, backward(jnp.ones_like(value))[0]


def solve(solver: Solver, objective: Objective, problem: Problem) -> Solution:
    """Minimise `objective(x, problem.args)`. The result is in the box and no worse than the (clipped) start."""
    start, lower, upper = (jnp.asarray(vector, float) for vector in problem[1:])
    valid = _all(lower <= upper)
    start = jnp.where(valid, jnp.clip(start, lower, upper), start)
    lower, upper = jnp.where(valid, lower, start), jnp.where(valid, upper, start)
    found = solver.minimise(objective, Problem(problem.args, start, lower, upper))
    failed = ~(valid & jnp.isfinite(found.value) & jnp.isfinite(found.start_value) & _all(jnp.isfinite(found.x)))
    failed |= found.status == Status.FAILED
    inside = jnp.clip(found.x, lower, upper)
    keep = (
        ~failed & (found.value <= found.start_value) & _all(jnp.abs(found.x - inside) <= 1e-5 * (1 + jnp.abs(inside)))
    )
    return found._replace(
        x=jnp.where(keep, inside, start),
        value=jnp.where(keep, found.value, found.start_value),
        status=jnp.where(failed, int(Status.FAILED), found.status).astype(jnp.int32),
    )
