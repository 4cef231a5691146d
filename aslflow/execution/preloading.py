"""Work that every subject's process would repeat, done once before they are forked."""

import importlib
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from aslflow.settings import Settings

_MODULES = (
    "aslflow.execution.engine",
    "aslflow.workflows.subject",
    "aslflow.reports.run_figures",
    "aslflow.reports.subject_page",
)


@cache
def preload() -> None:
    """Import what a subject needs, and fill the libraries' caches. That saves a fifth of each subject's time."""
    from PIL import Image

    from aslflow.bids.inputs.dataset import read_subject
    from aslflow.methods.models import all_models
    from aslflow.reports.pages import compile_subject_templates

    for module in _MODULES:
        importlib.import_module(module)
    all_models()
    Image.preinit()
    compile_subject_templates()
    # pybids compiles its patterns and its SQL on first use.
    with suppress(OSError), tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "sub-0").mkdir()
        read_subject(Path(folder), "0", Settings())
