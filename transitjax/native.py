"""Compile loops to a few native functions on a CPU.

XLA's CPU runtime calls each small operation of a loop body apart, and for arrays of our size the calls
cost more than the arithmetic. It can instead emit a function in one piece, which by itself it does only
for tiny loops. We ask for that, in pieces of bounded size, since LLVM's time grows faster than a function.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

# The emitters that can work inside one function. Other platforms ignore these options.
_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
import os
_PIECE = int(os.environ.get("PIECE", 4000))
"""Operations in a piece, at most."""

# Anything else, such as a matrix product or a sort in a user's controller, is left to the runtime.
_PLAIN = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate convert_element_type copy cos
    cumsum div dynamic_slice dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_sum rem reshape rev round rsqrt scatter scatter-add select_n shift_left
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    xor name scan while""".split()  # noqa: SIM905
)
# Primitives that only call a jaxpr, once no derivative or batching rule is needed: its parameter's name.
_CALLS = {
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    "custom_vmap_call": "call",
}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a function that calls `in_pieces`. It cannot itself be called under another jit."""
    return jax.jit(function, compiler_options=_OPTIONS, **options)


def in_pieces(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function. Use it outside every `vmap` and `grad`, and only within this module's `jit`."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arguments)
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(traced))

    return wrapped


def _size(equation: JaxprEqn) -> float:
    """Infinite if it cannot be part of a piece."""
    if equation.primitive.name not in _PLAIN and equation.primitive.name not in _CALLS:
        return float("inf")
    return 1 + sum(_size(each) for inner in jaxprs_in_params(equation.params) for each in inner.eqns)


def _groups(equations: Sequence[JaxprEqn]) -> Iterator[tuple[int, int, bool]]:
    """Stretches of equations, and whether each makes a piece. The others are single equations."""
    start, total = 0, 0.0
    for i, size in enumerate(map(_size, equations)):
        if total + size > _PIECE and i > start:
            yield start, i, True
            start, total = i, 0
        if size > _PIECE:
            yield i, i + 1, False
            start = i + 1
        else:
            total += size
    if start < len(equations):
        yield start, len(equations), True


def _run(closed: ClosedJaxpr | Jaxpr, *arguments: Any) -> list[Any]:
    jaxpr, constants = (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_read = {atom: i for i, atoms in enumerate(reads) for atom in atoms if not isinstance(atom, Literal)}
    for start, end, whole in _groups(jaxpr.eqns):
        equations = jaxpr.eqns[start:end]
        if not whole:
            results = _open(equations[0], [read(atom) for atom in equations[0].invars])
            values.update(zip(equations[0].outvars, results, strict=True))
            continue
        used = (atom for atoms in reads[start:end] for atom in atoms if not isinstance(atom, Literal))
        inputs = [atom for atom in dict.fromkeys(used) if atom in values]
        outputs = [atom for each in equations for atom in each.outvars if last_read.get(atom, -1) >= end]
        piece = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations, effects=frozenset(), debug_info=jaxpr.debug_info.with_unknown_names())
        values.update(zip(outputs, _call(piece, [values[atom] for atom in inputs]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _open(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run an equation that is no piece, making pieces of what is inside it."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], *operands)
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        tests, carried = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: jaxpr_as_fun(params["cond_jaxpr"])(*operands[:tests], *state)[0],
            lambda state: _run(params["body_jaxpr"], *operands[tests:carried], *state),
            operands[carried:],
        )
    if name == "scan":
        fixed, carried = params["num_consts"], params["num_carry"]

        def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _run(params["jaxpr"], *operands[:fixed], *state, *row)
            return results[:carried], results[carried:]

        start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        state, stacked = jax.lax.scan(step, start, rows, params["length"], params["reverse"])
        return [*state, *stacked]
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(params))
    return results if equation.primitive.multiple_results else [results]


def _call(piece: Jaxpr, operands: list[Any]) -> list[Any]:
    # Constants stay inside, where the compiler can fold them, and so do empty arrays.
    passed = {i: each for i, each in enumerate(operands) if isinstance(each, jax.core.Tracer) and each.size}

    @jax.jit
    def function(passed: dict[int, Any]) -> tuple[list[Any], Any]:
        # The emitter aborts on a parameter that optimisation has left unused, so each feeds one more result.
        touched = sum((each[(0,) * each.ndim].astype(jnp.float32) for each in passed.values()), jnp.zeros((), "f4"))
        inputs = [passed[i] if i in passed else np.zeros(each.shape, each.dtype) if isinstance(each, jax.core.Tracer) else each for i, each in enumerate(operands)]
        return jax.core.eval_jaxpr(piece, [], *inputs), touched

    results, touched = function(passed)
    touched = set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((results, touched))[0]
