"""A solve that can be batched and differentiated.

The derivative comes from the optimality conditions, not from the iterations: a variable on a bound
moves with the bound, and the free ones move so that their gradient stays zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from transitjax.numerics.forms import Form, current_form, with_form
from transitjax.solvers.base import Objective, Problem, Solution, Solver, Status, Vector, dot, solve, value_and_gradient
from transitjax.solvers.batching import batch_last, where_wanted

SOLUTION = "solution"
"""The name under which a checkpoint policy can keep solutions, so that no backward pass solves again."""
CG_STEPS = 6
DAMPING = 5e-3


class _Method(NamedTuple):
    """All of a solve that is not an array."""

    solver: Solver
    objective: Objective
    form: Form
    """It is carried along, because JAX calls batching and derivative rules long after the call that set it."""


def solve_implicitly(solver: Solver, objective: Objective, problem: Problem, wanted: Array | None = None) -> Solution:
    """`solve`, for an objective that takes trailing batch axes. Only `x` carries a derivative.

    If `wanted` is given and false, nothing is solved and the result is all zeros.
    """
    return _differentiable(_Method(solver, objective, current_form()), problem, wanted)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _differentiable(method: _Method, problem: Problem, wanted: Array | None) -> Solution:
    # On a CPU, a solver with loops inside loops is faster one problem at a time.
    function = with_form(method.form, functools.partial(_solve, method))
    if method.solver.broadcasts:
        function = batch_last(function)
    elif method.form is Form.CPU:
        function = sequential_vmap(function)
    return function(problem) if wanted is None else where_wanted(function, _no_solution)(wanted, problem)


# Jitted, so that each shape is traced once however often the batching rules call it.
@functools.partial(jax.jit, static_argnums=0)
def _solve(method: _Method, problem: Problem) -> Solution:
    solution = solve(method.solver, method.objective, problem)
    return solution._replace(evaluations=jnp.asarray(solution.evaluations, jnp.int32))


def _no_solution(problem: Problem) -> Solution:
    x = jnp.zeros_like(problem.start)
    return Solution(x, x[0], x[0], x[0].astype(jnp.int32), x[0].astype(jnp.int32))


def _forward(method: _Method, problem: Problem, wanted: Array | None) -> tuple[Solution, Any]:
    solution = _differentiable(method, problem, wanted)
    solution = solution._replace(
        x=checkpoint_name(solution.x, SOLUTION), status=checkpoint_name(solution.status, SOLUTION)
    )
    return solution, (problem, wanted, solution.x, solution.status)


def _backward(method: _Method, kept: Any, cotangent: Solution) -> tuple[Problem, None]:
    problem, wanted, x, status = kept
    arguments = (problem, x, jnp.where(status == Status.FAILED, 0, cotangent.x))
    function = batch_last(with_form(method.form, functools.partial(_pull_back, method.objective)))
    if wanted is None:
        return function(*arguments), None
    return where_wanted(function, _no_pull)(wanted, *arguments), None


_differentiable.defvjp(_forward, _backward)


def _floats(tree: Any) -> Any:
    return eqx.filter(tree, eqx.is_inexact_array)


def _no_pull(problem: Problem, *_: Vector) -> Problem:
    return jax.tree.map(jnp.zeros_like, _floats(problem))


@functools.partial(jax.jit, static_argnums=0)
def _pull_back(objective: Objective, problem: Problem, x: Vector, pull: Vector) -> Problem:
    floats = _floats(problem.args)

    def gradient_at(x: Vector, floats: Any) -> Vector:
        return value_and_gradient(objective, x, eqx.combine(floats, problem.args))[1]

    free = (x > problem.lower) & (x < problem.upper)
    gradient, backward = jax.vjp(gradient_at, x, floats)
    # A solver that stops early leaves variables short of the bound that they are heading for. As in
    # Coleman and Li's method, what remains of the gradient stiffens them; at a true optimum it is zero.
    to_bound = jnp.where(gradient > 0, x - problem.lower, problem.upper - x)
    stiffness = DAMPING + jnp.abs(gradient) / jnp.maximum(to_bound, 1e-3)

    def hessian_times(vector: Vector) -> Vector:
        return jnp.where(free, jax.jvp(lambda x: gradient_at(x, floats), (x,), (vector,))[1] + stiffness * vector, 0)

    shift = _conjugate_gradients(hessian_times, jnp.where(free, pull, 0))
    through_x, through_args = backward(-shift)
    on_bound = jnp.where(free, 0, pull + through_x)
    # A variable with no range at all follows the bound that it presses on.
    on_upper = (x >= problem.upper) & ((x > problem.lower) | (gradient < 0))
    return Problem(through_args, jnp.zeros_like(x), jnp.where(on_upper, 0, on_bound), jnp.where(on_upper, on_bound, 0))


def _conjugate_gradients(times: Callable[[Vector], Vector], target: Vector) -> Vector:
    """Solve times(v) = target, giving up along any direction that does not curve upward."""

    def iterate(_: int, state: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        found, residual, direction = state
        image = times(direction)
        size, curvature = dot(residual, residual), dot(direction, image)
        usable = (curvature > DAMPING / 2 * dot(direction, direction)) & (size > 1e-30)
        length = jnp.where(usable, size / jnp.where(usable, curvature, 1), 0)
        residual = jnp.where(usable, residual - length * image, 0)
        turn = dot(residual, residual) / jnp.where(usable, size, 1)
        return found + length * direction, residual, residual + turn * direction

    # Cotangents can be tiny, and their squares would underflow.
    unit = jnp.abs(target).max(axis=0) + 1e-30
    return unit * jax.lax.fori_loop(0, CG_STEPS, iterate, (jnp.zeros_like(target), target / unit, target / unit))[0]
