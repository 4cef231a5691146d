"""Spare cores for one subject. The work is split in the same way on any number of them, so results do not change."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from aslflow.helper_process import helper_is_busy

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# The pool's own threads do not inherit it, so work that is split already is not split again.
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `thread_map` use this many threads within a block. Elsewhere it uses none."""
    with ThreadPoolExecutor(count) as pool:
        token = _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The function's results, in the items' order. Only what releases Python's lock gains, as large arrays do."""
    # A helper process that is at work has the spare core.
    pool = None if helper_is_busy() else _POOL.get()
    items = list(items)
    return list(pool.map(function, items) if pool and len(items) > 1 else map(function, items))
