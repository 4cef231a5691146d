"""The command line's arguments. Nothing heavy is imported here, so `--help` answers at once."""

import argparse
import re
from pathlib import Path
from typing import Any

from aslflow import __version__
from aslflow.settings import CHOICES, TEMPLATE, Settings

_EPILOG = """examples:
  Two subjects, corrected for partial volume:
    aslflow study out participant --participant-label 01 02 --pvc
  Patients against controls, adjusted for age, without the noisy scans:
    aslflow study out group --group-formula "group + age" --exclude-flags low_snr

exit status:
  0 if every run finished or was excluded, 1 if some failed,
  2 for a wrong call or no data"""


def build_parser() -> argparse.ArgumentParser:
    """The parser of `aslflow`. An option that is not given is left to `Settings`."""
    parser = argparse.ArgumentParser(
        prog="aslflow",
        description="Maps of blood flow, transit time and task activation from the ASL data of a BIDS dataset.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage="aslflow BIDS_DIR OUTPUT_DIR {participant,group} [options]",
    )
    parser.add_argument("bids_dir", type=Path, help="the BIDS dataset; it is only read")
    parser.add_argument("output_dir", type=Path, help="where the derivatives go")
    parser.add_argument("analysis_level", choices=("participant", "group"), help="each run, or their results together")
    for title, add_options in {
        "selection (both levels)": _selection,
        "flagged motion, spaces and atlases (both levels)": _results,
        "running (both levels)": _running,
        "resources (participant level)": _resources,
        "further inputs (participant level)": _inputs,
        "motion (participant level)": _motion,
        "model (participant level)": _model,
        "constants (participant level)": _constants,
        "tissue (participant level)": _tissue,
        "task (participant level)": _task,
        "statistics and exclusion (group level)": _group,
    }.items():
        add_options(_Options(parser, title))
    return parser


class _Options:
    """A group of options; each also gets its spelling with underscores, as BIDS Apps have it."""

    def __init__(self, parser: argparse.ArgumentParser, title: str):
        self._group = parser.add_argument_group(title)

    def add(self, flags: str, help: str, **details: Any) -> None:
        names = flags.split()
        action = self._group.add_argument(*names, help=help, **details)
        for name in names:
            # Known to the parser, but not listed in the help.
            self._group._option_string_actions.setdefault(name[:2] + name[2:].replace("-", "_"), action)

    def switch(self, flags: str, help: str) -> None:
        self.add(flags, help, action="store_true")

    def off(self, flag: str, help: str) -> None:
        self.add(flag, help, action="store_false", dest=flag.removeprefix("--no-").replace("-", "_"))

    def number(self, flag: str, metavar: str, help: str) -> None:
        self.add(flag, help, type=float, metavar=metavar)

    def number_or_word(self, flag: str, metavar: str, help: str) -> None:
        self.add(flag, help, type=_number_or_word, metavar=metavar)

    def choice(self, flag: str, help: str) -> None:
        name = flag[2:].replace("-", "_")
        self.add(flag, f"{help} (default: {getattr(Settings, name)})", choices=CHOICES[name])

    def several(self, flag: str, help: str, **details: Any) -> None:
        self.add(flag, help, nargs="+", action="extend", **details)


def _selection(options: _Options) -> None:
    options.several("--participant-label", "only these subjects, with or without sub-", metavar="LABEL")
    options.several("--session-label", "only these sessions", metavar="LABEL")
    options.several("--task", "only the runs of these tasks", metavar="LABEL")
    options.add(
        "--bids-filter-file",
        "JSON of pybids queries for asl, m0scan, t1w and bold",
        type=Path,
        metavar="FILE",
    )
    options.switch("--check-only", "say what each run would get or lacks, and write nothing")
    options.switch("--skip-bids-validation", "accepted; aslflow checks only what it reads")


def _results(options: _Options) -> None:
    options.choice("--on-motion", "what to do with a run that moves more than --com-limit")
    options.several(
        "--output-spaces",
        f"asl, T1w, {TEMPLATE} (the default where there is a T1w), or any template in your TemplateFlow folder",
        metavar="SPACE",
    )
    options.several(
        "--atlas",
        "for regional means: NAME[:DESC] from TemplateFlow, a BIDS atlas dataset, or a label image and any TSV",
        type=Path,
        metavar="ATLAS",
    )


def _running(options: _Options) -> None:
    options.add(
        "-w --work-dir",
        "keep working files here (default: hidden in the output, then removed)",
        type=Path,
        metavar="DIR",
    )
    options.add("--version", "show the version", action="version", version=f"aslflow {__version__}")
    options.add("-v --verbose", "show each step, and the tracebacks of failures", action="count")


def _resources(options: _Options) -> None:
    options.add(
        "--nprocs --n-cpus",
        "cores to use: one for each subject, and spare ones for the T1w (default: all)",
        type=_count,
        metavar="N",
    )
    options.add("--mem", "memory for all subjects together, as 8G or 8000M", type=_gigabytes, metavar="SIZE")
    options.add("--plugin", "run each subject as a job of this Nipype plugin, such as SLURM", metavar="NAME")
    options.add("--plugin-args", 'its arguments, as JSON or a JSON file: {"sbatch_args": "-p short"}', metavar="JSON")


def _inputs(options: _Options) -> None:
    options.several("--ignore", "leave the T1w or the field maps unused", choices=CHOICES["ignore"], type=str.lower)
    options.several("--derivatives", "reuse the anatomy of sMRIPrep, fMRIPrep or aslflow", type=_folder, metavar="DIR")


