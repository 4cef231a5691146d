"""A sidecar's values, typed and in seconds, each traced to the file that gave it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from aslflow.bids.names import Inheritance
from aslflow.bids.text import may_group_thousands, read_json, seconds_per, split_number
from aslflow.doubts import Doubt
from aslflow.errors import InputError

# What converters and older datasets write in place of a BIDS key. Their meanings differ among scanners.
_LOOK_ALIKES = {
    "PostLabelingDelay": (
        "PostLabelDelay",
        "InitialPostLabelDelay",
        "PostInversionDelay",
        "PostLabellingDelay",
        "InversionTime",
        "PLD",
    ),
    "LabelingDuration": (
        "LabellingDuration",
        "LabelDuration",
        "TagDuration",
        "BolusDuration",
        "Bolus",
        "NumRFBlocks",
    ),
    "BolusCutOffDelayTime": ("BolusDuration", "TagDuration", "LabelingDuration"),
    "ArterialSpinLabelingType": ("LabelingType", "ASLType", "ArterialSpinLabelingContrast"),
}
_TRUTHS = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


class Sidecar:
    """The merged metadata of one image. `notes` collects what was mended or assumed, and `doubts` what was not."""

    def __init__(self, layers: Sequence[tuple[Path, Mapping[str, Any]]]):
        self.files = [file for file, _ in layers]
        self.notes: list[str] = []
        self.doubts: list[Doubt] = []
        self._entries: dict[str, tuple[Any, Path]] = {}
        self._withheld: dict[str, Path] = {}
        for file, values in layers:
            for key, value in values.items():
                earlier = self._entries.get(_fold(key))
                if earlier and earlier[1] == file and earlier[0] != value:
                    raise InputError(f"{key} is given twice, with different values", "keep one of them", file)
                self._entries[_fold(key)] = value, file

    @classmethod
    def read(cls, files: Sequence[Path], image: Path) -> "Sidecar":
        """Merge files, the most general first."""
        if not files:
            raise InputError("it has no JSON sidecar", "put one beside it, with the same name", image)
        return cls([(file, read_json(file)) for file in files])

    @classmethod
    def of(cls, image: Path, suffix: str, inheritance: Inheritance) -> "Sidecar":
        """An image's metadata in a dataset, with a note of the keys that only another image's sidecar has."""
        sidecar = cls.read(inheritance.applicable(image, suffix, ".json"), image)
        for file in inheritance.passed_over(image, suffix, ".json"):
            # If it is broken, it fails its own image.
            with suppress(InputError):
                other = cls.read([file], image)
                sidecar._withhold([key for key in read_json(file) if key in other and key not in sidecar], file, image)
        return sidecar

    def _withhold(self, keys: list[str], file: Path, image: Path) -> None:
        self._withheld |= {_fold(key): file for key in keys}
        if keys:
            self.note(f"{_not_inherited(keys, file)} by {image.name}; copy what holds for both into its sidecar")

    def _withheld_hint(self, *keys: str) -> str:
        withheld = [key for key in keys if _fold(key) in self._withheld]
        return f" ({_not_inherited(withheld, self._withheld[_fold(withheld[0])])})" if withheld else ""

    def raw(self, key: str) -> Any:
        """The value as written; None if it is absent, empty or n/a."""
        value = self._entries.get(_fold(key), (None,))[0]
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        value = list(value) if isinstance(value, tuple) else value
        return None if value == [] or isinstance(value, str) and value.strip().lower() in ("", "n/a") else value

    def __contains__(self, key: str) -> bool:
        return self.raw(key) is not None

    def supply(self, key: str, value: float) -> None:
        """Give a key that is absent a value from elsewhere."""
        if key not in self:
            self._entries[_fold(key)] = value, self.files[-1]

    def correct(self, key: str, value: Any) -> None:
        """Replace a value that is known to be wrong."""
        self._entries[_fold(key)] = value, self.files[-1]

    def says(self, pattern: str, *keys: str) -> bool:
        """Whether the text of one of `keys` matches a pattern, in any case."""
        return any(re.search(pattern, self.text(key), re.IGNORECASE) for key in keys)

    def mentions(self, pattern: str, *keys: str) -> bool:
        """Whether a key's name, or the text of one of `keys`, matches a pattern."""
        names = [name for name, (value, _) in self._entries.items() if _TRUTHS.get(str(value).lower(), True)]
        return any(re.search(pattern, text, re.IGNORECASE) for text in names + [self.text(key) for key in keys])

    def error(self, key: str, cause: str, remedy: str) -> InputError:
        """An error in the file that holds the key, or should hold it."""
        cause += self._withheld_hint(key)
        return InputError(cause, remedy, self._entries.get(_fold(key), (None, self.files[-1]))[1])

    def require(self, *keys: str) -> None:
        """Refuse a sidecar that lacks any of the keys, and name all that it lacks."""
        missing = [key for key in keys if key not in self]
        if not missing:
            return
        similar = [name for key in missing for name in _LOOK_ALIKES.get(key, ()) if name in self]
        hint = f" ({', '.join(similar)} is there but is not used: its meaning differs among scanners)"
        cause = f"the sidecar lacks {', '.join(missing)}{hint if similar else ''}{self._withheld_hint(*missing)}"
        raise InputError(cause, "add it from the scan's protocol, as BIDS defines it", self.files[-1])

    def text(self, key: str) -> str:
        """A string, empty if it is absent."""
        return str(self.raw(key)).strip() if key in self else ""

    def choice(self, key: str, allowed: Sequence[str]) -> str | None:
        """One of the allowed words, in any case and spacing."""
        if key not in self:
            return None
        found = next((word for word in allowed if _fold(word) == _fold(self.text(key))), None)
        if found is None:
            raise self.error(key, f"{key} is {self.text(key)[:60]!r}", f"write one of {', '.join(allowed)}")
        return found

    def flag(self, key: str) -> bool | None:
        """True or false."""
        if key in self and self.text(key).lower() not in _TRUTHS:
            raise self.error(key, f"{key} is {self.text(key)[:60]!r}", "write true or false")
        return _TRUTHS.get(self.text(key).lower())

    def numbers(self, key: str, units: Mapping[str, float] | None = None) -> list[float]:
        """A number or a list of them, none negative; `units` are those allowed, with their factors."""
        factors = {"": 1.0, **(units or {})}
        values = []
        for number, unit in self._quantities(key):
            if unit not in factors:
                raise self.error(key, f"{key} has the unit {unit!r}", "write a plain number, in BIDS's unit")
            values.append(number * factors[unit])
        return values

    def number(self, key: str, low: float, high: float, units: Mapping[str, float] | None = None) -> float | None:
        """One number within a range."""
        values = self.numbers(key, units)
        if values and (len(set(values)) > 1 or not low <= values[0] <= high):
            raise self.error(key, f"{key} is {self.text(key)[:60]}", f"give one number from {low:g} to {high:g}")
        if values and may_group_thousands(self.raw(key)) and 1000 * values[0] <= high:
            raise self.error(key, f"{key} is {self.text(key)!r}, which can be read in two ways", "write no comma")
        return values[0] if values else None

    def seconds(self, key: str, longest: float) -> list[float]:
        """Times. Those without a unit that exceed `longest` seconds can only be milliseconds."""
        quantities = self._quantities(key)
        bare = [number for number, unit in quantities if not unit and number > 0]
        in_ms = max(bare, default=0) > longest
        factors = [seconds_per(unit or ("ms" if in_ms else "s")) for _, unit in quantities]
        times = [round(number * (factor or 0), 9) for (number, _), factor in zip(quantities, factors)]
        if None in factors or max(times, default=0) > longest or in_ms and min(bare) < min(longest / 2, 10):
            cause = f"{key} is {self.text(key)[:60]}, which is neither seconds nor milliseconds throughout"
            raise self.error(key, cause, "give seconds")
        if in_ms:
            self.note(f"{key} in {self._entries[_fold(key)][1].name} can only be milliseconds: converted to seconds")
        return times

    def gaps(self, key: str) -> list[int]:
        """The places in a list that hold n/a, which `numbers` and `seconds` give as 0."""
        raw = self.raw(key)
        return [place for place, item in enumerate(raw) if _is_gap(item)] if isinstance(raw, list) else []

    def per_volume(self, key: str, values: list[float], count: int) -> list[float]:
        """One value for each volume, from one for all or a list of that length; empty stays empty."""
        if len(values) not in (0, 1, count):
            cause = f"{key} has {len(values)} values and the image has {count} volumes"
            raise self.error(key, cause, "give one value, or one for each volume, M0 volumes included")
        return values * count if len(values) == 1 else values

    def note(self, text: str) -> None:
        """Record something that was mended or assumed."""
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, doubt: Doubt) -> None:
        """Record a reason to distrust the numbers."""
        if doubt not in self.doubts:
            self.doubts.append(doubt)

    @contextmanager
    def optional(self) -> Iterator[None]:
        """Around the reading of a key that only serves a check: one that cannot be read is noted, and not refused."""
        try:
            yield
        except InputError as error:
            self.note(f"{error.cause}, so it is not used")

    def _quantities(self, key: str) -> list[tuple[float, str]]:
        raw = self.raw(key)
        quantities = []
        for item in raw if isinstance(raw, list) else [] if raw is None else [raw]:
            # In a list, n/a stands where a value does not apply, as 0 does.
            quantity = (0.0, "") if _is_gap(item) else split_number(item)
            if quantity is None or quantity[0] < 0:
                raise self.error(key, f"{key} holds {str(item)[:60]!r}", "give a number that is not negative")
            quantities.append(quantity)
        return quantities


def _not_inherited(keys: Sequence[str], file: Path) -> str:
    verb = "is" if len(keys) == 1 else "are"
    return f"{file.name} is another image's own sidecar, so its {', '.join(keys)} {verb} not inherited"


def _is_gap(item: object) -> bool:
    return item is None or item == "n/a"


def _fold(text: str) -> str:
    return re.sub(r"[\s_]+", "", str(text)).lower()
