"""The one switch between the form of a program that suits a CPU and the one that suits a GPU.

Both forms compute the same numbers, up to rounding. A CPU wants little code, so that it compiles soon, and wants to
skip work. A GPU pays for each operation that follows another and hardly at all for its width, so it wants no inner
loops, and would rather do spare work than find out that it need not.
"""

import enum
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


class Form(enum.Enum):
    CPU = "cpu"
    GPU = "gpu"


# JAX keys its caches by this value, so a function that was traced in one form is never reused for the other.
_FORCED = jax.make_user_context(None)


def in_form(form: Form) -> AbstractContextManager[Any]:
    """Trace in this form, whatever the platform. A batch does so for its device, and a test may force either."""
    return _FORCED(form)


def current_form() -> Form:
    """The form that is being traced. It is the CPU's outside `in_form` and `by_platform`."""
    return _FORCED.value or Form.CPU


def with_form(form: Form, function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, tied to a form. JAX calls batching and derivative rules long after `in_form` has ended."""

    @functools.wraps(function)
    def tied(*arguments: Any) -> Result:
        with in_form(form):
            return function(*arguments)

    return tied


def by_platform(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function in the form of the platform for which the program is lowered.

    Unless a form is forced, both are traced, and JAX compiles only the one that it needs.
    """
    if _FORCED.value is not None:
        return function(*arguments)
    forms = {"cpu": with_form(Form.CPU, function), "default": with_form(Form.GPU, function)}
    return jax.lax.platform_dependent(*arguments, **forms)


def short_scan(step: Callable[[Any, Any], Any], first: Any, items: Any, *, reverse: bool = False) -> Any:
    """`jax.lax.scan` over a few items: a loop on a CPU, and written out on a GPU."""
    return jax.lax.scan(step, first, items, reverse=reverse, unroll=current_form() is Form.GPU)
