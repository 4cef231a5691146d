"""Builders that wire the interfaces; nothing is computed here."""

from aslflow.workflows.dataset import init_dataset_wf
from aslflow.workflows.group import init_group_wf
from aslflow.workflows.run import init_asl_wf
from aslflow.workflows.subject import init_subject_wf

__all__ = ["init_asl_wf", "init_dataset_wf", "init_group_wf", "init_subject_wf"]
