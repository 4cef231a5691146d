"""A process for each subject, so that one that is killed takes nothing else with it."""

import gc
import os
import signal
import sys
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from typing import Any

from aslflow.errors import InputError, explain
from aslflow.execution.outcome import Command, Outcome
from aslflow.execution.preloading import preload
from aslflow.execution.processes import PROCESSES, die_with, reuse_freed_memory
from aslflow.execution.subject import process_subject
from aslflow.planning.resources import subject_memory

# Where there are more cores than subjects, each subject's work is split into at most this many parts.
_MOST_THREADS = 4


@dataclass
class _Job:
    label: str
    memory: float = 0.0
    fatal: dict[str, InputError] = field(default_factory=dict)
    current: str = ""
    process: Any = None


def memory_needed(command: Command, label: str) -> float:
    """The peak memory of a subject's worker (GB)."""
    settings = command.settings
    registers = "t1w" not in settings.ignore or bool(settings.output_spaces)
    return subject_memory(command.bids_dir / f"sub-{label}", registers)


def run_subjects(
    command: Command,
    labels: Sequence[str],
    done: Callable[[str, list[Outcome]], None],
    processes: int = 1,
    memory: float | None = None,
) -> None:
    """Process subjects, up to `processes` and `memory` (GB) at a time; `done` gets each one's outcomes."""
    if len(labels) > 1 and PROCESSES.get_start_method() == "fork":
        preload()
    threads = min(max(processes // max(len(labels), 1), 1), _MOST_THREADS)
    # With cores to spare a subject has two processes.
    waiting = deque(_Job(label, min(threads, 2) * memory_needed(command, label) if memory else 0.0) for label in labels)
    running: dict[Any, _Job] = {}

    def has_room() -> bool:
        wanted = waiting[0].memory + sum(job.memory for job in running.values())
        return not running or len(running) < processes and wanted <= (memory or 0)

    try:
        while waiting or running:
            while waiting and has_room():
                running[_start(command, waiting[0], threads)] = waiting[0]
                waiting.popleft()
            for connection in wait(list(running)):
                _listen(connection, running, waiting, done)
    finally:
        for job in running.values():
            job.process.kill()
            job.process.join()


def _start(command: Command, job: _Job, threads: int) -> Connection:
    receiver, sender = PROCESSES.Pipe(duplex=False)
    sys.stdout.flush()
    job.current = ""
    job.process = PROCESSES.Process(target=_work, args=(command, job.label, job.fatal, sender, os.getpid(), threads))
    job.process.start()
    sender.close()
    return receiver


def _listen(
    connection: Any,
    running: dict[Any, _Job],
    waiting: deque[_Job],
    done: Callable[[str, list[Outcome]], None],
) -> None:
    job = running[connection]
    try:
        message = connection.recv()
    except (EOFError, OSError):
        message = None
    if isinstance(message, str):
        job.current = message
        return
    del running[connection]
    connection.close()
    job.process.join()
    if message is not None:
        return done(job.label, message)
    error = InputError(
        f"its worker was killed (exit code {job.process.exitcode}), most likely for lack of memory",
        "give it more memory, or lower --nprocs",
    )
    if job.current and job.current not in job.fatal:
        job.fatal[job.current] = error
        waiting.appendleft(job)
    else:
        done(job.label, [Outcome(f"sub-{job.label}", "failed", str(error))])


def _work(
    command: Command, label: str, fatal: dict[str, InputError], sender: Connection, parent: int, threads: int
) -> None:
    # Ctrl-C reaches every process of the group; the parent answers it, and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # Looking for garbage among what was inherited would find none, and would copy all its pages.
    gc.freeze()
    reuse_freed_memory()
    die_with(parent)
    try:
        outcomes = process_subject(command, label, fatal, sender.send, threads)
    except Exception as error:
        if command.verbose:
            traceback.print_exc()
        outcomes = [Outcome(f"sub-{label}", "failed", str(explain(error).about(command.bids_dir / f"sub-{label}")))]
    sender.send(outcomes)
