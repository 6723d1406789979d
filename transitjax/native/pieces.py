"""Compile loops to a few native functions.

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
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from transitjax.native.prune import pruned
from transitjax.native.rewrite import rewritten
from transitjax.native.walk import CALLS, Frame, nested, opened

# The emitters that can work inside one function. LLVM's higher levels compile slower, and run no faster.
_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_PIECE = 1000
"""Operations in a piece, at most."""
_WHOLE = 5000
"""The same for an outermost loop. Tables that cross from piece to piece can be copied, so it pays to keep one whole."""

# Anything else, such as a matrix product or a sort in a user's controller, is left to the runtime.
_PLAIN = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate cond convert_element_type copy
    cos cumsum div dynamic_slice dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite le log log1p logistic lt max min mul name ne neg not or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_precision reduce_sum rem reshape reshard rev round rsqrt scan scatter scatter-add select_n
    shift_left shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh threefry2x32
    tile transpose unstack while xor""".split()  # noqa: SIM905
).union(CALLS)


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
        results = _split(pruned(traced), most=_WHOLE)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def _is_plain(equation: JaxprEqn) -> bool:
    keys = (jnp.issubdtype(getattr(atom.aval, "dtype", float), jax.dtypes.extended) for atom in equation.invars)
    return equation.primitive.name in _PLAIN and not any(keys)


def _stretches(equations: Sequence[JaxprEqn], most: int) -> Iterator[tuple[int, int, bool]]:
    """Start, end, and whether that makes a piece. Those that do not are single equations."""
    start = total = 0
    for i, equation in enumerate(equations):
        size = sum(1 if _is_plain(each) else most + 1 for each in nested(equation))
        if total + size > most and i > start:
            yield start, i, True
            start, total = i, 0
        if size > most:
            yield i, i + 1, False
            start = i + 1
        else:
            total += size
    if start < len(equations):
        yield start, len(equations), True


def _split(program: ClosedJaxpr | Jaxpr, *arguments: Any, most: int = _PIECE) -> list[Any]:
    frame = Frame(program, arguments)
    jaxpr = frame.jaxpr
    reads = [
        [atom for atom in atoms if not isinstance(atom, Literal)]
        for atoms in (*(each.invars for each in jaxpr.eqns), jaxpr.outvars)
    ]
    last_read = {atom: i for i, atoms in enumerate(reads) for atom in atoms}
    for start, end, is_piece in _stretches(jaxpr.eqns, most):
        equations = jaxpr.eqns[start:end]
        if not is_piece:
            frame.write(equations[0].outvars, opened(equations[0], frame.read(equations[0].invars), _split))
            continue
        inputs = list(dict.fromkeys(atom for atoms in reads[start:end] for atom in atoms if atom in frame.values))
        outputs = [atom for each in equations for atom in each.outvars if last_read.get(atom, -1) >= end]
        piece = Jaxpr([], inputs, outputs, equations, debug_info=jaxpr.debug_info.with_unknown_names())
        frame.write(outputs, _call(piece, frame.read(inputs)))
    return frame.read(jaxpr.outvars)


def _call(piece: Jaxpr, operands: list[Any]) -> list[Any]:
    # Constants stay inside, where the compiler can fold them, and so do empty arrays.
    operands = [each if np.size(each) else np.zeros(each.shape, each.dtype) for each in operands]
    passed = {i: each for i, each in enumerate(operands) if isinstance(each, jax.core.Tracer)}

    # A table that is updated is used for certain, and a second reader would have it copied.
    updated = {
        each.invars[0] for each in piece.eqns if "scatter" in each.primitive.name and each.outvars[0] in piece.outvars
    }

    @jax.jit
    def function(passed: dict[int, Any]) -> tuple[list[Any], Any]:
        # The emitter aborts on a parameter that optimisation has left unused, so each feeds one more result.
        firsts = (
            jax.lax.slice(each, (0,) * each.ndim, (1,) * each.ndim).reshape(())
            for i, each in passed.items()
            if piece.invars[i] not in updated
        )
        touched = sum((first.astype(jnp.float32) for first in firsts), jnp.zeros((), jnp.float32))
        return rewritten(piece, *(passed.get(i, each) for i, each in enumerate(operands))), touched

    # Nor may XLA find out that an operand is constant: it would move that inside, and leave its parameter unused.
    results, touched = function(jax.lax.optimization_barrier(passed))
    touched = set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((results, touched))[0]
