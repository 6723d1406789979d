"""A solve that can be batched and differentiated.

The derivative comes from the optimality conditions, not from the iterations: a variable on a bound
moves with the bound, and the free ones move so that their gradient stays zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap, sequential_vmap

from transitjax.solvers.base import Objective, Problem, Solution, Solver, Status, Vector, dot, solve, value_and_gradient

SOLUTION = "solution"
"""The name under which a checkpoint policy can keep solutions, so that no backward pass solves again."""
CG_STEPS = 8
DAMPING = 1e-3


def batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call `function` once with the batch as every array's last axis."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def trail(leaf: Any, has_batch: bool) -> Any:
            return jnp.moveaxis(leaf, 0, -1) if has_batch else jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

        result = wrapped(*jax.tree.map(trail, list(arguments), list(batched)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result), jax.tree.map(lambda _: True, result)

    return wrapped


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def solve_implicitly(solver: Solver, objective: Objective, problem: Problem) -> Solution:
    """`solve`, for an objective that takes trailing batch axes. Only `x` carries a derivative."""
    # A solver with loops inside loops is faster one problem at a time.
    batching = batch_last if solver.broadcasts else sequential_vmap
    return batching(functools.partial(solve, solver, objective))(problem)


def _forward(solver: Solver, objective: Objective, problem: Problem) -> tuple[Solution, Any]:
    solution = jax.tree.map(lambda leaf: checkpoint_name(leaf, SOLUTION), solve_implicitly(solver, objective, problem))
    return solution, (problem, solution.x, solution.status)


def _backward(_: Solver, objective: Objective, kept: Any, cotangent: Solution) -> tuple[Problem]:
    problem, x, status = kept
    pull = jnp.where(status == Status.FAILED, 0, cotangent.x)
    floats, lower, upper = batch_last(functools.partial(_pull_back, objective))(problem, x, pull)
    return (Problem(floats, None, lower, upper),)  # type: ignore[arg-type]


solve_implicitly.defvjp(_forward, _backward)


def _pull_back(objective: Objective, problem: Problem, x: Vector, pull: Vector) -> tuple[Any, Vector, Vector]:
    leaves, structure = jax.tree.flatten(problem.args)
    floats = [leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None for leaf in leaves]

    def gradient_at(x: Vector, floats: list[Any]) -> Vector:
        args = structure.unflatten([old if new is None else new for old, new in zip(leaves, floats, strict=True)])
        return value_and_gradient(objective, x, args)[1]

    free = (x > problem.lower) & (x < problem.upper)

    def hessian_times(vector: Vector) -> Vector:
        return jnp.where(free, jax.jvp(lambda x: gradient_at(x, floats), (x,), (vector,))[1], 0)

    shift = _conjugate_gradients(hessian_times, jnp.where(free, pull, 0))
    gradient, backward = jax.vjp(gradient_at, x, floats)
    through_x, through_args = backward(-shift)
    on_bound = jnp.where(free, 0, pull + through_x)
    # A variable with no range at all follows the bound that it presses on.
    on_upper = (x >= problem.upper) & ((x > problem.lower) | (gradient < 0))
    return structure.unflatten(through_args), jnp.where(on_upper, 0, on_bound), jnp.where(on_upper, on_bound, 0)


def _conjugate_gradients(times: Callable[[Vector], Vector], target: Vector) -> Vector:
    """Solve (H + damping) v = target, giving up along any direction that does not curve upward."""

    def iterate(_: int, state: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        found, residual, direction = state
        image = times(direction) + DAMPING * direction
        size, curvature = dot(residual, residual), dot(direction, image)
        usable = (curvature > DAMPING / 2 * dot(direction, direction)) & (size > 1e-30)
        length = jnp.where(usable, size / jnp.where(usable, curvature, 1), 0)
        residual = jnp.where(usable, residual - length * image, 0)
        turn = dot(residual, residual) / jnp.where(usable, size, 1)
        return found + length * direction, residual, residual + turn * direction

    # Cotangents can be tiny, and their squares would underflow.
    unit = jnp.abs(target).max(axis=0) + 1e-30
    return unit * jax.lax.fori_loop(0, CG_STEPS, iterate, (jnp.zeros_like(target), target / unit, target / unit))[0]
