"""A second process for one subject, for the work that would hold Python's lock on a thread.

Its results are those that the subject's own process would get, and so it can always be done without.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# A task that ends within this time (s) is simply waited for: a chore would delay what needs its result.
_BRIEF = 0.1


@dataclass
class _Helper:
    """A pool of one process, and the last task that it was given."""

    pool: Executor
    last: Future[Any] | None = None


_HELPER: ContextVar[_Helper | None] = ContextVar("helper", default=None)
_CHORE: ContextVar[Callable[[], bool] | None] = ContextVar("chore", default=None)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def using_helper(pool: Executor) -> Iterator[None]:
    """Send work to this pool of one process within a block, and then end it."""
    try:
        with _setting(_HELPER, _Helper(pool)):
            yield
    finally:
        pool.shutdown(cancel_futures=True)


def doing_meanwhile(chore: Callable[[], bool] | None) -> AbstractContextManager[None]:
    """Within a block, `in_helper` fills its wait with calls of `chore`, until that says there was nothing to do."""
    return _setting(_CHORE, chore)


def helper_is_busy() -> bool:
    """Whether there is a helper that has work to do."""
    helper = _HELPER.get()
    return bool(helper and helper.last and not helper.last.done())


def start_in_helper(function: Callable[..., _Result], *arguments: Any) -> Future[_Result] | None:
    """Give the helper a task without waiting for it. None if there is no living helper, and nothing is done."""
    if helper := _HELPER.get():
        with suppress(BrokenExecutor):
            helper.last = helper.pool.submit(function, *arguments)
            return helper.last
    return None


def in_helper(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """A function's result, from the helper if there is a living one. It has its own working folder."""
    if task := start_in_helper(function, *arguments):
        chore = _CHORE.get()
        # Chores within chores would all hold their memory at once.
        with doing_meanwhile(None):
            while chore and wait([task], _BRIEF).not_done and chore():
                pass
        with suppress(BrokenExecutor):
            return task.result()
    return function(*arguments)
