"""A second process for one subject, for the work that would hold Python's lock on a thread.

Its results are those that the subject's own process would get, and so it can always be done without.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_HELPER: ContextVar[Executor | None] = ContextVar("helper", default=None)


@contextmanager
def using_helper(helper: Executor) -> Iterator[None]:
    """Send work to this pool of one process within a block, and then end it."""
    token = _HELPER.set(helper)
    try:
        yield
    finally:
        _HELPER.reset(token)
        helper.shutdown(cancel_futures=True)


def in_helper(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """A function's result, from the helper if there is a living one. It has its own working folder."""
    if helper := _HELPER.get():
        with suppress(BrokenExecutor):
            return helper.submit(function, *arguments).result()
    return function(*arguments)


def prepare_in_helper(function: Callable[..., object], *arguments: Any) -> None:
    """Let any helper import a library or fill a cache, without waiting for it."""
    if helper := _HELPER.get():
        with suppress(BrokenExecutor):
            helper.submit(function, *arguments)
