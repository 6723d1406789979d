"""Many small problems at once: rules for `vmap` that suit them, and a solve that uses those."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array

from transitjax.numerics.forms import Form, current_form, with_form
from transitjax.numerics.kernels import VECTOR, all_batched, with_batch
from transitjax.solvers.base import Objective, Problem, Solution, Solver, solve

Function = Callable[..., Any]

_GROUPS = 6


def batch_last(function: Function) -> Function:
    """Call `function` once, with the batch as every array's last axis."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        result = wrapped(
            *jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), all_batched(size, list(batched), list(arguments)))
        )
        return with_batch(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result))

    return wrapped


def where_wanted(function: Function, zeros: Function) -> Function:
    """`wrapped(wanted, *arguments)` is `function(*arguments)` if wanted, and otherwise `zeros(*arguments)`.

    Under `vmap`, `cond` would run the function for everyone. This packs those who want it into small groups.
    """

    @custom_vmap
    def wrapped(wanted: Array, *arguments: Any) -> Any:
        return jax.lax.fori_loop(0, wanted.astype(int), lambda *_: function(*arguments), zeros(*arguments))

    @wrapped.def_vmap
    def _(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        wanted, *rest = all_batched(size, list(batched), list(arguments))
        group = min(size, -(-size // (_GROUPS * VECTOR)) * VECTOR)
        place = jnp.where(wanted, jnp.cumsum(wanted) - 1, size + group)
        queue = jnp.full(size + group, size).at[place].set(jnp.arange(size), mode="drop")

        def serve(turn: Array, results: Any) -> Any:
            members = jax.lax.dynamic_slice_in_dim(queue, turn * group, group)
            # Spare places repeat the first member, so that they prolong no loop.
            taken = jnp.where(members < size, members, members[0])
            found = jax.vmap(function)(*jax.tree.map(lambda leaf: leaf.at[taken].get(mode="clip"), rest))
            return jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), results, found)

        return with_batch(jax.lax.fori_loop(0, -(-wanted.sum() // group), serve, jax.vmap(zeros)(*rest)))

    return wrapped


def solve_in_batch(solver: Solver, objective: Objective, problem: Problem, wanted: Array | None = None) -> Solution:
    """`solve`, for an objective that takes trailing batch axes. It has no derivative; `with_slopes` gives it one.

    If `wanted` is given and false, nothing is solved and the result is all zeros.
    """
    form, problem = current_form(), jax.lax.stop_gradient(problem)
    function = with_form(form, functools.partial(_solve, solver, objective))
    if solver.broadcasts:
        function = batch_last(function)
    elif form is Form.CPU:
        # On a CPU, a solver with loops inside loops is faster one problem at a time.
        function = sequential_vmap(function)
    return function(problem) if wanted is None else where_wanted(function, _no_solution)(wanted, problem)


# Jitted, so that each shape is traced once however often the batching rules call it.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(solver: Solver, objective: Objective, problem: Problem) -> Solution:
    solution = solve(solver, objective, problem)
    return solution._replace(evaluations=jnp.asarray(solution.evaluations, jnp.int32))


def _no_solution(problem: Problem) -> Solution:
    x = jnp.zeros_like(problem.start)
    return Solution(x, x[0], x[0], x[0].astype(jnp.int32), x[0].astype(jnp.int32))
