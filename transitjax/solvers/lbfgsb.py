"""L-BFGS-B (Byrd et al. 1995) with fixed shapes and one loop, for many small problems at once.

A batch waits for its slowest member, so nothing here loops inside an iteration: each costs one
evaluation. docs/solvers.md lists the departures from the original.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.numerics.kernels import computed_once
from transitjax.solvers.base import Objective, Problem, Solution, Solver, Status, Vector, dot, value_and_gradient

_SUFFICIENT_DECREASE = 1e-4
# A refused step is learned from if its two measures of curvature are within this ratio, as they are near a parabola.
_NEAR_A_PARABOLA = 1.5
# With no tolerance, the gradient leads on until a step promises this share of what rounding does to the value.
_PAST_ROUNDING = 1e-3
# A search has stalled if the whole step promised this many times more than is needed to go on.
_MUCH_MORE = 100


class _Pair(NamedTuple):
    step: Vector
    change: Vector
    """Of the gradient."""


class _State(NamedTuple):
    x: Vector
    value: Array
    start_value: Array
    gradient: Vector
    pairs: tuple[_Pair, ...]
    """Newest first."""
    scale: Array
    """The inverse of the curvature along the newest pair."""
    length: Array
    """The share of the quasi-Newton step to try."""
    trial: Vector
    slope: Array
    """The change of value that the gradient predicts at the trial point."""
    promise: Array
    """The same for the whole step, when it was first proposed."""
    evaluations: Array
    done: Array


class LBFGSB(Solver):
    """Stops when the next step promises less than `tolerance` times the improvement so far."""

    max_evaluations: int = 1000
    memory: int = eqx.field(default=8, static=True)
    tolerance: float = 0.0
    broadcasts: ClassVar[bool] = True

    def minimise(self, objective: Objective, problem: Problem) -> Solution:
        def unfinished(state: _State) -> Array:
            return jnp.any(~state.done & (state.evaluations < self.max_evaluations))

        def iterate(state: _State) -> _State:
            value, gradient = value_and_gradient(objective, state.trial, problem.args)
            return self._propose(_learn(state, problem, value, gradient), problem)

        zero, nothing = jnp.zeros_like(problem.start[0]), jnp.zeros_like(problem.start)
        # The first iteration evaluates the start, so that the objective is compiled once.
        state = _State(
            x=problem.start,
            value=zero,
            start_value=zero,
            gradient=nothing,
            pairs=(_Pair(nothing, nothing),) * self.memory,
            scale=zero,
            length=zero,
            trial=problem.start,
            slope=zero,
            promise=zero,
            evaluations=zero.astype(jnp.int32),
            done=zero.astype(bool),
        )
        state = jax.lax.while_loop(unfinished, iterate, state)
        gained = state.start_value - state.value
        stalled = jnp.abs(state.promise) > _MUCH_MORE * (self.tolerance * gained + _rounding(state.value, gained))
        status = jnp.where(stalled, int(Status.STALLED), int(Status.CONVERGED))
        status = jnp.where(state.done, status, int(Status.OUT_OF_BUDGET))
        status = jnp.where(jnp.isfinite(state.slope), status, int(Status.FAILED))
        return Solution(state.x, state.value, state.start_value, state.evaluations, status)

    def _propose(self, state: _State, problem: Problem) -> _State:
        """The next point to try, and whether it is worth trying."""
        x, gradient = state.x, state.gradient
        # With a diagonal model, the generalised Cauchy point is a projection and needs no sorting.
        descent = x - state.scale * gradient
        free = (descent > problem.lower) & (descent < problem.upper)
        newton = _two_loop(state, free)
        direction = jnp.where(free, -newton, jnp.clip(descent, problem.lower, problem.upper) - x)
        trial = jnp.clip(x + state.length * direction, problem.lower, problem.upper)
        slope = dot(gradient, trial - x)
        least = _rounding(state.value) * jnp.where(self.tolerance > 0, 1, _PAST_ROUNDING)
        # Projection can turn a long step uphill; a shorter one will not be.
        done = state.done | ~(jnp.abs(slope) > self.tolerance * (state.start_value - state.value) + least)
        promise = jnp.where((state.length >= 1) & ~state.done, slope, state.promise)
        return state._replace(trial=trial, slope=slope, promise=promise, done=done)


def _rounding(*values: Array) -> Array:
    return jnp.finfo(values[0].dtype).eps * sum(map(jnp.abs, values))


def _first_scale(problem: Problem, gradient: Vector) -> Array:
    """A first step that takes a typical variable across its range, or a distance of 1 if it has none."""
    room = jnp.where(gradient > 0, problem.start - problem.lower, problem.upper - problem.start)
    room = jnp.where(room < 1e10, room, 1)
    pull = dot(jnp.where(room > 0, gradient, 0), gradient)
    return dot(room, jnp.abs(gradient)) / jnp.where(pull > 0, pull, 1)


def _learn(state: _State, problem: Problem, value: Array, gradient: Vector) -> _State:
    """Take or refuse the trial point, and keep what it tells of the curvature along the step."""
    first = state.evaluations == 0
    step, change = state.trial - state.x, gradient - state.gradient
    curvature, moved, rise = dot(step, change), dot(step, step), value - state.value
    # Any part of the gradient that is not finite shows in this sum, even where the step is zero.
    finite = jnp.isfinite(value + curvature)
    curvature = jnp.where(finite, curvature, 0)
    # Where rounding hides the change of value, the gradients at the step's two ends still tell it.
    # They are not believed if the step is that small only because the values refused longer ones.
    changes = jnp.maximum(jnp.abs(state.slope), jnp.abs(state.promise) / _MUCH_MORE)
    hidden = jnp.maximum(jnp.abs(rise), changes) < 4 * _rounding(state.value)
    rise = jnp.where(hidden, state.slope + curvature / 2, rise)
    taken = first | (~state.done & finite & (rise <= _SUFFICIENT_DECREASE * jnp.minimum(state.slope, 0)))
    # A step into a steep wall says nothing of the curvature here, and would make every later step tiny.
    curvature_by_value = 2 * (rise - state.slope)
    trusted = taken | (finite & (curvature < _NEAR_A_PARABOLA * curvature_by_value))
    taken, trusted = computed_once((taken, trusted))
    # Where there is no curvature to go by, stride out.
    scale = jnp.where(curvature > 0, moved / jnp.where(curvature > 0, curvature, 1), 4 * state.scale)
    scale = jnp.where(taken, scale, jnp.where(trusted, jnp.minimum(scale, state.scale), state.scale))
    to_vertex = jnp.where(curvature_by_value > 0, -state.slope / curvature_by_value, 0)
    shorter = jnp.where(trusted, 0.5, jnp.clip(to_vertex, 0.1, 0.5))
    # Older pairs would keep steps short where the slope has stopped easing, as it does past a saddle.
    longer = jnp.where(~first & (curvature < 0), 2 * jnp.maximum(state.length, 1), 1)
    return state._replace(
        x=jnp.where(taken, state.trial, state.x),
        value=jnp.where(taken, value, state.value),
        start_value=jnp.where(first, value, state.start_value),
        gradient=jnp.where(taken, gradient, state.gradient),
        pairs=(_Pair(step, jnp.where(trusted, change, 0)), *state.pairs[:-1]),
        scale=jnp.where(first, _first_scale(problem, gradient), scale),
        length=jnp.where(taken, longer, state.length * shorter),
        evaluations=state.evaluations + ~state.done,
    )


def _two_loop(state: _State, free: Array) -> Vector:
    """The inverse Hessian of the free variables, from the pairs cut down to them, times the gradient."""
    vector, scale, passed = jnp.where(free, state.gradient, 0), state.scale, []
    for age, pair in enumerate(state.pairs):
        step, change = (jnp.where(free, part, 0) for part in pair)
        curvature, size = dot(step, change), dot(change, change)
        usable = curvature > 1e-6 * size * state.scale + 1e-30
        inverse = jnp.where(usable, 1 / jnp.where(usable, curvature, 1), 0)
        if age == 0:
            scale = jnp.where(usable, curvature / jnp.where(usable, size, 1), scale)
        share = inverse * dot(step, vector)
        vector -= share * change
        passed.append((step, change, inverse, share))
    vector *= scale
    for step, change, inverse, share in reversed(passed):
        vector += (share - inverse * dot(change, vector)) * step
    return vector
