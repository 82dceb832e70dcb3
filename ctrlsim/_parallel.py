"""Run work on any ``concurrent.futures`` executor, lambdas and closures included."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

from ctrlsim.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
_opened = threading.local()


class Parcel:
    """A value on its way to an executor's workers. It is packed once, unless they are threads."""

    def __init__(self, value: object, executor: Executor, name: str) -> None:
        self.packed = not isinstance(executor, InProcess | ThreadPoolExecutor)
        self._contents: Any = pack(value, name) if self.packed else value
        self._token = os.urandom(16)

    def open(self, *, reuse: bool = False) -> Any:
        """Return a new copy, or with ``reuse`` the one that this worker has opened already."""
        if not self.packed:
            return self._contents
        if not reuse:
            return unpack(self._contents)
        if getattr(_opened, "token", None) != self._token:
            _opened.value, _opened.token = unpack(self._contents), self._token
        return _opened.value


def check_executor(executor: object) -> Executor:
    """Return ``executor``, or the executor of a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client: {executor!r:.80}."
        )
    return executor


def pack(value: object, name: str) -> bytes:
    """Return ``value`` as bytes for another process, or say why it cannot go."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to another process ({error}). Open files, locks and compiled "
            "libraries inside the function that uses them, or work without other processes."
        ) from error


def unpack(packed: bytes) -> Any:
    """Undo `pack`. The bytes come from this program's own processes, never from a file."""
    return pickle.loads(packed)


@contextmanager
def send_by_value(modules: Sequence[ModuleType]) -> Iterator[None]:
    """Have `pack` include the code of modules that the workers cannot import."""
    import cloudpickle

    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


_MOST_ON_WINDOWS = 61
"""Windows cannot wait for more processes at once."""


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def local_executor(workers: int | None = None) -> AbstractContextManager[Executor]:
    """Return an executor of local processes; for one worker, this process itself."""
    workers = cores() if workers is None else workers
    return InProcess() if workers == 1 else local_processes(workers)


@contextmanager
def local_processes(workers: int) -> Iterator[Executor]:
    """Yield an executor of local processes, which an error or Ctrl-C ends at once."""
    pool = LocalProcesses(min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers)
    try:
        yield pool
    except BaseException:
        pool.terminate()
        raise
    pool.shutdown(cancel_futures=True)


class InProcess(Executor):
    """Does each piece of work as it is submitted."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


class LocalProcesses(ProcessPoolExecutor):
    """Fresh processes that end with their parent, and do not run the user's script again."""

    def __init__(self, workers: int) -> None:
        # Forking a process that has threads, as BLAS and progress bars start, can deadlock.
        super().__init__(workers, multiprocessing.get_context("spawn"), _prepare_worker)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        # Workers start here. Each would import the main script, and so run it again if it has
        # no guard; what is defined there travels by value instead.
        main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            return super().submit(fn, *args, **kwargs)
        finally:
            sys.modules["__main__"] = main

    def terminate(self) -> None:
        """End the workers without waiting for their work."""
        for process in list((self._processes or {}).values()):
            process.terminate()
        self.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    # Ctrl-C reaches the whole process group; the parent decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


_limit_lock = threading.Lock()
_limit: dict[str, Any] = {"users": 0}


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its rounding depends on how many it has, and workers share cores."""
    with _limit_lock:
        if "controller" not in _limit:
            import scipy.linalg  # noqa: F401  Only a BLAS that is loaded can be limited.
            from threadpoolctl import ThreadpoolController

            _limit["controller"] = ThreadpoolController()
        if not _limit["users"]:
            _limit["limiter"] = _limit["controller"].limit(limits=1)
        _limit["users"] += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit["users"] -= 1
            if not _limit["users"]:
                _limit["limiter"].restore_original_limits()
