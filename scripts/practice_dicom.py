"""Write the DICOM files for docs/tutorial.md: `python scripts/practice_dicom.py FOLDER`. It needs pydicom.

Twelve simulated people each get an ASL series and an M0 scan. As on many scanners, the files say nothing of the
labelling. The even-numbered people have a deficit on the left, and the scan of number 05 is spoiled by noise.
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import cohort

# The name of each series, with its BIDS suffix and its repetition time (ms).
SERIES = {"pcasl": ("asl", 4500), "m0": ("m0scan", 6000)}
# DICOM stores whole numbers, and the label's signal is small.
GAIN = 20
# DICOM's x and y point the other way from NIfTI's.
TO_DICOM = np.diag([-1.0, -1.0, 1.0, 1.0])


def header(person, number, name, repetition_time, affine):
    """What all the slices of a series share."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    file.update(
        {
            "SOPClassUID": MRImageStorage,
            "Modality": "MR",
            "ImageType": ["ORIGINAL", "PRIMARY", "M"],
            "PatientID": person,
            "PatientPosition": "HFS",
            "StudyDate": "20200101",
            "StudyTime": "120000",
            "StudyInstanceUID": generate_uid(entropy_srcs=[person]),
            "SeriesInstanceUID": generate_uid(entropy_srcs=[person, name]),
            "SeriesNumber": number,
            "ProtocolName": name,
            "MagneticFieldStrength": 3,
            "MRAcquisitionType": "3D",
            "RepetitionTime": repetition_time,
            "EchoTime": 12,
            "PixelSpacing": [float(sizes[1]), float(sizes[0])],
            "SliceThickness": float(sizes[2]),
            "ImageOrientationPatient": (affine[:3, :2] / sizes[:2]).T.ravel().round(6).tolist(),
        }
    )
    return file


def write_series(folder, file, data, affine):
    """A file for each slice of each volume."""
    folder.mkdir(parents=True)
    stored = np.clip(GAIN * data, 0, 2**15 - 1).round().astype(np.uint16)
    for number, (volume, index) in enumerate(np.ndindex(data.shape[3], data.shape[2]), 1):
        file.InstanceNumber = number
        file.AcquisitionNumber = volume + 1
        file.ImagePositionPatient = (affine @ [0, 0, index, 1])[:3].round(4).tolist()
        file.set_pixel_data(np.ascontiguousarray(stored[:, :, index, volume].T), "MONOCHROME2", 16)
        file.save_as(folder / f"{number:04d}.dcm", enforce_file_format=True)


def main(target):
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch)
        cohort(Dataset(study), with_t1w=False)
        for subject in sorted(study.glob("sub-*")):
            person = subject.name.removeprefix("sub-")
            for number, (name, (suffix, repetition_time)) in enumerate(SERIES.items(), 1):
                image = nib.load(subject / "perf" / f"{subject.name}_{suffix}.nii.gz")
                data, affine = image.get_fdata().reshape(*image.shape[:3], -1), TO_DICOM @ image.affine
                if (person, name) == ("05", "pcasl"):
                    data = np.abs(data + np.random.default_rng(0).normal(0, 8, data.shape))
                write_series(
                    target / person / name, header(person, number, name, repetition_time, affine), data, affine
                )
        (target / "participants.tsv").write_bytes((study / "participants.tsv").read_bytes())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
