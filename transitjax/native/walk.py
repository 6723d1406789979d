"""Running a traced program again, equation by equation, so that some can be replaced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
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


def opened(equation: JaxprEqn, operands: list[Any], run: Runner) -> list[Any]:
    """A call or a loop with its inside run by `run`, and anything else as it is."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return run(params[CALLS[name]], *operands)
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        tests, carried = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: jaxpr_as_fun(params["cond_jaxpr"])(*operands[:tests], *state)[0],
            lambda state: run(params["body_jaxpr"], *operands[tests:carried], *state),
            operands[carried:],
        )
    if name == "scan":
        fixed, carried = params["num_consts"], params["num_carry"]

        def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = run(params["jaxpr"], *operands[:fixed], *state, *row)
            return results[:carried], results[carried:]

        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        state, stacked = jax.lax.scan(step, start, rows, params["length"], params["reverse"])
        return [*state, *stacked]
    return as_it_is(equation, operands)
