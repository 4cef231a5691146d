"""Nipype's engine, imported without its call to the network."""

from typing import Any

from aslflow.environment import offline

with offline():
    from nipype.interfaces.base import Undefined
    from nipype.interfaces.utility import IdentityInterface, Merge
    from nipype.pipeline import plugins
    from nipype.pipeline.engine import Node, Workflow

__all__ = ["IdentityInterface", "Merge", "Node", "Undefined", "Workflow", "identity_node", "plugins"]


def identity_node(name: str, *fields: str, **presets: Any) -> Node:
    """An `inputnode` or `outputnode`. A field without a preset, or whose preset is None, stays undefined."""
    with offline():
        node = Node(IdentityInterface(fields=[*fields, *presets], mandatory_inputs=False), name=name)
    node.inputs.trait_set(**{field: value for field, value in presets.items() if value is not None})
    return node
