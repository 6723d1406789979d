"""Methods whose results are shared within one trace.

XLA finds repeated work by itself, but only after each repeat has been traced. And a gradient goes back through every
repeat on its own, which XLA can no longer join.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax.extend.core import get_opaque_trace_state

Method = TypeVar("Method", bound=Callable[..., Any])


def traced_once(method: Method) -> Method:
    """For a method of an object that never changes. A call with the very same arguments gets the earlier result."""
    calls: dict[int, list[tuple[Any, list[Any], Any]]] = {}

    @functools.wraps(method)
    def shared(self: Any, *arguments: Any, **named: Any) -> Any:
        if id(self) not in calls:
            calls[id(self)] = []
            weakref.finalize(self, calls.pop, id(self))
        # A result from one branch or loop must not be used in another.
        context, given = (get_opaque_trace_state(), len(arguments), list(named)), [*arguments, *named.values()]
        for earlier_context, earlier, result in calls[id(self)]:
            if earlier_context == context and all(a is b for a, b in zip(earlier, given, strict=True)):
                return result
        result = method(self, *arguments, **named)
        calls[id(self)].append((context, given, result))
        return result

    return cast(Method, shared)
