"""The whole command, in new processes."""

import itertools
import os
import shutil
from functools import partial

from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import SLAB
from aslflow.simulate.head import human
from aslflow.simulate.scanner import Protocol
from benchmarks.fitting import phantom_curves, scipy_seconds_per_voxel
from benchmarks.measure import CORES, ROOT, MissingData, in_turns, python, shared

_NUMBERS = itertools.count()
_EXAMPLE = ROOT / "bids_examples" / "pcasl"
_PAGE = """
import pathlib, sys, time
from nipype.utils.filemanip import loadpkl
from aslflow.record import Record
from aslflow.reports.run_figures import draw_figures
from aslflow.reports.subject_page import write_subject_page
work, output = map(pathlib.Path, sys.argv[1:])
record = Record.from_dict(loadpkl(str(next(work.rglob("result_quality.pklz")))).outputs.record)
__import__("os").chdir(work)
start = time.perf_counter()
draw_figures(record)
write_subject_page(output, "01")
(work / "seconds").write_text(str(time.perf_counter() - start))
"""


def aslflow(bids, folder, *options, level="participant", output=None, cores=1):
    return python("-m", "aslflow", bids, output or folder / f"out{next(_NUMBERS)}", level, *options, cores=cores)


def fastest(run, repeats=3):
    return min(run() for _ in range(repeats))


def one_subject(folder):
    root, done = shared("phantoms/pcasl-multi"), folder / "done"
    imports = fastest(lambda: python("-c", "import nipype.pipeline.engine, bids, nilearn.plotting"), 5).seconds
    whole, (deltam, m0, mask) = fastest(lambda: aslflow(root, folder)).seconds, phantom_curves()
    yield "time on pcasl-multi over that of importing nipype, pybids and nilearn", whole / imports, "≤", 3
    yield (
        "speed over that of scipy's fit alone",
        scipy_seconds_per_voxel(deltam, m0, mask) * mask.sum() / whole,
        "≥",
        8,
    )
    aslflow(root, folder, "-w", folder / "work", output=done)
    yield (
        "a second run over those imports",
        fastest(lambda: aslflow(root, folder, output=done)).seconds / imports,
        "≤",
        1.5,
    )
    yield (
        "--help over those imports",
        fastest(lambda: python("-m", "aslflow", "--help")).seconds / imports,
        "≤",
        0.1,
    )
    python("-c", _PAGE, folder / "work", done)
    yield (
        "drawing the page over those imports",
        float((folder / "work/seconds").read_text()) / imports,
        "≤",
        1,
    )
    yield "the page's size (MB)", (done / "sub-01.html").stat().st_size / 1e6, "≤", 3


def anatomy(folder):
    root = shared("real/siemens-pcasl3d")
    with_t1w, without = in_turns([partial(aslflow, root, folder, *options) for options in ((), ("--ignore", "t1w"))])
    yield "time with the T1w over that without", with_t1w.seconds / without.seconds, "≤", 6
    yield "memory (GB)", with_t1w.gigabytes, "≤", 3


def spare_core(folder):
    if len(CORES) < 2:
        raise MissingData("it needs two cores")
    root, outputs = shared("real/siemens-pcasl3d"), [folder / "1", folder / "2"]

    def seconds(output):
        shutil.rmtree(output, ignore_errors=True)
        return aslflow(root, folder, "--nprocs", output.name, output=output, cores=2).seconds

    alone, helped = in_turns([partial(seconds, output) for output in outputs])
    yield "speed of one subject with --nprocs 2 over 1", alone / helped, "≥", 1.3
    one, two = ({file.name: file.read_bytes() for file in output.rglob("*.nii.gz")} for output in outputs)
    yield "images that differ between them", sum(one.get(name) != two.get(name) for name in one | two), "≤", 0


def volumes(folder):
    seconds = []
    for pairs in (50, 500):
        dataset = Dataset(folder / f"bids{pairs}")
        dataset.asl("sub-01", human(), SLAB, Protocol(timings=[(1.8, 1.8)] * pairs))
        seconds.append(aslflow(dataset.root, folder).seconds)
    yield "time for 1,000 volumes over that for 100", seconds[1] / seconds[0], "≤", 11


def linked_copies(source, root, count):
    """A dataset of `count` subjects, whose files are links to those of the source's one."""
    for label in (f"sub-{number:04d}" for number in range(count)):
        (root / label / "perf").mkdir(parents=True)
        for file in (source / "sub-01/perf").iterdir():
            os.symlink(file, root / label / "perf" / file.name.replace("sub-01", label))
    (root / "participants.tsv").write_text(
        "participant_id\tgroup\n" + "".join(f"sub-{n:04d}\t{'ab'[n % 2]}\n" for n in range(count))
    )
    return root


def cohort(folder):
    if len(CORES) < 2:
        raise MissingData("it needs two cores")
    few, many = (linked_copies(shared("phantoms/pcasl-multi"), folder / f"bids{count}", count) for count in (2, 20))
    two, twenty, parallel = aslflow(few, folder), aslflow(many, folder), aslflow(many, folder, cores=2)
    yield "speed on two cores over that on one, 20 subjects", twenty.seconds / parallel.seconds, "≥", 1.7
    yield "time for 20 subjects over that for 2", twenty.seconds / two.seconds, "≤", 11
    yield "memory for 20 subjects over that for 2", twenty.gigabytes / two.gigabytes, "≤", 1.3
    yield (
        "--check-only, for each of 20 subjects (s)",
        aslflow(many, folder, "--check-only").seconds / 20,
        "≤",
        1,
    )


def large_dataset(folder):
    roots = [linked_copies(_EXAMPLE, folder / f"bids{count}", count) for count in (1, 5000)]
    alone, among = (fastest(lambda r=root: aslflow(r, folder, "--participant-label", "0000")).seconds for root in roots)
    yield "time for one of 5,000 subjects over that for it alone", among / alone, "≤", 1.5
