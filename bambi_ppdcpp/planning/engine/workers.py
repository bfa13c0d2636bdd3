"""Run the tasks of a simulation in parallel, on any joblib back end.

There are no statistics here. This module makes sure that a user's lambdas reach the workers, that
results do not depend on the number of threads, and that the settings of the process are restored.
"""

import io
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from scipy import special
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# A back end that cannot stream its results returns this many at a time.
TASKS_PER_ROUND = 64

# The state of `single_threaded`, which all threads share.
_lock = threading.Lock()
_saved_settings = ExitStack()
_threads_inside = 0


def run_tasks(
    function: Callable[..., T], shared: Any, tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterable[T]:
    """Yield `function(shared, *task)` for each task, in order."""
    pickled = LazyPickle(shared)
    calls = [joblib.delayed(_run)(function, pickled, task) for task in tasks]
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        yield from joblib.Parallel(n_jobs, return_as="generator")(calls)
    else:
        with joblib.Parallel(n_jobs) as parallel:
            for start in range(0, len(calls), TASKS_PER_ROUND):
                yield from parallel(calls[start : start + TASKS_PER_ROUND])


def _run(function: Callable[..., T], shared: "LazyPickle", task: tuple[Any, ...]) -> T:
    _keep_freed_memory()
    with single_threaded():
        return function(shared.open(), *task)


@cache
def _keep_freed_memory() -> None:
    """Let Linux's allocator reuse the memory of temporary arrays, which saves a tenth of the time.

    It returns freed blocks to the system, and then pays for each page again, unless it has already
    freed a larger block of under 32 MiB. So free one. It is never written to, and so costs nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


class LazyPickle:
    """A wrapper that pickles its content with cloudpickle, and unpickles it on demand.

    Lambdas and local functions thus reach a worker, even if the back end uses the standard pickler.
    A worker unpickles the content, and imports what that needs, only when it calls `open`.
    """

    def __init__(self, content: Any = None, pickled: bytes = b""):
        self._content, self._pickled = content, pickled

    def open(self) -> Any:
        if self._content is None:
            self._content = cloudpickle.loads(self._pickled)
        return self._content

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._pickled:
            buffer = io.BytesIO()
            _Pickler(buffer).dump(self._content)
            self._pickled = buffer.getvalue()
        return LazyPickle, (None, self._pickled)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # SciPy's functions name no module, so pickle looks for them in the user's script, which
        # a worker does not have.
        name = value.__name__ if isinstance(value, np.ufunc) else ""
        if name and getattr(special, name, None) is value:
            return getattr, (special, name)
        return super().reducer_override(value)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one BLAS thread, which keeps sums in one order, and restore the warning filters after.

    Both belong to the whole process, and libraries change the filters in ways that are not safe
    among threads. So the first thread to enter saves them, and the last to leave restores them.
    """
    global _threads_inside
    with _lock:
        if not _threads_inside:
            _saved_settings.enter_context(warnings.catch_warnings())
            _saved_settings.enter_context(_thread_pools().limit(limits=1))
        _threads_inside += 1
    try:
        yield
    finally:
        with _lock:
            _threads_inside -= 1
            if not _threads_inside:
                _saved_settings.close()
