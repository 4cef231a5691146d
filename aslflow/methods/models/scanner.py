"""The scanner's own CBF map, where there is nothing to compute one from."""

from collections.abc import Iterator

from aslflow.errors import InputError
from aslflow.methods.models.base import Model, Situation


class ScannerMap(Model):
    """The stored map is passed through, in mL/100g/min."""

    constants_used = ()
    uses_differences = False

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        return "cbf" in situation.acquisition.volume_types and not (
            situation.acquisition.timings and situation.absolute
        )

    @classmethod
    def uses_m0(cls, situation: Situation) -> bool:
        return False

    def check(self, situation: Situation) -> None:
        if "cbf" not in self.acquisition.volume_types:
            raise InputError("--model scanner needs a cbf volume, and the run has none", "use --model auto")
        if self.acquisition.cbf_factor is None:
            raise InputError("the Units of its cbf volumes are no units of flow", "write them as mL/100g/min")

    def notes(self, situation: Situation) -> Iterator[str]:
        yield "CBF is the scanner's own map: no constant of ours is in it"

    def sentence(self) -> str:
        return "CBF was taken as the scanner had computed it."
