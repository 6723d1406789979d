"""The interface that every solver shares, and the guarantees that `solve` adds to any of them."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from transitjax.errors import InputError
from transitjax.numerics.returned import as_numbers, described, is_numeric, name_of
from transitjax.numerics.vectors import summed

Vector = Float[Array, "variable *batch"]
Objective = Callable[[Vector, Any], Array]


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_BUDGET = 1
    """The best point so far is returned. Raise `max_evaluations` for a better one."""
    FAILED = 2
    """The start is returned: the objective was not finite there, or a lower bound was above its upper."""
    STALLED = 3
    """The best point so far is returned. No step lowered the objective, though its gradient said that one would."""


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
    _nests_loops: ClassVar[bool] = False
    """Whether it has loops inside loops, which a CPU runs faster one problem at a time."""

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


@dataclasses.dataclass(frozen=True)
class _Checked:
    """An objective whose result is checked. Two are equal if their objectives are, so caches still find them."""

    objective: Objective

    def __call__(self, x: Vector, args: Any) -> Array:
        value = self.objective(x, args)
        if is_numeric(value) and jnp.shape(value) in ((), jnp.shape(x)[1:]):
            return value
        return as_numbers(value, jnp.shape(x)[1:], f"the objective, {name_of(self.objective)},")


def _checked(found: Any, start: Vector, solver: Solver) -> Solution:
    who = f"{type(solver).__name__}.minimise"
    if not isinstance(found, Solution):
        raise InputError(f"{who} returned {described(found)}; return Solution({', '.join(Solution._fields)})")

    def field(name: str, value: Any) -> Any:
        if name != "x" and is_numeric(value) and not jnp.ndim(value):
            return value
        return as_numbers(value, start.shape if name == "x" else start.shape[1:], f"{who}, as its solution's {name},")

    return Solution._make(field(name, value) for name, value in found._asdict().items())


def solve(solver: Solver, objective: Objective, problem: Problem) -> Solution:
    """Minimise `objective(x, problem.args)`. The result is in the box and no worse than the (clipped) start."""
    if not isinstance(solver, Solver):
        raise InputError(f"{solver!r:.60} is not a solver; pass an instance of a Solver subclass")
    start, lower, upper = (jnp.asarray(vector, float) for vector in problem[1:])
    valid = _all(lower <= upper)
    start = jnp.where(valid, jnp.clip(start, lower, upper), start)
    lower, upper = jnp.where(valid, lower, start), jnp.where(valid, upper, start)
    found = _checked(solver.minimise(_Checked(objective), Problem(problem.args, start, lower, upper)), start, solver)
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
