"""FAIR by the difference between the selective and the non-selective T1: the rodent standard."""

from aslflow.errors import InputError
from aslflow.methods.acquisition import LEAST_INVERSION_TIMES
from aslflow.methods.calibration.relaxation import InversionFit
from aslflow.methods.models.base import Flow, Measured, Model, Situation, required


class FairT1(Model):
    """Inflow of relaxed blood speeds the recovery after a selective inversion."""

    constants_used = ("t1_blood", "partition_coefficient")
    drops_outliers = False

    @classmethod
    def applies(cls, situation: Situation) -> bool:
        acquisition = situation.acquisition
        return acquisition.inversion_series and not acquisition.has_cutoff and not situation.has_m0

    @classmethod
    def uses_m0(cls, situation: Situation) -> bool:
        return False

    def check(self, situation: Situation) -> None:
        if not self.acquisition.inversion_series or self.acquisition.has_cutoff:
            cause = (
                f"--model fair-t1 needs FAIR at {LEAST_INVERSION_TIMES} or more TIs, "
                "without cut-off, presaturation or suppression"
            )
            raise InputError(cause, "use --model auto")

    def sentence(self) -> str:
        return (
            "CBF came from the difference between the selective and the non-selective T1, "
            "measured by inversion recovery [@kida2004]."
        )

    def solve(self, data: Measured) -> Flow:
        cbf, sd = InversionFit(*required(data.inversion, "inversion_file").T).flow(self.constants)
        return Flow(cbf, absolute=True, sd=sd)
