"""The errors that a user's data or call can cause."""

import errno
from os import PathLike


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


def explain(error: BaseException) -> InputError:
    """Any failure as a cause and a remedy."""
    if isinstance(error, InputError):
        return error
    if isinstance(error, MemoryError):
        return InputError("there is not enough memory", "lower --nprocs, or use a machine with more")
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "free some space" if full else "check the folder and its permissions"
        return InputError(f"a file could not be used ({error})", f"{remedy}, and repeat the command")
    cause = f"the analysis failed ({type(error).__name__}: {(str(error).strip() or '?').splitlines()[-1][:300]})"
    return InputError(cause, "check that the images show a brain; if so, report this with the output of -v")
