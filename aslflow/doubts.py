"""The one rule on doubts: what could move CBF by over 10%, and cannot be mended, is a flag.

A check states its finding as a `Doubt`, and `Record.weigh` applies the rule. The closing list, the quality row,
both pages and `--check-only` all show what the record then holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

TOLERATED_ERROR = 0.10

FLAGS = {
    "m0_mismatch": "M0 is not comparable with the series.",
    "timing": "The sidecar's timing is impossible, or is not that of the sequence that it names.",
    "short_delay": "The images were read before all the label can have arrived.",
    "model_assumption": "The model needs something that neither the data nor the options give.",
    "assumed_scale": "A scanner's scale factor had to be assumed.",
    "implausible_cbf": "Mean flow is beyond a living brain's.",
    "negative_cbf": "Mean flow is negative: label and control look swapped.",
    "asymmetry": "A side or territory has little label.",
    "low_snr": "Noise or artefacts dominate the map.",
    "vascular": "The label may still be in the arteries.",
    "coverage": "The field of view cuts off much of the brain.",
    "distortion": "A field map is there, and could not be used.",
    "motion": "The head moved by more than the centre-of-mass limit.",
    "outliers": "More than a quarter of the pairs were dropped as outliers.",
    "anatomy_failed": "The T1w could not be used, so there are no results that need it.",
    "segmentation": "The T1w's tissue maps look wrong.",
    "registration": "The registration failed or looks wrong: check the outlines.",
    "task_failed": "The task analysis failed, in whole or in part.",
    "incomplete": "A step that was asked for failed.",
}


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a run's numbers.

    Attributes
    ----------
    flag : its kind, from `FLAGS`.
    cause, remedy : what was found, and what the user can do; each a clause without a full stop.
    error : by how much CBF could be off, as a share of the truth: +0.25 is a quarter too high. None where no
        one number says it; such a doubt always counts.
    size : its likely effect in words, in place of those that `error` gives.

    >>> Doubt("timing", "the TR is a guess", "give it", error=-0.2).explained()["Size"]
    'CBF may be about 20% too low'
    """

    flag: str
    cause: str
    remedy: str
    error: float | None = None
    size: str = ""

    @property
    def matters(self) -> bool:
        """Whether it could move CBF by more than is tolerated."""
        return self.error is None or abs(self.error) > TOLERATED_ERROR

    def explained(self) -> dict[str, str]:
        """The form in which the outputs' JSON holds it."""
        return {
            "Flag": self.flag,
            "Cause": self.cause,
            "Size": self.size or _in_words(self.error),
            "Remedy": self.remedy,
        }


def _in_words(error: float | None) -> str:
    if error is None:
        return "CBF may be off by more than 10%"
    if error >= 1:
        return f"CBF may be about {1 + error:,.1f} times too high"
    return f"CBF may be about {abs(error):.0%} too {'high' if error > 0 else 'low'}"


def sentence(doubt: Mapping[str, str]) -> str:
    """An explained doubt in one line."""
    return f"{doubt['Cause']}. Effect: {doubt['Size']}. Remedy: {doubt['Remedy']}."


def explained_flags(provenance: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each flag of an output's JSON or log entry with what there is to say of it; a flag may come several times."""
    explained = []
    for flag in provenance.get("Flags", []):
        found = [sentence(doubt) for doubt in provenance.get("Doubts", []) if doubt["Flag"] == flag]
        explained += [(flag, text) for text in found or [FLAGS.get(flag, "")]]
    return explained
