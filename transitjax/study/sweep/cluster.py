"""Running chunks on Dask distributed. Tasks carry their inputs and return their results, so no disk is shared.

A scheduler unpickles the tasks that it is sent. Ours are a function of this module and bytes, and the module
imports the simulator only when a task runs, so a scheduler never loads JAX.
"""

import concurrent.futures
import itertools
import pickle
import re
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from transitjax.errors import InputError
from transitjax.execution.runtime import configure

if TYPE_CHECKING:
    from transitjax.study.sweep.chunks import Chunk

CONNECT_TIMEOUT_S = 10.0
PATIENCE_S = 10.0
"""How long there may be no worker, or only paused ones, before the user is told."""
_POLL_S = 0.05
_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>\d{1,5})")
_NO_WORKERS = "waiting for workers; start them with `dask worker {}`"
_PAUSED = "waiting: every worker is paused for lack of memory; start them with a higher --memory-limit, or add another"
_SAME_SOFTWARE = "install the same transitjax[cluster] on the scheduler and every worker"


@contextmanager
def connect(address: str) -> Iterator[Any]:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(f"{address!r} is not a scheduler's address; write it like tcp://HOST:8786")
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install transitjax with its extra, transitjax[cluster]") from None
    try:
        client = distributed.Client(match[0], timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except Exception as error:  # Whatever listens there, if it is no scheduler, can fail in any way.
        raise InputError(
            f"no Dask scheduler answers at {address} ({error or type(error).__name__}); "
            "start one with `dask scheduler`, correct the address, or leave it out to run here"
        ) from None
    try:
        yield client
    finally:
        client.close()


def run_on(client: Any, chunks: "Iterator[Chunk]", software: dict[str, str]) -> Iterator[tuple[int, bytes]]:
    """Each chunk's number and result, as they finish. Dask gives a dead worker's chunks to the others."""
    import distributed

    from transitjax.study.sweep.shipping import packed

    controllers: dict[int, bytes] = {}
    address, sweep = client.scheduler.address, uuid.uuid4().hex
    running: dict[int, Any] = {}
    threads, counted, staffed = 0, -float("inf"), time.monotonic()
    try:
        while True:
            if client.status != "running":
                raise ConnectionError
            if time.monotonic() - counted > 1:
                workers, counted = client.scheduler_info(n_workers=-1)["workers"].values(), time.monotonic()
                threads = sum(worker["nthreads"] for worker in workers if worker["status"] != "paused")
                if threads:
                    staffed = counted
                elif counted - staffed > PATIENCE_S:
                    warnings.warn(_PAUSED if workers else _NO_WORKERS.format(address), stacklevel=1)
                    staffed = float("inf")
            # Enough to keep every worker busy, and few enough that the scheduler's memory stays flat.
            for chunk in itertools.islice(chunks, max(0, 2 * threads + 2 - len(running))):
                key = f"chunk-{sweep}-{chunk.number}"
                if id(chunk.controller) not in controllers:
                    controllers[id(chunk.controller)] = packed(chunk.controller)
                rest = pickle.dumps(chunk._replace(controller=None))  # type: ignore[arg-type]
                running[chunk.number] = client.submit(_work, rest, controllers[id(chunk.controller)], software, key=key)
            if not running:
                return
            # Results before failures, so that a failure loses nothing that is finished.
            done = sorted((future.status != "finished", number) for number, future in running.items() if future.done())
            for _, number in done:
                try:
                    # The time-out is for a result whose worker has just died, and which is being made again.
                    result = running[number].result(timeout=1)
                except TimeoutError:
                    continue
                del running[number]
                yield number, result
            if not done:
                time.sleep(_POLL_S)
    except InputError:
        raise
    except distributed.KilledWorker:
        raise InputError(
            "several workers died on one chunk, most likely for lack of memory; raise their --memory-limit"
        ) from None
    except Exception as error:  # From Dask itself, or from a machine that cannot import the task.
        # A result may be on its way when the scheduler goes, before the client has noticed.
        lost = ConnectionError | concurrent.futures.CancelledError | distributed.comm.CommClosedError
        if client.status != "running" or isinstance(error, lost):
            raise InputError(f"the scheduler at {address} was lost; start it and its workers again") from None
        raise InputError(f"the cluster could not run a chunk ({_fault(error)}); {_SAME_SOFTWARE}") from None


def _fault(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]


def _work(chunk: bytes, controller: bytes, expected: dict[str, str]) -> bytes:
    # Before unpickling, which can start JAX.
    configure()
    from transitjax.study.sweep.chunks import run_chunk, software
    from transitjax.study.sweep.folder import described
    from transitjax.study.sweep.shipping import unpacked

    if software() != expected:
        raise InputError(f"a worker has {described(software())}, not {described(expected)}; {_SAME_SOFTWARE}")
    try:
        return run_chunk(pickle.loads(chunk)._replace(controller=unpacked(controller)))
    except InputError:
        raise
    except Exception as error:  # As it is, it could pass for a lost connection or a time-out.
        import distributed

        raise InputError(f"the worker at {distributed.get_worker().address} failed with {_fault(error)}") from None
