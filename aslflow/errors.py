"""The errors that a user's data or call can cause."""

import errno
import shutil
from os import PathLike

_FULL_BELOW_BYTES = 2**16


class InputError(ValueError):
    """Input that cannot be used: the cause, the remedy and, where known, the file."""

    def __init__(self, cause: str, remedy: str, file: str | PathLike[str] | None = None) -> None:
        self.cause = cause
        self.remedy = remedy
        self.file = None if file is None else str(file)
        super().__init__(cause, remedy, self.file)

    def __str__(self) -> str:
        place = f"{self.file}: " if self.file else ""
        return f"{place}{self.cause}. Remedy: {self.remedy}."

    def about(self, file: str | PathLike[str]) -> "InputError":
        """Return this error with `file` named, unless it names one already."""
        return self if self.file else type(self)(self.cause, self.remedy, file)


class RunExcluded(InputError):
    """The run broke a rule that the user set for leaving runs out."""


class MachineError(InputError):
    """The disk or the memory failed. No input is to blame, and the same call may succeed later."""

    def about(self, file: str | PathLike[str]) -> "InputError":
        return self


def explain(error: BaseException, folder: str | PathLike[str] | None = None) -> InputError:
    """Any failure as a cause and a remedy. `folder` is where files were being written."""
    # Libraries report a full disk in words of their own, or as a damaged file when they read back what they wrote.
    no_room = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if no_room or folder and shutil.disk_usage(folder).free < _FULL_BELOW_BYTES:
        place = folder or getattr(error, "filename", None)
        return MachineError("the disk is full", "free some space, and repeat the command", place)
    if isinstance(error, InputError):
        return error
    if isinstance(error, MemoryError):
        return MachineError("there is not enough memory", "lower --nprocs, or use a machine with more")
    if isinstance(error, OSError):
        remedy = "check the folder and its permissions, and repeat the command"
        return MachineError(f"a file could not be used ({error})", remedy)
    cause = f"the analysis failed ({type(error).__name__}: {(str(error).strip() or '?').splitlines()[-1][:300]})"
    return InputError(cause, "check that the images show a brain; if so, report this with the output of -v")
