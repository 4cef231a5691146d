"""The start and the end that all the analyses with derivatives share."""

import re
from dataclasses import replace
from pathlib import Path

from aslflow.bids.derivatives.store import Destination
from aslflow.interfaces.publishing import DrawFigures, Publish
from aslflow.record import Record
from aslflow.workflows.wiring import Port, Wiring


def workflow_name(key: str) -> str:
    """The name of the workflow of an analysis or a subject, as `sub_01_run_2_asl_wf`."""
    return re.sub(r"\W", "_", key, flags=re.ASCII) + "_wf"


def opening_record(destination: Destination, record: Record | None = None) -> Record:
    """The record with which an analysis starts: it carries any failure on to the log."""
    return replace(record or Record(), fingerprint=destination.fingerprint, carries_failure=True)


def add_publishing(
    wiring: Wiring, destination: Destination, bids_dir: Path | None, main_file: Path | None, sources: Port | None = None
) -> Port:
    """Draw the figures of the record so far and write its derivatives; give how the analysis ended."""
    wiring.add("figures", DrawFigures(tolerant=True))
    publish = Publish(
        destination=destination, bids_dir=bids_dir and str(bids_dir), main_file=main_file and str(main_file)
    )
    return wiring.add("publish", publish, sources=sources).ending