def _motion(options: _Options) -> None:
    options.number("--com-limit", "VOXELS", "the largest shift of the centre of mass that passes (default: 0.25)")
    options.off("--no-realign", "correct no motion")
    options.switch("--keep-outliers", "drop no pairs")


def _model(options: _Options) -> None:
    options.choice("--subtraction", "auto is pairwise at rest, and surround in a task")
    options.choice("--model", "auto takes the model that the data allow")
    options.choice("--transit", "a transit time for each voxel, or one from the grey-matter curve")
    options.off("--no-spatial-prior", "fit each voxel by itself")


def _constants(options: _Options) -> None:
    options.number_or_word("--t1-blood", "S_OR_COLUMN", "T1 of blood (default: by field strength)")
    options.number_or_word(
        "--hematocrit",
        "VALUE_OR_COLUMN",
        "sets the T1 of blood: a fraction, per cent, or a column of participants.tsv or sessions.tsv",
    )
    options.number("--t1-tissue", "S", "T1 of tissue (default: measured, else grey matter's by field strength)")
    options.number("--partition-coefficient", "ML/G", "of water between brain and blood (default: 0.9)")
    options.number_or_word(
        "--labeling-efficiency",
        "FRACTION_OR_COLUMN",
        "with any loss to suppression (default: the sidecar's, else by labelling)",
    )
    options.number("--att", "S", "take this transit time as known")
    options.number("--bolus-duration", "S", "labelling or bolus duration (default: the sidecar's)")
    options.number("--exchange-time", "S", "kinetic model: how long label stays in blood (default: 0)")
    options.number_or_word("--dispersion", "{SECONDS,fit}", "kinetic model: the SD of the label's arrival (default: 0)")
    options.number("--t2-tissue", "S", "several echoes: T2 of tissue (default: measured, else by field strength)")
    options.number("--t2-blood", "S", "several echoes: T2 of arterial blood (default: by field strength)")
    options.number("--mt-delta", "1/S", "steady-state model: the term for a separate labelling coil (default: 0)")
    options.number("--extraction", "FRACTION", "steady-state model: water extraction (default: 1)")
    options.number("--m0-scale", "FACTOR", "multiplies M0")
    options.switch("--m0-from-controls", "without an M0, estimate one from suppressed controls; always flagged")
    options.number("--smooth-kernel", "MM", "FWHM by which M0 is smoothed (default: 5, at most 1.5 voxels)")


def _tissue(options: _Options) -> None:
    options.choice("--segmentation", "auto takes a saturation series, then a T1w, then any other R1")
    options.add("--r1-gm", "the R1 of grey matter, in 1/s", nargs=2, type=float, metavar=("LOW", "HIGH"))
    options.add("--r1-wm", "the R1 of white matter, in 1/s", nargs=2, type=float, metavar=("LOW", "HIGH"))
    options.number(
        "--arterial-threshold",
        "X",
        "uncrushed difference over M0 that is arterial: 5 per cent, or 0.05 (the default)",
    )
    options.switch("--pvc", "correct for partial volume; needs a T1w")


def _task(options: _Options) -> None:
    options.several("--contrast", "a contrast of trial types, as gain=left-right", metavar="NAME=EXPRESSION")
    options.number("--fwhm", "MM", "smoothing before the task model (default: 0)")
    options.switch("--deconvolve", "remove the lag of fast CASL")
    options.switch("--dual-flip", "take flow changes from BOLD runs at two flip angles")
    options.add(
        "--transfer-function",
        "deconvolve those with this table of time and weight",
        type=Path,
        metavar="FILE",
    )


def _group(options: _Options) -> None:
    options.add(
        "--group-formula",
        "a model such as 'group*session + age', over participants.tsv, sessions.tsv, entities and quality measures",
        metavar="FORMULA",
    )
    options.several(
        "--group-contrast", "as patient-control or NAME=EXPRESSION (default: each term)", metavar="EXPRESSION"
    )
    options.add("--n-permutations", "for the family-wise error (default: 1000)", type=_count, metavar="N")
    options.number("--group-fwhm", "MM", "smoothing within the mask before the tests (default: 0)")
    options.choice("--group-inference", "correct by the largest voxel, cluster mass or TFCE score")
    options.switch("--global-scaling", "test flow relative to each scan's brain mean")
    options.add("--group-name", "write to group-NAME, beside other analyses", metavar="NAME")
    options.add("--exclude", "a TSV of the subjects, sessions or runs to leave out", type=Path, metavar="FILE")
    options.several(
        "--exclude-flags", "leave out the runs with these flags", choices=CHOICES["exclude_flags"], metavar="FLAG"
    )


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text.removesuffix("%") if text.endswith("%") and float(text[:-1]) >= 10 else text)
    except ValueError:
        return text


def _gigabytes(text: str) -> float:
    """A size with a unit; a bare number is in GB up to 512, and in MB above, as other BIDS Apps take it."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([MGT]?)I?B?", text.upper())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8G or 8000M")
    return float(match[1]) * {"M": 1 / 1024, "G": 1, "T": 1024}[match[2] or ("M" if float(match[1]) > 512 else "G")]


def _folder(text: str) -> Path:
    """A folder, also in fMRIPrep's form `name=folder`."""
    return Path(text if Path(text).exists() else text.partition("=")[2] or text)
