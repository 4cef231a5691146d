"""Where group analyses go. Clearing one removes only what aslflow wrote: users keep their own files there too."""

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from aslflow.bids.derivatives.writing import PARTIAL_PREFIX, copy_whole, write_json

_EXTENSIONS = (".nii.gz", ".tsv", ".md", ".bib")


@dataclass(frozen=True)
class GroupStore:
    """The folder `group` and its page; or, for an analysis with a name, `group-NAME` and its page."""

    output_dir: Path
    name: str | None = None

    @property
    def folder(self) -> Path:
        """The folder of its tables and maps."""
        return self.output_dir / (f"group-{self.name}" if self.name else "group")

    @property
    def page(self) -> Path:
        """Its page."""
        return self.output_dir / f"{self.folder.name}.html"

    def lock(self) -> BaseFileLock:
        """Keeps other processes from writing group results meanwhile; this process may take it again."""
        return FileLock(self.output_dir / ".group.lock", is_singleton=True)

    def owns(self, file: Path) -> bool:
        """Whether this analysis wrote the file."""
        return any(file.resolve() == own.resolve() for own in self._files())

    def _files(self) -> list[Path]:
        """Each file has a JSON that names the format and the analysis, which a user's file or copy has not."""
        files = []
        for sidecar in [*self.folder.glob("*.json"), *self.folder.glob("changes/*.json")]:
            with suppress(OSError, ValueError):
                content = json.loads(sidecar.read_text(encoding="utf-8"))
                if isinstance(content, dict) and "FormatVersion" in content and content.get("GroupName") == self.name:
                    files += [*(sidecar.with_suffix(extension) for extension in _EXTENSIONS), sidecar]
        return files

    def clear(self) -> None:
        """Remove the analysis, its page first."""
        files = self._files()
        if files or not self.name:
            self.page.unlink(missing_ok=True)
        for file in files:
            file.unlink(missing_ok=True)
        for folder in (self.folder / "changes", self.folder) if files else ():
            with suppress(OSError):
                folder.rmdir()

    def replace(self, files: Mapping[str, str], sidecars: Mapping[str, Mapping[str, Any]], page: str) -> None:
        """Put these files, by their names, in place of all that the analysis wrote before; the page comes last."""
        staged = self.output_dir / f"{PARTIAL_PREFIX}{self.folder.name}"
        with self.lock():
            shutil.rmtree(staged, ignore_errors=True)
            try:
                # Everything is copied first, so that a full disk leaves the old analysis whole.
                for name, source in files.items():
                    copy_whole(source, staged / name)
                for stem, sidecar in sidecars.items():
                    write_json(staged / f"{stem}.json", {**sidecar, **({"GroupName": self.name} if self.name else {})})
                self.clear()
                for name in [*(f"{stem}.json" for stem in sidecars), *files]:
                    (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                    os.replace(staged / name, self.folder / name)
            finally:
                shutil.rmtree(staged, ignore_errors=True)
            copy_whole(page, self.page)


def clear_group_results(output_dir: Path) -> None:
    """Remove every group analysis, named or not."""
    names = [folder.name.removeprefix("group-") for folder in output_dir.glob("group-*") if folder.is_dir()]
    for name in (None, *names):
        GroupStore(output_dir, name).clear()
