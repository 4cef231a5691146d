"""Building a workflow so that each step is written beside all that feeds it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from aslflow.environment import offline
from aslflow.workflows.nipype import Merge, Node, Undefined, Workflow, identity_node


class Port(NamedTuple):
    """An output of a node, or of a nested workflow."""

    node: Any
    field: str


class Ports:
    """The outputs of a node as attributes: `subtract.deltam_file` is a `Port`."""

    def __init__(self, node: Any, prefix: str = ""):
        self._node = node
        self._prefix = prefix

    def __getattr__(self, field: str) -> Port:
        return Port(self._node, self._prefix + field)


class _Absent:
    """Stands for a step that a run does not have: each of its outputs is None, and so feeds nothing."""

    def __getattr__(self, field: str) -> None:
        return None


ABSENT: Any = _Absent()


class Wiring:
    """A workflow under construction.

    One connection is implied: each step that is `add`ed gets the record of the step before, `self.record`.
    Every other is a keyword that names an input, and gives the port that feeds it, or None for none.
    """

    def __init__(self, name: str, memory: float = 0.2):
        self.workflow = Workflow(name=name)
        self.record: Port | None = None
        self._memory = memory

    def inputnode(self, **presets: Any) -> Ports:
        """Add the `inputnode`; a field whose preset is None is left for a parent workflow to connect."""
        return self._connect(identity_node("inputnode", **presets), {})

    def add(self, name: str, step: Any, **feeds: Port | None) -> Ports:
        """Add a step that extends the record. Only the first keeps one that it was given."""
        if self.record is not None:
            step.inputs.record = Undefined
        outputs = self.add_aside(name, step, record=self.record, **feeds)
        self.record = outputs.record
        return outputs

    def add_aside(self, name: str, step: Any, **feeds: Port | None) -> Ports:
        """Add a step that has a record of its own, and so can run beside the others."""
        return self._connect(Node(step, name=name, mem_gb=self._memory), feeds)

    def nest(self, workflow: Workflow, into: str = "inputnode", **feeds: Port | None) -> Ports:
        """Add a workflow, feed its input node, and give the outputs of its `outputnode`."""
        self._connect(workflow, {f"{into}.{field}": port for field, port in feeds.items()})
        return Ports(workflow, "outputnode.")

    def merge(self, name: str, ports: Sequence[Port]) -> Port | None:
        """One list of all that the ports give; None without any."""
        if not ports:
            return None
        with offline():
            node = Node(Merge(len(ports)), name=name, run_without_submitting=True)
        return self._connect(node, {f"in{number}": port for number, port in enumerate(ports, 1)}).out

    def outputnode(self, **feeds: Port | None) -> Workflow:
        """Add the `outputnode`, and return the workflow. A field that nothing feeds stays undefined."""
        self._connect(identity_node("outputnode", *feeds), feeds)
        return self.workflow

    def _connect(self, node: Any, feeds: dict[str, Port | None]) -> Ports:
        self.workflow.add_nodes([node])
        by_source: dict[Any, list[tuple[str, str]]] = {}
        for field, port in feeds.items():
            if port is not None:
                by_source.setdefault(port.node, []).append((port.field, field))
        self.workflow.connect([(source, node, fields) for source, fields in by_source.items()])
        return Ports(node)
