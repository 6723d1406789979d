"""Work shared among cores that may not be equally fast."""

import collections
import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from transitjax.execution.runtime import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


_BACKGROUND = ThreadPoolExecutor(usable_cores())
_LOW_PRIORITY = 15


def in_background(function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """A thread that waits for this can take Ctrl-C, as one inside XLA cannot."""
    return _BACKGROUND.submit(function, *arguments)


def giving_way(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call it on a thread that gives way to all others, if the machine has a core to spare. Otherwise it might starve.

    Only Linux gives a thread a priority of its own. That cannot be raised again, so the thread is used only once.
    """
    if sys.platform != "linux" or os.getloadavg()[0] >= usable_cores():
        return function(*arguments)

    def lower_priority() -> None:
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _LOW_PRIORITY)

    with ThreadPoolExecutor(1, initializer=lower_priority) as pool:
        return pool.submit(function, *arguments).result()


def awaited(future: Future[Result]) -> Result:
    """Its result. Once Polars is loaded, Ctrl-C no longer breaks a wait, so this takes many short ones."""
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def in_order(function: Callable[[Item], Result], items: Iterable[Item], workers: int) -> Iterator[Result]:
    """`map`, where each thread takes the next item when it is free. Unlike `Executor.map`, it runs only a few ahead."""
    pool = ThreadPoolExecutor(workers)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= workers + workers // 2:
                yield awaited(pending.popleft())
        while pending:
            yield awaited(pending.popleft())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
