"""The models from label to flow: a class in a file for each, listed in `aslflow/model_table.py`."""

from functools import cache
from importlib import import_module

from aslflow.methods.models.base import Model
from aslflow.model_table import MODELS


@cache
def all_models() -> dict[str, type[Model]]:
    """The models' classes by name, in the order in which `--model auto` tries them."""
    places = {name: place.split(".") for name, place in MODELS.items()}
    return {name: getattr(import_module(f"{__name__}.{file}"), kind) for name, (file, kind) in places.items()}
