"""The derivative of a solution, from the optimality conditions and not from a solver's iterations.

A variable on a bound moves with the bound, and the free ones move so that their gradient stays zero. A controller
applies only a few of a solution's numbers. Their slopes by all of the problem are worked out first, so that what is
left is a weighted sum, which forward and reverse mode can both go through.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from transitjax.numerics.forms import Form, current_form, with_form
from transitjax.numerics.indexing import take
from transitjax.solvers.base import Objective, Problem, Vector, dot, value_and_gradient
from transitjax.solvers.batching import batch_last

SOLUTION = "solution"
"""The name under which a checkpoint policy can keep solutions, so that no backward pass solves again."""
CG_STEPS = 6
DAMPING = 5e-3


class _Method(NamedTuple):
    """All of a derivative that is not an array."""

    objective: Objective
    form: Form
    """It is carried along, because JAX calls batching and derivative rules long after the call that set it."""


def with_slopes(
    objective: Objective, problem: Problem, x: Vector, places: Int[Array, " place"]
) -> Float[Array, " place"]:
    """`x[places]`, which moves with the problem as its solution does. The objective takes trailing batch axes."""
    x = checkpoint_name(jax.lax.stop_gradient(x), SOLUTION)
    return _picked(_Method(objective, current_form()), problem._replace(start=x), places)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _picked(method: _Method, solved: Problem, places: Array) -> Array:
    return take(solved.start, places)


def _picked_tangent(method: _Method, primals: tuple[Problem, Array], tangents: Any) -> tuple[Array, Array]:
    (solved, places), changes = primals, jax.tree.leaves(tangents[0])
    moving = tuple(not isinstance(change, SymbolicZero) and eqx.is_inexact_array(change) for change in changes)
    function = batch_last(with_form(method.form, functools.partial(_slopes, method.objective, moving)))
    chosen = (jnp.arange(len(solved.start)) == places[:, None]).astype(solved.start.dtype)
    slopes = jax.vmap(function, in_axes=(None, 0))(solved, chosen)
    terms = (
        jnp.sum((slope * change).reshape(len(places), -1), axis=1)
        for slope, change in zip(slopes, _where(moving, changes), strict=True)
    )
    picked = _picked(method, solved, places)
    return picked, sum(terms, jnp.zeros_like(picked))


_picked.defjvp(_picked_tangent, symbolic_zeros=True)


def _where(flags: tuple[bool, ...], items: list[Any]) -> list[Any]:
    return [item for flag, item in zip(flags, items, strict=True) if flag]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _slopes(objective: Objective, moving: tuple[bool, ...], solved: Problem, chosen: Vector) -> list[Array]:
    """Those of `dot(chosen, x)` by each of the problem's `moving` arrays. The problem's `start` is its solution."""
    args, x, lower, upper = solved
    gradient, curving = jax.linearize(lambda x: value_and_gradient(objective, x, args)[1], x)
    free = (x > lower) & (x < upper)
    # A solver that stops early leaves variables short of the bound that they are heading for. As in
    # Coleman and Li's method, what remains of the gradient stiffens them; at a true optimum it is zero.
    to_bound = jnp.where(gradient > 0, x - lower, upper - x)
    stiffness = DAMPING + jnp.abs(gradient) / jnp.maximum(to_bound, 1e-3)
    shift = _conjugate_gradients(
        lambda vector: jnp.where(free, curving(vector) + stiffness * vector, 0), jnp.where(free, chosen, 0)
    )
    # A variable with no range at all follows the bound that it presses on.
    on_upper = (x >= upper) & ((x > lower) | (gradient < 0))
    leaves, structure = jax.tree.flatten(solved)

    def to_first_order(moved: list[Array]) -> Array:
        """Up to a constant, what the chosen number comes to if these arrays take the places of the moving ones."""
        given = iter(moved)
        problem = jax.tree.unflatten(
            structure, [next(given) if flag else leaf for flag, leaf in zip(moving, leaves, strict=True)]
        )
        bound = jnp.where(on_upper, problem.upper, problem.lower)
        carried = x + jnp.where(free, 0, bound - jax.lax.stop_gradient(bound))
        _, pull = jax.jvp(lambda x: objective(x, problem.args), (carried,), (shift,))
        return jnp.sum(chosen * carried) - jnp.sum(pull)

    # A problem whose objective is not finite has no solution to move.
    return [jnp.where(jnp.isfinite(slope), slope, 0) for slope in jax.grad(to_first_order)(_where(moving, leaves))]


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

    return jax.lax.fori_loop(0, CG_STEPS, iterate, (jnp.zeros_like(target), target, target))[0]
