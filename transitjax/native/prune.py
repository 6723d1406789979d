"""Dropping what a loop carries and nobody reads, such as a forecast of loads that the controller ignores.

JAX does this for `scan` but not for `while_loop`, and XLA misses tables that are updated in place.
"""

from itertools import compress

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters.partial_eval import dce_jaxpr


def _lighter_loop(loop: JaxprEqn, read: set[Var]) -> JaxprEqn:
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    tests, fixed = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    tested = dce_jaxpr(test.jaxpr, True)[1][tests:]
    needed: list[bool] | None = None
    more = [out in read or used for out, used in zip(loop.outvars, tested, strict=True)]
    while more != needed:
        needed = more
        lighter, inputs = dce_jaxpr(body.jaxpr, needed, instantiate=[False] * fixed + needed)
        more = inputs[fixed:]
    test_inputs = [True] * tests + needed
    return loop.replace(
        invars=list(compress(loop.invars, [True] * tests + inputs)),
        outvars=list(compress(loop.outvars, needed)),
        params=loop.params
        | {
            "cond_jaxpr": ClosedJaxpr(dce_jaxpr(test.jaxpr, True, instantiate=test_inputs)[0], test.consts),
            "body_jaxpr": ClosedJaxpr(lighter, body.consts),
            "body_nconsts": sum(inputs[:fixed]),
        },
    )


def pruned(program: ClosedJaxpr) -> ClosedJaxpr:
    """Of its outermost loops."""

    def without_dead_code(jaxpr: Jaxpr) -> Jaxpr:
        return dce_jaxpr(jaxpr, True, instantiate=True)[0]

    jaxpr = without_dead_code(program.jaxpr)
    atoms = (*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars)
    read = {atom for atom in atoms if isinstance(atom, Var)}
    equations = [
        _lighter_loop(each, read) if each.primitive.name == "while" and not each.effects else each
        for each in jaxpr.eqns
    ]
    return ClosedJaxpr(without_dead_code(jaxpr.replace(eqns=equations)), program.consts)
