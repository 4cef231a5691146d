"""One run, from its files and metadata, with or without a BIDS dataset around it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from aslflow.bids.images import Header, orientation_notes, read_header
from aslflow.bids.inputs import easl, vendors
from aslflow.bids.inputs.acquisition import read_acquisition
from aslflow.bids.inputs.context import checked_types, usable_volumes
from aslflow.bids.inputs.m0_volumes import included_m0, saturation_volumes, separate_m0
from aslflow.bids.inputs.readout import Readout, read_readouts
from aslflow.bids.inputs.run import Run
from aslflow.bids.inputs.sidecar import Sidecar
from aslflow.bids.inputs.timing import LONGEST_DELAY
from aslflow.bids.names import parse_name
from aslflow.errors import InputError
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.expressions import as_label
from aslflow.methods.grid import SMALLEST_HUMAN_BRAIN, voxel_sizes


def describe_run(
    asl_file: str | Path,
    metadata: Mapping[str, Any],
    volume_types: Sequence[str] | None = None,
    *,
    m0_file: str | Path | None = None,
    m0_metadata: Mapping[str, Any] | None = None,
    events_file: str | Path | None = None,
    t1w_file: str | Path | None = None,
) -> Run:
    """Describe a run that is not in a BIDS dataset. It is checked as one that is.

    Parameters
    ----------
    metadata : the keys of a BIDS ASL sidecar. `M0Type` may be left out where `m0_file` or the types show it.
    volume_types : the column of an `aslcontext.tsv`; or give it as `metadata["volume_type"]`.
    m0_file, m0_metadata : a separate M0 scan, and its `RepetitionTimePreparation` or `SaturationDuration` (s).
    """
    path = Path(os.path.abspath(asl_file))
    words = metadata.get("volume_type", metadata.get("aslcontext")) if volume_types is None else volume_types
    if words is None:
        raise InputError("the volumes' types are not given", 'pass volume_types=["control", "label", …]', path)
    implied = {"M0Type": "Separate"} if m0_file else {"M0Type": "Included"} if "m0scan" in words else {}
    run = paired(read_series(path, Sidecar([(path, {**implied, **metadata})]), words, path))
    if m0_file is not None:
        scan = Path(os.path.abspath(m0_file))
        run = with_m0_scan(run, scan, Sidecar([(scan, m0_metadata or {})]))
        if run.m0_files and run.m0_type in ("Absent", "Estimate"):
            cause = f"M0Type is {run.m0_type}, and an M0 scan is given"
            raise InputError(cause, "write Separate, or pass no m0_file", path)
    elif run.m0_type == "Separate":
        raise InputError("M0Type is Separate, and no M0 scan is given", "pass m0_file", path)
    events, t1w = (Path(os.path.abspath(file)) if file else None for file in (events_file, t1w_file))
    named = {"sub": as_label(path.name.split(".")[0]) or "unnamed"}
    return replace(run, entities=run.entities if "sub" in run.entities else named, events_file=events, t1w_file=t1w)


def read_series(asl_file: Path, sidecar: Sidecar, words: Sequence[str], context_file: Path) -> Run:
    """A series by itself: before its volumes are paired, and without the files that go with it."""
    header, entities = read_header(asl_file), parse_name(asl_file).entities
    types = checked_types(words, header.volumes, context_file)
    acquisition = read_acquisition(sidecar, easl.without_sum(asl_file, sidecar, types), header)
    easl.check_delays(acquisition, sidecar)
    m0_type = str(sidecar.choice("M0Type", ("Separate", "Included", "Estimate", "Absent")))
    if (m0_type == "Included") != ("m0scan" in types) and (m0_type, "m0scan" in types) != ("Separate", True):
        cause = f"M0Type is {m0_type} but {context_file.name} lists {types.count('m0scan')} m0scan volumes"
        raise sidecar.error("M0Type", cause, "correct the one that is wrong")
    if m0_type == "Estimate":
        sidecar.require("M0Estimate")
    saturation_time, included = vendors.m0_recovery_time(sidecar, types), []
    if saturation_time and m0_type in ("Included", "Separate"):
        sidecar.note(f"this scanner reads M0 {saturation_time:g} s after a saturation, whatever the sidecar's TR")
    if m0_type == "Included":
        included = included_m0(
            asl_file, sidecar, acquisition, saturation_time, vendors.m0_may_be_relaxed(sidecar, types)
        )
    return Run(
        entities=entities,
        asl_file=asl_file,
        acquisition=acquisition,
        readout=_first_echo(read_readouts(sidecar, len(types)), acquisition),
        m0_type=m0_type,
        m0_volumes=tuple(included),
        m0_saturation_time=saturation_time,
        m0_estimate=sidecar.number("M0Estimate", 1e-12, 1e15) if m0_type == "Estimate" else None,
        human=_may_be_human(header, sidecar, acquisition),
        sources=(asl_file, *sidecar.files, context_file),
        notes=(*sidecar.notes, *orientation_notes(asl_file)),
        doubts=tuple(sidecar.doubts),
    )


def _first_echo(readouts: list[Readout], acquisition: Acquisition) -> Readout:
    labeled = [readout for readout, group in zip(readouts, acquisition.groups) if group >= 0]
    return min(labeled or readouts, key=lambda readout: readout.echo_time or 0)


def _may_be_human(header: Header, sidecar: Sidecar, acquisition: Acquisition) -> bool:
    if max(voxel_sizes(header.affine) * header.shape) < SMALLEST_HUMAN_BRAIN:
        return False
    if vendors.has_tenfold_voxels(sidecar, acquisition.field_strength):
        sidecar.note(
            "the scanner is one for animals, so the voxels were probably enlarged tenfold in conversion: the brain is "
            "not taken for a person's, and lengths in mm, such as motion, are the header's"
        )
        return False
    return True


def paired(run: Run) -> Run:
    """The run with only those volumes that can be used."""
    try:
        acquisition, notes = usable_volumes(run.acquisition)
    except InputError as error:
        raise error.about(run.asl_file) from None
    return replace(run, acquisition=acquisition, notes=(*run.notes, *notes))


def with_m0_scan(run: Run, file: Path, sidecar: Sidecar) -> Run:
    """The run with one more M0 scan, or with its saturation series."""
    header, key = read_header(file), "SaturationDuration"
    if key in sidecar:
        times = tuple(sidecar.per_volume(key, sidecar.seconds(key, LONGEST_DELAY), header.volumes))
        if len(set(times)) < 3:
            raise sidecar.error(key, f"{key} has fewer than three different values", "give one for each volume")
        volumes = saturation_volumes(file, sidecar, header.volumes)
        run = replace(run, saturation_file=file, saturation_times=times, saturation_volumes=tuple(volumes))
    else:
        volumes = separate_m0(file, sidecar, header, run.acquisition, run.m0_saturation_time)
        run = replace(
            run,
            m0_files=(*run.m0_files, file),
            m0_times=run.m0_times + tuple(volume.recovery_time for volume in volumes),
            m0_volumes=(*(run.m0_volumes if run.m0_files else ()), *volumes),
        )
    return replace(run, sources=(*run.sources, file, *sidecar.files), notes=(*run.notes, *sidecar.notes))
