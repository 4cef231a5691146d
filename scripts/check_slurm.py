"""Run a cohort on Slurm: its maps equal the local ones, and a cancelled job fails its own subject only."""

import subprocess
import tempfile
import time
from pathlib import Path

from aslflow.simulate.dataset import Dataset
from aslflow.simulate.experiments import WHOLE
from aslflow.simulate.head import human
from aslflow.simulate.scanner import Protocol


def start(root, output, *options):
    return subprocess.Popen(
        ["aslflow", root / "bids", root / output, "participant", *options], stdout=subprocess.PIPE, text=True
    )


def maps(folder):
    return {file.name: file.read_bytes() for file in folder.glob("sub-*/perf/*.nii.gz")}


def jobs():
    listed = subprocess.run(
        ["squeue", "--noheader", "--format", "%i %j %m"], capture_output=True, text=True, check=True
    )
    return [line.split() for line in listed.stdout.splitlines()]


def wait_for(condition, seconds=180):
    for _ in range(10 * seconds):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


with tempfile.TemporaryDirectory() as folder:
    root = Path(folder)
    dataset = Dataset(root / "bids")
    for number in range(1, 5):
        dataset.asl(f"sub-{number}", human(), WHOLE, Protocol())
    assert start(root, "local").wait() == 0
    local = maps(root / "local")

    assert start(root, "slurm", "--plugin", "SLURM", "--plugin-args", '{"sbatch_args": "--time=10"}').wait() == 0
    assert local and maps(root / "slurm") == local
    print("SLURM: the maps equal the local ones.")

    assert start(root, "graph", "--plugin", "SLURMGraph").wait() == 0
    wait_for(lambda: not jobs())
    assert maps(root / "graph") == local
    print("SLURMGraph: the maps equal the local ones.")

    command = start(root, "cancelled", "--plugin", "SLURM")
    job, _, memory = wait_for(lambda: next((job for job in jobs() if "sub-3" in job[1]), None))
    subprocess.run(["scancel", job], check=True)
    said = command.communicate()[0]
    assert command.returncode == 1 and said.count(": done") == 3 and "sub-3: failed" in said, said
    print(f"A cancelled job, which had asked for {memory}, failed its own subject only.")
