"""Timing, peak memory, and the data that are not part of the project."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("ASLFLOW_TEST_DATA", ROOT.parent / "shared" / "data"))
CORES = sorted(os.sched_getaffinity(0))
# A child's peak starts from that of the process that forked it, so a small one stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
sys.exit(done.stdout + done.stderr if done.returncode else 0)
"""


class MissingData(Exception):
    pass


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def shared(name):
    if not (SHARED / name).exists():
        raise MissingData(f"{name} is not in {SHARED}; set ASLFLOW_TEST_DATA")
    return SHARED / name


def timed(function, repeats=1):
    """The shortest of several calls (s), and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(measures, rounds=5):
    """Each function's median result. They take turns, so that a spell in which the machine is slow meets them all."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median_low(column) for column in zip(*results)]


def python(*arguments, cores=1):
    """The time and the largest process's peak memory of a new interpreter."""
    pinned = ["taskset", "-c", ",".join(map(str, CORES[:cores])), sys.executable, *map(str, arguments)]
    printed = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *pinned], stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT
    )
    return Cost(*map(float, printed.stdout.split()))


def peak_memory(function, *arguments):
    """Of one of these modules' functions, called in a new interpreter (GB)."""
    return python(
        "-c", f"from {function.__module__} import {function.__name__} as call; call(*{arguments!r})"
    ).gigabytes
