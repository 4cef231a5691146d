"""How our processes start and end, and the threads and the helper process of a subject that has cores to spare."""

import ctypes
import multiprocessing
import os
import platform
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from aslflow.helper_process import using_helper
from aslflow.threads import using_threads

PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
# A thread that comes back from compiled code waits this long (s) for Python's lock; by default, 5 ms.
_SWITCH_INTERVAL = 0.0002
# The numbers of glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, and their values (bytes).
_MALLOC_OPTIONS = {-1: 2**28, -3: 2**25}


def reuse_freed_memory() -> None:
    """By default glibc returns each freed array to the system, and every page of the next one then costs a fault."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def die_with(parent: int) -> None:
    """End this process with its parent. One that outlived a killed command would write beside the next command."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def spare_cores(cores: int) -> Iterator[None]:
    """With more than one core, use threads and a helper process within a block."""
    if cores == 1:
        yield
        return
    helper = ProcessPoolExecutor(1, PROCESSES, die_with, (os.getpid(),))
    # Its first task starts it. Python warns of a fork beside threads, but so far there is only that of `die_with`.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        helper.submit(int)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    with using_helper(helper), using_threads(cores):
        yield
