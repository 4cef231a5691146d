"""Wiring steps by the names of their inputs and outputs."""

from collections.abc import Iterable, Mapping
from typing import Any

from aslflow.environment import offline

with offline():
    from nipype.interfaces.utility import IdentityInterface
    from nipype.pipeline import plugins
    from nipype.pipeline.engine import Node, Workflow

__all__ = ["Chain", "Node", "Workflow", "plugins"]


class Chain:
    """A workflow under construction. Each output is a port, which feeds every later input of the same name.

    A later output takes over a port, as the final brain mask does from the rough one.
    """

    def __init__(self, name: str, memory: float = 0.2):
        self.workflow = Workflow(name=name)
        self.ports: dict[str, tuple[Any, str]] = {}
        self._memory = memory

    def inputs(self, **presets: Any) -> None:
        """Add the `inputnode`; a field whose preset is None is left for a parent workflow to connect."""
        node = _identity("inputnode", presets)
        node.inputs.trait_set(**{field: value for field, value in presets.items() if value is not None})
        self.workflow.add_nodes([node])
        self.ports |= {field: (node, field) for field in presets}

    def add(
        self, name: str, step: Any, takes: Mapping[str, str | None] = {}, gives: Mapping[str, str | None] = {}
    ) -> None:
        """Add a step. `takes` and `gives` name the port of an input or output; None leaves it unconnected."""
        node, preset = Node(step, name=name, mem_gb=self._memory), step.inputs.get_traitsfree()
        self.workflow.add_nodes([node])
        for field in step.inputs.copyable_trait_names():
            port = takes.get(field, field)
            if port in self.ports and field not in preset:
                self.workflow.connect(*self.ports[port], node, field)
        for field in step.output_spec().copyable_trait_names():
            if port := gives.get(field, field):
                self.ports[port] = (node, field)

    def outputs(self, **ports: str) -> Workflow:
        """Add the `outputnode`, with a field for each of these ports, and return the workflow."""
        node = _identity("outputnode", ports)
        self.workflow.add_nodes([node])
        for field, port in ports.items():
            if port in self.ports:
                self.workflow.connect(*self.ports[port], node, field)
        return self.workflow


def _identity(name: str, fields: Iterable[str]) -> Node:
    with offline():
        return Node(IdentityInterface(fields=list(fields), mandatory_inputs=False), name=name)
