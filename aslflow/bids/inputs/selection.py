"""Which runs the options select, judged from names alone: the group level may have no raw files to index."""

from collections.abc import Sequence
from typing import Any

from aslflow.bids.inputs.dataset import is_selected, read_filters
from aslflow.bids.names import folder_of, parse_name
from aslflow.settings import Settings

# The entities of an ASL series' name, by what BIDS calls them in full.
ENTITY_KEYS = {
    "subject": "sub",
    "session": "ses",
    "task": "task",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "run": "run",
    "echo": "echo",
    "part": "part",
}


def entities_of(name: str) -> dict[str, str]:
    """The entities in a run's name, such as `sub-01_ses-2`."""
    return parse_name(f"{name}_asl").entities


def entity_key(column: str) -> str | None:
    """The entity that a column names, in full or as file names do.

    >>> entity_key("session_id"), entity_key("acq"), entity_key("age")
    ('ses', 'acq', None)
    """
    name = column.removesuffix("_id")
    return name if name in ENTITY_KEYS.values() else (ENTITY_KEYS | {"participant": "sub"}).get(name)


class Selection:
    """`--session-label`, `--task`, and the query for `asl` in `--bids-filter-file`."""

    def __init__(self, settings: Settings):
        self._settings = settings
        self._query = read_filters(settings).get("asl", {})

    def takes(self, name: str, series: Sequence[str] = ()) -> bool:
        """Whether a run is selected. One made of several `series` is, if they all are."""
        if not is_selected(entities_of(name), self._settings):
            return False
        return not self._query or self._matches(name) or bool(series) and all(map(self._matches, series))

    def _matches(self, name: str) -> bool:
        from bids.layout import parse_file_entities

        found = parse_file_entities(f"/{folder_of(entities_of(name), 'perf')}/{name}_asl.nii.gz", config="bids")
        return all(_allows(wanted, found.get(key)) for key, wanted in self._query.items() if key != "extension")


def _allows(wanted: Any, value: Any) -> bool:
    """As pybids compares: a list allows any of its items, and a run is a number."""
    from bids.layout import Query

    if isinstance(wanted, list):
        return any(_allows(item, value) for item in wanted)
    if wanted is None or wanted is Query.NONE:
        return value is None
    if wanted is Query.ANY or value is None:
        return value is not None
    return int(wanted) == value if isinstance(value, int) and str(wanted).isdecimal() else str(wanted) == str(value)


def identity_columns(names: Sequence[str]) -> dict[str, dict[str, str | None]]:
    """For each run, the columns that tell it in a table: `participant_id`, and each entity that any of them has.

    >>> identity_columns(["sub-01_ses-a", "sub-02_run-1"])["sub-01_ses-a"]
    {'participant_id': 'sub-01', 'session_id': 'ses-a', 'run': None}
    """
    runs = {name: entities_of(name) for name in names}
    present = {key: None for entities in runs.values() for key in entities}
    keys = [key for key in dict.fromkeys([*ENTITY_KEYS.values(), *present]) if key in present]
    # As in BIDS's own tables, these two keep their prefix.
    prefixed = {"sub": "participant_id", "ses": "session_id"}
    return {
        name: {
            prefixed.get(key, key): f"{key}-{entities[key]}"
            if key in prefixed and key in entities
            else entities.get(key)
            for key in keys
        }
        for name, entities in runs.items()
    }
