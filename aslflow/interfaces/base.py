"""What all the interfaces share: the record, the handling of failure, and files of one value a voxel."""

import json
import logging
import os
import tempfile
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aslflow.bids.images import load_mask, load_series, read_header, require_grid, save_image
from aslflow.environment import offline
from aslflow.errors import InputError, MachineError, explain
from aslflow.methods.acquisition import Acquisition
from aslflow.methods.constants import Constants, default_constants
from aslflow.methods.grid import Array, places_in_volume, same_grid, unmask, voxel_sizes
from aslflow.methods.task.paradigm import Paradigm
from aslflow.record import Record, as_failure

with offline():
    from nipype.interfaces.base import (
        BaseInterfaceInputSpec,
        File,
        InputMultiObject,
        SimpleInterface,
        TraitedSpec,
        isdefined,
        traits,
    )

__all__ = ["File", "InputMultiObject", "traits"]

CBF_UNITS = "mL/100g/min"
FAILURE_FILE = "failure.json"


class Inputs(BaseInterfaceInputSpec):
    record = traits.Dict(desc="what earlier steps made, measured and assumed")
    tolerant = traits.Bool(False, usedefault=True, desc="note a failure in the record, and give no other output")


class Outputs(TraitedSpec):
    record = traits.Dict(desc="the input record, with this step's files, constants, measures, notes and flags")


def acquisition_input(mandatory: bool = True) -> Any:
    """The input that says what each volume is."""
    desc = "volume types and timing (s): `run.acquisition`, from `find_runs` or `describe_run`"
    return traits.Instance(Acquisition, desc=desc, **({"mandatory": True} if mandatory else {}))


def constants_input() -> Any:
    """The input for physical constants."""
    return traits.Instance(Constants, desc="physical constants (s, mL/g); by default those of the acquisition")


def paradigm_input() -> Any:
    """The input for a task that must not pass for rest."""
    return traits.Instance(Paradigm, desc="the task's events (s), whose response is kept apart from rest")


def mask_input() -> Any:
    """The input for an optional brain mask."""
    return File(exists=True, desc="brain mask on the same grid; by default, all voxels with signal")


class Brain(NamedTuple):
    """A mask and its grid: turns images into one row a voxel, and back."""

    mask: Array
    affine: Array

    @classmethod
    def of(cls, image_file: str, mask_file: str | None) -> "Brain":
        """The given mask, or else the voxels in which the image has signal."""
        require_grid(image_file, mask_file)
        mask = load_mask(mask_file) if mask_file else np.asarray(load_series(image_file).data.any(axis=3))
        if not mask.any():
            raise InputError("it is empty", "check the conversion from DICOM", mask_file or image_file)
        return cls(mask, read_header(image_file).affine)

    @property
    def zooms(self) -> Array:
        """The voxel's edges (mm)."""
        return voxel_sizes(self.affine)

    def rows(self, file: str, volumes: int | None = None) -> Array:
        """An image on this grid as (voxels, volumes)."""
        data, affine = load_series(file)
        if data.shape[:3] != self.mask.shape or volumes not in (None, data.shape[3]):
            cause = f"its shape is {data.shape}, where {(*self.mask.shape, volumes or data.shape[3])} is expected"
            raise InputError(cause, "give the image that the run describes", file)
        if not same_grid(self.mask.shape, self.affine, data.shape, affine):
            raise InputError("it is not on the grid of the step's other images", "resample it", file)
        # Whole volumes are contiguous, so picking voxels from each is much faster than indexing the 4D array.
        places = places_in_volume(self.mask)
        return np.take(data.reshape(-1, data.shape[3], order="F").T, places, axis=1).T

    def values(self, file: str) -> Array:
        """A 3D image as one value a voxel."""
        return self.rows(file, 1)[:, 0]

    def save(self, name: str, values: Array, step: float | None = None) -> str:
        """Write rows or values as `name`.nii in the working folder; one column makes a 3D image."""
        values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        if values.dtype.kind == "f" and not np.isfinite(values.sum(dtype=np.float32)):
            values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        return save_image(f"{name}.nii", unmask(values, self.mask), self.affine, step)


class Step(SimpleInterface):
    """An interface that loads, calls `aslflow.methods`, saves, and says in its record what it did."""

    input_spec: Any = Inputs
    output_spec: Any = Outputs
    failure_flag = "incomplete"
    runs_after_failure = False

    def __init__(self, **inputs: Any):
        with offline():
            super().__init__(**{name: value for name, value in inputs.items() if value is not None})

    def _run(self, record: Record) -> None:
        raise NotImplementedError

    def _check_mandatory_inputs(self) -> None:
        if not self._passes_failure_on():
            super()._check_mandatory_inputs()

    def _passes_failure_on(self) -> bool:
        return bool(self.given("record", {}).get("failure")) and not self.runs_after_failure

    def _run_interface(self, runtime: Any) -> Any:
        self._results: dict[str, Any] = {}
        record = Record.from_dict(self.given("record"))
        try:
            if not self._passes_failure_on():
                with chdir(self._folder(Path(runtime.cwd))):
                    self._run(record)
        except Exception as error:
            self._results, record = {}, Record.from_dict(self.given("record"))
            self._handle(error, record, Path(runtime.cwd))
        self._results["record"] = record.as_dict()
        return runtime

    def _handle(self, error: Exception, record: Record, folder: Path) -> None:
        """Note a failure in the record, or raise it."""
        explained = explain(error, folder)
        # A full disk or memory may pass, so Nipype must not keep such a failure as the step's result.
        lasting = not isinstance(explained, MachineError)
        if lasting and self.inputs.tolerant:
            self._note_failure(explained, record)
        elif lasting and record.carries_failure and not self.runs_after_failure:
            record.failure = as_failure(explained)
        else:
            _leave_word(explained, folder)
            raise error
        logging.getLogger("nipype.interface").info("%s failed", type(self).__name__, exc_info=error)

    def _folder(self, cwd: Path) -> Path:
        """Outside a node, a new folder in the user's: our files must not overwrite theirs, or each other."""
        if _is_node_folder(cwd):
            return cwd
        for name, value in self.inputs.get_traitsfree().items():
            if name.endswith(("_file", "_files")):
                setattr(
                    self.inputs,
                    name,
                    [*map(os.path.abspath, value)] if isinstance(value, list) else os.path.abspath(value),
                )
        return Path(tempfile.mkdtemp(prefix=f"{type(self).__name__}_", dir=cwd))

    def _note_failure(self, error: InputError, record: Record) -> None:
        record.add_problem(error, self.failure_flag)

    def given(self, name: str, default: Any = None) -> Any:
        """An input's value, or the default if it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) and value is not None else default

    def give(self, **outputs: Any) -> None:
        """Set the outputs that have a value."""
        self._results.update({name: value for name, value in outputs.items() if value is not None})

    def constants(self) -> Constants:
        """The given constants, or the acquisition's defaults."""
        return self.given("constants") or default_constants(self.inputs.acquisition)


def _is_node_folder(folder: Path) -> bool:
    return (folder / "_node.pklz").exists()


def _leave_word(error: InputError, folder: Path) -> None:
    """Nipype keeps only the text of a traceback, so the message itself is left in the node's folder."""
    if _is_node_folder(folder):
        with suppress(OSError):
            (folder / FAILURE_FILE).write_text(json.dumps([as_failure(error), isinstance(error, MachineError)]))
