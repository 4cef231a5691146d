"""Environment variables that last only as long as they are needed, so that a host program keeps its own."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager


@contextmanager
def temporarily(**variables: str) -> Iterator[None]:
    """Set variables within a block."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def offline() -> AbstractContextManager[None]:
    """Keep Nipype from asking the network for its latest version, as it does on import and in each interface."""
    return temporarily(NIPYPE_NO_ET="1", NO_ET="1")
