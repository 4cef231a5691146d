"""The Nipype plugin that runs a workflow's nodes in this process, and in its helper if it has one."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any

from aslflow.execution.preloading import preload
from aslflow.helper_process import doing_meanwhile, helper_is_busy, start_in_helper
from aslflow.interfaces import ProcessT1w


class Scheduler:
    """Like Nipype's `Linear`, it runs every node whose inputs could be made.

    With a helper, a node that is ready beside the next one is handed over; and while a node waits for the helper,
    others run here. Nipype's `MultiProc` would import and load everything anew in each of its workers.

    Parameters
    ----------
    started : is told of each node that this process begins or goes back to.
    failed : is told of each node that raised, while the exception is being handled.

    Attributes
    ----------
    finished : the nodes that ended well, in that order.
    """

    # `Workflow.run` asks every plugin for this.
    plugin_args = None

    def __init__(self, started: Callable[[Any], None], failed: Callable[[Any], None]):
        self._started, self._failed = started, failed
        self.finished: dict[Any, None] = {}
        self._running: list[Any] = []
        self._handed_over: dict[Any, Future[None]] = {}
        self._given_back: set[Any] = set()

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph; this is what `Workflow.run` calls."""
        self._graph = graph
        self._waiting = _by_urgency(graph)
        with doing_meanwhile(self._chore):
            while self._run_next() or self._take_back(wait=True):
                pass

    def _chore(self) -> bool:
        """Run a node; with none to run, get ready for the figures and the page."""
        if self._run_next():
            return True
        preload()
        return False

    def _run_next(self) -> bool:
        """Run a node here, if one is ready."""
        self._take_back(wait=False)
        ready = [node for node in self._waiting if all(each in self.finished for each in self._graph.pred[node])]
        if not ready:
            return False
        spare = [node for node in ready[1:] if node not in self._given_back]
        if spare and not helper_is_busy() and (task := start_in_helper(_run_node, spare[0])):
            self._waiting.remove(spare[0])
            self._handed_over[spare[0]] = task
        self._run_here(ready[0])
        return True

    def _run_here(self, node: Any) -> None:
        self._waiting.remove(node)
        self._running.append(node)
        self._started(node)
        try:
            node.run()
            self.finished[node] = None
        except Exception:
            self._failed(node)
        self._running.pop()
        if self._running:
            self._started(self._running[-1])

    def _take_back(self, wait: bool) -> bool:
        """Collect what the helper has done, if anything. A node that failed or killed it is run again here."""
        ended = [node for node, task in self._handed_over.items() if wait or task.done()]
        for node in ended:
            if self._handed_over.pop(node).exception() is None:
                self.finished[node] = None
            else:
                self._given_back.add(node)
                self._waiting.insert(0, node)
        return bool(ended)


def _by_urgency(graph: Any) -> list[Any]:
    """A T1w is first, as others can run while it waits for ANTs; then the nodes that have the longest way to go."""

    @cache
    def steps_after(node: Any) -> int:
        return max((1 + steps_after(later) for later in graph.succ[node]), default=0)

    return sorted(
        graph, key=lambda node: (not isinstance(node.interface, ProcessT1w), -steps_after(node), node.fullname)
    )


def _run_node(node: Any) -> None:
    node.run()
