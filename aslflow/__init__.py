"""Blood flow, transit time and task activation from arterial spin labelling MRI."""

__version__ = "0.2.1"

from aslflow.errors import InputError
from aslflow.settings import Settings

__all__ = ["InputError", "Settings", "__version__"]
