"""What a command was asked to do, and how each of its runs ended."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aslflow import __version__
from aslflow.doubts import explained_flags
from aslflow.settings import Settings

DUAL_FLIP = " (two flip angles)"


@dataclass(frozen=True, kw_only=True)
class Command:
    """The folders and settings of one call. Without `work_dir`, working files are kept only while needed."""

    bids_dir: Path
    output_dir: Path
    settings: Settings
    work_dir: Path | None = None
    verbose: bool = False

    def scratch(self, name: str) -> Path:
        """A working folder. A change of code does not invalidate Nipype's cache, so the version is in its path."""
        if self.work_dir:
            return self.work_dir / f"aslflow-{__version__}" / name
        return self.output_dir / f".work-{__version__}-{name}"


@dataclass(frozen=True)
class Outcome:
    """A run's name; "done", "failed", "excluded" or "ready"; its result or the cause; what it assumed; the
    default constants that it took; and each flag with its explanation.
    """

    name: str
    status: str
    message: str
    notes: tuple[str, ...] = ()
    defaults: str = ""
    flags: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "Outcome":
        """The outcome that a log entry tells."""
        name = analysis_name(entry["Name"], entry["Kind"])
        if entry["Status"] != "done":
            return cls(name, entry["Status"], entry["Error"])
        measures, constants = entry["Measures"], entry["Constants"]
        parts = [entry.get("Model", "done")]
        if measures.get("mean_brain_cbf") is not None:
            parts.append(f"brain CBF {measures['mean_brain_cbf']:.1f} mL/100g/min")
        if entry["Flags"]:
            parts.append(f"flags: {','.join(entry['Flags'])}")
        defaults = [
            f"{key} {_short(value['Value'])}" for key, value in constants.items() if value["Source"] == "default"
        ]
        status, message = "done", ", ".join(parts)
        if entry["Problems"]:
            status, message = "failed", f"{' '.join(entry['Problems'])} Its other results are written ({message})."
        return cls(
            name, status, message, tuple(entry["Assumptions"]), ", ".join(defaults), tuple(explained_flags(entry))
        )


def analysis_name(name: str, kind: str) -> str:
    """What the closing list calls an analysis of this kind."""
    return name + {"combined": " (all runs)", "dualflip": DUAL_FLIP}.get(kind, "")


def _short(value: Any) -> str:
    return "/".join(dict.fromkeys(map(_short, value))) if isinstance(value, list) else f"{value:.4g}"


def printable(text: str) -> str:
    """Text from users' files, without the characters that would steer a terminal or that it cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    clean = "".join(character if character.isprintable() else " " for character in text)
    return clean.encode(encoding, "backslashreplace").decode(encoding)


class Progress:
    """A bar on a terminal and plain lines elsewhere, with each run's assumptions as it ends."""

    def __init__(self, subjects: int):
        self._total, self._count, self._bar = subjects, 0, None
        if sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # Its thread would not survive the fork of a worker.
            self._bar = tqdm(total=subjects, unit="subject", leave=False)

    def subject_done(self, label: str, outcomes: Sequence[Outcome]) -> None:
        """Tell of a subject that has ended."""
        self._count += 1
        lines = [f"{outcome.name}: warning: {note}" for outcome in outcomes for note in outcome.notes]
        lines += [f"{outcome.name}: defaults: {outcome.defaults}" for outcome in outcomes if outcome.defaults]
        lines = [printable(line) for line in lines]
        if self._bar is None:
            print(*lines, f"[{self._count}/{self._total}] sub-{label}", sep="\n", file=sys.stderr, flush=True)
            return
        for line in lines:
            self._bar.write(line, file=sys.stderr)
        self._bar.update()
        if self._count == self._total:
            self._bar.close()


def close(outcomes: Sequence[Outcome]) -> int:
    """Print the closing list, and return the exit status."""
    for outcome in sorted(outcomes, key=lambda outcome: (outcome.status == "failed", outcome.name)):
        print(printable(f"{outcome.name}: {outcome.status}: {outcome.message}"))
        for flag, explanation in outcome.flags if outcome.status != "failed" else ():
            print(printable(f"    {flag}: {explanation}"))
    return int(any(outcome.status == "failed" for outcome in outcomes))
