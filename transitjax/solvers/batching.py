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
    if solver.broadcasts or (
        form is Form.CPU and not solver._nests_loops and can_be_batched(solver, objective, problem)
    ):
        function = batch_last(with_form(form, functools.partial(solve_side_by_side, solver, objective)))
    else:
        function = with_form(form, functools.partial(_solve, solver, objective))
        function = sequential_vmap(function) if form is Form.CPU else function
    return function(problem) if wanted is None else where_wanted(function, _no_solution)(wanted, problem)


def solve_side_by_side(
    solver: Solver, objective: Objective, problems: Problem, solve_one: Function | None = None
) -> Solution:
    """Problems along any trailing axes. A solver that is written for one is mapped over them where they lie."""
    function = functools.partial(solve_one or _solve, solver, objective)
    for _ in () if solver.broadcasts else problems.start.shape[1:]:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)  # type: ignore[assignment]
    return function(problems)


def can_be_batched(solver: Solver, objective: Objective, problem: Problem) -> bool:
    """Whether `vmap` takes it. It does not take a call out of JAX that has no rule for batches, for example."""
    if solver.broadcasts or not solver.traceable:
        return solver.traceable
    pair = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*jnp.shape(leaf), 2), jnp.result_type(leaf)), problem)
    try:
        jax.eval_shape(functools.partial(solve_side_by_side, solver, objective, solve_one=solve), pair)
    except (NotImplementedError, ValueError, TypeError):
        return False
    return True


# Jitted, so that each shape is traced once however often the batching rules call it.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(solver: Solver, objective: Objective, problem: Problem) -> Solution:
    solution = solve(solver, objective, problem)
    return solution._replace(evaluations=jnp.asarray(solution.evaluations, jnp.int32))


def _no_solution(problem: Problem) -> Solution:
    x = jnp.zeros_like(problem.start)
    return Solution(x, x[0], x[0], x[0].astype(jnp.int32), x[0].astype(jnp.int32))
