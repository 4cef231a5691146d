"""The literature that the methods paragraphs cite. A model keeps the references that are its own."""

from typing import NamedTuple


class Reference(NamedTuple):
    """An article, with its DOI, or else its volume and pages. `authors` is in BibTeX's form."""

    authors: str
    title: str
    journal: str
    year: int
    volume: str = ""
    pages: str = ""
    doi: str = ""

    @property
    def short(self) -> str:
        """As it is cited in a sentence."""
        names = [name.split(",")[0] for name in self.authors.split(" and ")]
        return (
            f"{names[0]} et al. {self.year}"
            if len(names) > 2 or "others" in names
            else f"{' and '.join(names)} {self.year}"
        )

    @property
    def full(self) -> str:
        """As it stands in a list of references, in plain text.

        >>> Reference("Doe, J.", "A title", "A Journal", 2000, "3", "1-9", "10.1000/1").full
        'Doe 2000. A title. A Journal 3:1–9. doi:10.1000/1'
        """
        place = f"{self.journal} {self.volume}".strip() + (f":{self.pages.replace('-', '–')}" if self.pages else "")
        return f"{self.short}. {self.title}. {place}." + (f" doi:{self.doi}" if self.doi else "")


MRM = "Magnetic Resonance in Medicine"
_NEUROIMAGE = "NeuroImage"
_JMRI = "Journal of Magnetic Resonance Imaging"
REFERENCES = {
    "aguirre2002": Reference(
        "Aguirre, G. K. and others",
        "Experimental design and the relative sensitivity of BOLD and perfusion fMRI",
        _NEUROIMAGE,
        2002,
        volume="15",
        pages="488-500",
    ),
    "alsop2015": Reference(
        "Alsop, D. C. and others",
        "Recommended implementation of arterial spin-labeled perfusion MRI for clinical applications: "
        "a consensus of the ISMRM perfusion study group and the European consortium for ASL in dementia",
        MRM,
        2015,
        volume="73",
        pages="102-116",
        doi="10.1002/mrm.25197",
    ),
    "andersson2003": Reference(
        "Andersson, J. L. R. and Skare, S. and Ashburner, J.",
        "How to correct susceptibility distortions in spin-echo echo-planar images: "
        "application to diffusion tensor imaging",
        _NEUROIMAGE,
        2003,
        volume="20",
        pages="870-888",
        doi="10.1016/S1053-8119(03)00336-7",
    ),
    "ashburner2005": Reference(
        "Ashburner, J. and Friston, K. J.",
        "Unified segmentation",
        _NEUROIMAGE,
        2005,
        volume="26",
        pages="839-851",
        doi="10.1016/j.neuroimage.2005.02.018",
    ),
    "asllani2008": Reference(
        "Asllani, I. and others",
        "Regression algorithm correcting for partial volume effects in arterial spin labeling MRI",
        MRM,
        2008,
        volume="60",
        pages="1362-1371",
        doi="10.1002/mrm.21670",
    ),
    "avants2008": Reference(
        "Avants, B. B. and others",
        "Symmetric diffeomorphic image registration with cross-correlation: "
        "evaluating automated labeling of elderly and neurodegenerative brain",
        "Medical Image Analysis",
        2008,
        volume="12",
        pages="26-41",
        doi="10.1016/j.media.2007.06.004",
    ),
    "bullmore1999": Reference(
        "Bullmore, E. T. and others",
        "Global, voxel, and cluster tests, by theory and permutation, for a difference between two groups of "
        "structural MR images of the brain",
        "IEEE Transactions on Medical Imaging",
        1999,
        volume="18",
        pages="32-42",
        doi="10.1109/42.750253",
    ),
    "buxton1998": Reference(
        "Buxton, R. B. and others",
        "A general kinetic model for quantitative perfusion imaging with arterial spin labeling",
        MRM,
        1998,
        volume="40",
        pages="383-396",
        doi="10.1002/mrm.1910400308",
    ),
    "dai2013": Reference(
        "Dai, W. and others",
        "Volumetric measurement of perfusion and arterial transit delay "
        "using Hadamard encoded continuous arterial spin labeling",
        MRM,
        2013,
        doi="10.1002/mrm.24335",
    ),
    "dolui2017": Reference(
        "Dolui, S. and others",
        "Structural Correlation-based Outlier Rejection (SCORE) algorithm for arterial spin labeling time series",
        _JMRI,
        2017,
        volume="45",
        pages="1786-1797",
        doi="10.1002/jmri.25436",
    ),
    "dolui2024": Reference(
        "Dolui, S. and others",
        "Automated quality evaluation index for arterial spin labeling derived cerebral blood flow maps",
        _JMRI,
        2024,
        volume="60",
        pages="2497-2508",
        doi="10.1002/jmri.29308",
    ),
    "fonov2011": Reference(
        "Fonov, V. and others",
        "Unbiased average age-appropriate atlases for pediatric studies",
        _NEUROIMAGE,
        2011,
        volume="54",
        pages="313-327",
        doi="10.1016/j.neuroimage.2010.07.033",
    ),
    "guenther2001": Reference(
        "Günther, M. and others",
        "Arterial spin labeling in combination with a Look-Locker sampling strategy: "
        "inflow turbo-sampling EPI-FAIR (ITS-FAIR)",
        MRM,
        2001,
        volume="46",
        pages="974-984",
        doi="10.1002/mrm.1284",
    ),
    "hales2016": Reference(
        "Hales, P. W. and others",
        "A general model to calculate the spin-lattice (T1) relaxation time of blood, accounting for haematocrit, "
        "oxygen saturation and magnetic field strength",
        "Journal of Cerebral Blood Flow and Metabolism",
        2016,
        volume="36",
        pages="370-374",
    ),
    "herraez2002": Reference(
        "Herráez, M. A. and others",
        "Fast two-dimensional phase-unwrapping algorithm based on sorting by reliability "
        "following a noncontinuous path",
        "Applied Optics",
        2002,
        volume="41",
        pages="7437-7444",
        doi="10.1364/AO.41.007437",
    ),
    "jezzard1995": Reference(
        "Jezzard, P. and Balaban, R. S.",
        "Correction for geometric distortion in echo planar images from B0 field variations",
        MRM,
        1995,
        volume="34",
        pages="65-73",
        doi="10.1002/mrm.1910340111",
    ),
    "kida2004": Reference(
        "Kida, I. and others",
        "Dynamic imaging of perfusion and oxygenation by functional magnetic resonance imaging",
        "Journal of Cerebral Blood Flow and Metabolism",
        2004,
        volume="24",
        pages="1369-1381",
    ),
    "kim1995": Reference(
        "Kim, S.-G.",
        "Quantification of relative cerebral blood flow change by flow-sensitive alternating inversion recovery "
        "(FAIR) technique: application to functional mapping",
        MRM,
        1995,
        volume="34",
        pages="293-301",
    ),
    "mumford2006": Reference(
        "Mumford, J. A. and others",
        "Estimation efficiency and statistical power in arterial spin labeling fMRI",
        _NEUROIMAGE,
        2006,
        volume="33",
        pages="103-114",
        doi="10.1016/j.neuroimage.2006.05.040",
    ),
    "silva2003": Reference(
        "Silva, A. C. and Kim, S.-G.",
        "Perfusion-based functional magnetic resonance imaging",
        "Concepts in Magnetic Resonance Part A",
        2003,
        volume="16A",
        pages="16-27",
        doi="10.1002/cmr.a.10050",
    ),
    "smith2009": Reference(
        "Smith, S. M. and Nichols, T. E.",
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold dependence and "
        "localisation in cluster inference",
        _NEUROIMAGE,
        2009,
        volume="44",
        pages="83-98",
        doi="10.1016/j.neuroimage.2008.03.061",
    ),
    "suzuki2019": Reference(
        "Suzuki, Y. and others",
        "A framework for motion correction of background suppressed arterial spin labeling perfusion images "
        "acquired with simultaneous multi-slice EPI",
        MRM,
        2019,
        doi="10.1002/mrm.27499",
    ),
    "teeuwisse2014": Reference(
        "Teeuwisse, W. M. and others",
        "Time-encoded pseudocontinuous arterial spin labeling: "
        "basic properties and timing strategies for human applications",
        MRM,
        2014,
        volume="72",
        pages="1712-1722",
        doi="10.1002/mrm.25083",
    ),
    "winkler2014": Reference(
        "Winkler, A. M. and others",
        "Permutation inference for the general linear model",
        _NEUROIMAGE,
        2014,
        volume="92",
        pages="381-397",
        doi="10.1016/j.neuroimage.2014.01.060",
    ),
    "wong1997": Reference(
        "Wong, E. C. and others",
        "Implementation of quantitative perfusion imaging techniques for functional brain mapping "
        "using pulsed arterial spin labeling",
        "NMR in Biomedicine",
        1997,
        volume="10",
        pages="237-249",
    ),
    "ye1997": Reference(
        "Ye, F. Q. and others",
        "Correction for vascular artifacts in cerebral blood flow values measured "
        "by using arterial spin tagging techniques",
        MRM,
        1997,
        volume="37",
        pages="226-235",
    ),
}
# No step cites these, but the logs of release 0.1.0 do, and a page may be made from such a log.
RETIRED = {
    "avants2011": Reference(
        "Avants, B. B. and others",
        "An open source multivariate framework for n-tissue segmentation with evaluation on public data",
        "Neuroinformatics",
        2011,
        volume="9",
        pages="381-400",
        doi="10.1007/s12021-011-9109-y",
    ),
    "tustison2010": Reference(
        "Tustison, N. J. and others",
        "N4ITK: improved N3 bias correction",
        "IEEE Transactions on Medical Imaging",
        2010,
        volume="29",
        pages="1310-1320",
        doi="10.1109/TMI.2010.2046908",
    ),
}
