"""Studies in which each person is scanned more than once."""

from dataclasses import replace

from aslflow.bids.derivatives.writing import write_table
from aslflow.simulate.dataset import Dataset
from aslflow.simulate.head import Grid, human, pose
from aslflow.simulate.physics import Blood
from aslflow.simulate.scanner import Protocol

# Where the drug acts: a centre in the template and a radius (mm); and by how much it raises flow there.
RESPONSE = ((-42.0, -30.0, 30.0), 25.0)
RISE = 0.20
# Standard deviations of global flow, as shares of it.
_BETWEEN_PEOPLE = 0.15
_BETWEEN_DAYS = 0.02
_GRID = Grid((48, 56, 36), (4.0, 4.0, 5.0))


def crossover(dataset: Dataset, subjects: int = 10) -> None:
    """Ten people on placebo and on a drug, in either order; the drug raises flow by 20% in a region on the left."""
    random = dataset.generator
    protocol = Protocol(timings=[(1.8, 1.8)] * 2, blood=Blood(stays=True))
    people = []
    for number in range(1, subjects + 1):
        name = f"sub-{number:02d}"
        level = random.normal(1, _BETWEEN_PEOPLE)
        size = random.uniform(0.88, 0.98)
        order = ("placebo", "drug") if number % 2 else ("drug", "placebo")
        for visit, treatment in enumerate(order, 1):
            today = level * random.normal(1, _BETWEEN_DAYS)
            head = human().having("gray", cbf=60 * today).having("white", cbf=22 * today)
            if treatment == "drug":
                head = head.with_region("response", *RESPONSE, cbf=lambda cbf: (1 + RISE) * cbf)
            position = pose(random.uniform(-6, 6, 3), random.uniform(-8, 8, 3))
            dataset.asl(f"{name}_ses-{visit}", replace(head, size=size), _GRID, protocol, noise=0.5, poses=[position])
        sessions = [{"session_id": f"ses-{visit}", "treatment": text} for visit, text in enumerate(order, 1)]
        write_table(dataset.root / name / f"{name}_sessions.tsv", sessions)
        people.append({"participant_id": name, "age": random.integers(20, 40), "site": "AB"[2 * number > subjects]})
    write_table(dataset.root / "participants.tsv", people)
