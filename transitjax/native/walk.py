"""Running a traced program again, equation by equation, so that some can be replaced."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

Runner = Callable[..., list[Any]]
"""Takes a jaxpr and its arguments."""

CALLS = {
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    "custom_vmap_call": "call",
}
"""Primitives that only call a jaxpr, once no derivative or batching rule is needed: its parameter's name."""


class Frame:
    """The values of one run's variables."""

    def __init__(self, program: ClosedJaxpr | Jaxpr, arguments: Sequence[Any]) -> None:
        self.jaxpr: Jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        constants = program.consts if isinstance(program, ClosedJaxpr) else []
        self.values: dict[Any, Any] = {}
        self.write([*self.jaxpr.constvars, *self.jaxpr.invars], [*constants, *arguments])

    def read(self, atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else self.values[atom] for atom in atoms]

    def write(self, variables: Sequence[Any], values: Sequence[Any]) -> None:
        self.values.update(zip(variables, values, strict=True))


def nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation and every one inside it."""
    yield equation
    for inner in jaxprs_in_params(equation.params):
        for each in inner.eqns:
            yield from nested(each)


def as_it_is(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]


def _squeezed(arrays: Sequence[Any]) -> list[Any]:
    """Where a carried table has an axis of length 1, XLA may lay it out in two ways, and copy between them."""
    return [jnp.squeeze(each) if 1 in jnp.shape(each) else each for each in arrays]


def opened(equation: JaxprEqn, operands: list[Any], run: Runner) -> list[Any]:
    """A call, a branch or a loop with its inside run by `run`, and anything else as it is."""
    name, params = equation.primitive.name, equation.params

    def restored(state: Sequence[Any]) -> list[Any]:
        return [jnp.reshape(each, atom.aval.shape) for each, atom in zip(state, equation.outvars, strict=False)]  # type: ignore[attr-defined]

    if name in CALLS:
        return run(params[CALLS[name]], *operands)
    if name == "cond":
        return jax.lax.switch(operands[0], [functools.partial(run, each) for each in params["branches"]], *operands[1:])
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        tests, carried = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        state = jax.lax.while_loop(
            lambda state: jaxpr_as_fun(params["cond_jaxpr"])(*operands[:tests], *restored(state))[0],
            lambda state: _squeezed(run(params["body_jaxpr"], *operands[tests:carried], *restored(state))),
            _squeezed(operands[carried:]),
        )
        return restored(state)
    if name == "scan":
        fixed, carried = params["num_consts"], params["num_carry"]

        def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = run(params["jaxpr"], *operands[:fixed], *restored(state), *row)
            return _squeezed(results[:carried]), results[carried:]

        start, rows = _squeezed(operands[fixed : fixed + carried]), operands[fixed + carried :]
        state, stacked = jax.lax.scan(step, start, rows, params["length"], params["reverse"])
        return [*restored(state), *stacked]
    return as_it_is(equation, operands)
