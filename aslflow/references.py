"""The literature that several steps cite. A model keeps the references that are its own."""

from typing import NamedTuple


class Reference(NamedTuple):
    """An article; `authors` is in BibTeX's form."""

    authors: str
    title: str
    journal: str
    year: int

    @property
    def short(self) -> str:
        """As it is cited in a sentence."""
        names = [name.split(",")[0] for name in self.authors.split(" and ")]
        return (
            f"{names[0]} et al. {self.year}"
            if len(names) > 2 or "others" in names
            else f"{' and '.join(names)} {self.year}"
        )


MRM = "Magnetic Resonance in Medicine"
_NEUROIMAGE = "NeuroImage"
_JMRI = "Journal of Magnetic Resonance Imaging"
REFERENCES = {
    "aguirre2002": Reference(
        "Aguirre, G. K. and others",
        "Experimental design and the relative sensitivity of BOLD and perfusion fMRI",
        _NEUROIMAGE,
        2002,
    ),
    "alsop2015": Reference(
        "Alsop, D. C. and others",
        "Recommended implementation of arterial spin-labeled perfusion MRI for clinical applications",
        MRM,
        2015,
    ),
    "andersson2003": Reference(
        "Andersson, J. L. R. and Skare, S. and Ashburner, J.",
        "How to correct susceptibility distortions in spin-echo echo-planar images: "
        "application to diffusion tensor imaging",
        _NEUROIMAGE,
        2003,
    ),
    "herraez2002": Reference(
        "Herráez, M. A. and others",
        "Fast two-dimensional phase-unwrapping algorithm based on sorting by reliability "
        "following a noncontinuous path",
        "Applied Optics",
        2002,
    ),
    "jezzard1995": Reference(
        "Jezzard, P. and Balaban, R. S.",
        "Correction for geometric distortion in echo planar images from B0 field variations",
        MRM,
        1995,
    ),
    "suzuki2019": Reference(
        "Suzuki, Y. and others",
        "A framework for motion correction of background suppressed arterial spin labeling perfusion images "
        "acquired with simultaneous multi-slice EPI",
        MRM,
        2019,
    ),
    "asllani2008": Reference(
        "Asllani, I. and others",
        "Regression algorithm correcting for partial volume effects in arterial spin labeling MRI",
        MRM,
        2008,
    ),
    "avants2008": Reference(
        "Avants, B. B. and others",
        "Symmetric diffeomorphic image registration with cross-correlation",
        "Medical Image Analysis",
        2008,
    ),
    "avants2011": Reference(
        "Avants, B. B. and others",
        "An open source multivariate framework for n-tissue segmentation with evaluation on public data",
        "Neuroinformatics",
        2011,
    ),
    "buxton1998": Reference(
        "Buxton, R. B. and others",
        "A general kinetic model for quantitative perfusion imaging with arterial spin labeling",
        MRM,
        1998,
    ),
    "dolui2017": Reference(
        "Dolui, S. and others",
        "Structural Correlation-based Outlier Rejection (SCORE) algorithm for arterial spin labeling time series",
        _JMRI,
        2017,
    ),
    "dolui2024": Reference(
        "Dolui, S. and others",
        "Automated quality evaluation index for arterial spin labeling derived cerebral blood flow maps",
        _JMRI,
        2024,
    ),
    "fonov2011": Reference(
        "Fonov, V. and others",
        "Unbiased average age-appropriate atlases for pediatric studies",
        _NEUROIMAGE,
        2011,
    ),
    "hales2016": Reference(
        "Hales, P. W. and others",
        "A general model to calculate the spin-lattice (T1) relaxation time of blood, accounting for haematocrit, "
        "oxygen saturation and magnetic field strength",
        "Journal of Cerebral Blood Flow and Metabolism",
        2016,
    ),
    "kida2004": Reference(
        "Kida, I. and others",
        "Dynamic imaging of perfusion and oxygenation by functional magnetic resonance imaging",
        "Journal of Cerebral Blood Flow and Metabolism",
        2004,
    ),
    "kim1995": Reference(
        "Kim, S.-G.",
        "Quantification of relative cerebral blood flow change by flow-sensitive alternating inversion recovery "
        "(FAIR) technique: application to functional mapping",
        MRM,
        1995,
    ),
    "mumford2006": Reference(
        "Mumford, J. A. and others",
        "Estimation efficiency and statistical power in arterial spin labeling fMRI",
        _NEUROIMAGE,
        2006,
    ),
    "silva2003": Reference(
        "Silva, A. C. and Kim, S.-G.",
        "Perfusion-based functional magnetic resonance imaging",
        "Concepts in Magnetic Resonance Part A",
        2003,
    ),
    "tustison2010": Reference(
        "Tustison, N. J. and others",
        "N4ITK: improved N3 bias correction",
        "IEEE Transactions on Medical Imaging",
        2010,
    ),
    "wong1997": Reference(
        "Wong, E. C. and others",
        "Implementation of quantitative perfusion imaging techniques for functional brain mapping "
        "using pulsed arterial spin labeling",
        "NMR in Biomedicine",
        1997,
    ),
    "ye1997": Reference(
        "Ye, F. Q. and others",
        "Correction for vascular artifacts in cerebral blood flow values measured "
        "by using arterial spin tagging techniques",
        MRM,
        1997,
    ),
}
