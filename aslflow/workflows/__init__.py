"""Builders that wire the interfaces; nothing is computed here."""

from aslflow.workflows.run import init_asl_wf
from aslflow.workflows.subject import init_subject_wf

__all__ = ["init_asl_wf", "init_subject_wf"]
