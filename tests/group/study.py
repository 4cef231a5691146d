"""Derivatives written by hand, in a coarse template, so that a test of the group level takes a second."""

import json

import numpy as np

from tests.support import load, save, table

SIGNIFICANT = -np.log10(0.05)
SPACE = "space-Coarse"
AFFINE = np.array([[10.0, 0, 0, -75], [0, 10, 0, -85], [0, 0, 10, -55], [0, 0, 0, 1]])
X, Y, Z = np.meshgrid(*(np.linspace(-1.1, 1.1, size) for size in (16, 18, 12)), indexing="ij")
BRAIN = X**2 + Y**2 + Z**2 < 1
# Left and right, each behind and in front.
LABELS = BRAIN * (1 + (Y > 0) + 2 * (X > 0))
NAMES = ["left back", "left front", "right back", "right front"]


class Study:
    def __init__(self, root):
        self.root, self.bids, self.out = root, root / "bids", root / "out"
        self.random = np.random.default_rng(0)
        self.bids.mkdir()
        template = root / "templateflow/tpl-Coarse/tpl-Coarse_res-01"
        save(f"{template}_T1w.nii.gz", BRAIN * (1 - 0.5 * X**2), AFFINE)
        save(f"{template}_desc-brain_mask.nii.gz", BRAIN, AFFINE)

    def table(self, name, *rows):
        """A table in the raw dataset; the first row is the header."""
        path = self.bids / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
        return path

    def participants(self, **columns):
        rows = [(f"sub-{number}", *cells) for number, cells in enumerate(zip(*columns.values()), 1)]
        return self.table("participants.tsv", ("participant_id", *columns), *rows)

    def atlas(self):
        self.table("atlas-Quarters_dseg.tsv", ("index", "name"), *enumerate(NAMES, 1))
        return save(self.bids / f"{SPACE}_atlas-Quarters_dseg.nii.gz", LABELS, AFFINE)

    def noise(self, sd=1.0):
        return self.random.normal(0, sd, BRAIN.shape)

    def run(self, name, cbf=None, flags="n/a", seen=BRAIN, regions=False, maps=(), measures=(), **keys):
        """A run's maps, quality row and, if asked for, regional table; `keys` go into the row's JSON."""
        cbf = (50 + self.noise() if cbf is None else cbf) * seen
        stem = self.out.joinpath(*(part for part in name.split("_") if part[:4] in ("sub-", "ses-")), "perf", name)

        def write(ending, text):
            stem.with_name(f"{name}_{ending}").write_text(text, encoding="utf-8")

        for ending, volume in {"cbf": cbf, "desc-brain_mask": 1, **dict(maps)}.items():
            save(f"{stem}_{SPACE}_{ending}.nii.gz", volume * seen, AFFINE)
            write(f"{SPACE}_{ending}.json", json.dumps({"Units": "s" if ending == "att" else "mL/100g/min"}))
        row = {"mean_gm_cbf": cbf[seen].mean(), "mean_brain_cbf": cbf[seen].mean(), "flags": flags, **dict(measures)}
        write("desc-qualitycontrol_cbf.tsv", "\t".join(row) + "\n" + "\t".join(map(str, row.values())) + "\n")
        write("desc-qualitycontrol_cbf.json", json.dumps(keys))
        if regions:
            rows = [f"{index}\t{text}\t{cbf[index == LABELS].mean()}\n" for index, text in enumerate(NAMES, 1)]
            write("atlas-Quarters_cbf.tsv", "index\tname\tmean_cbf\n" + "".join(rows))
        return cbf

    def crossover(self, people=8, **options):
        """Placebo and drug, which raises the left back by a fifth. Returns the maps as (people, 2, …)."""
        maps = []
        for number in range(1, people + 1):
            level = self.random.normal(50, 8)
            own = {"placebo": level + self.noise(), "drug": level * (1 + 0.2 * (LABELS == 1)) + self.noise()}
            maps.append([self.run(f"sub-{number}_ses-{name}", cbf, **options) for name, cbf in own.items()])
        return np.array(maps)

    def included(self, folder="group"):
        return [row["name"] for row in table(self.out / folder / "desc-qualitycontrol_cbf.tsv")]

    def left_out(self):
        return {row["name"]: row["reason"] for row in table(self.out / "group/desc-leftout_participants.tsv")}

    def statmap(self, contrast, kind, folder="group"):
        return load(self.out / folder / f"{SPACE}_contrast-{contrast}_stat-{kind}_statmap.nii.gz")

    def sidecar(self, contrast):
        return json.loads((self.out / f"group/{SPACE}_contrast-{contrast}_stat-z_statmap.json").read_text())

    def contrasts(self):
        return sorted(file.name.split("_")[1][9:] for file in self.out.glob("group/*_stat-z_statmap.nii.gz"))

    def regional(self, contrast, column):
        return [float(row[column]) for row in table(self.out / f"group/atlas-Quarters_contrast-{contrast}_stats.tsv")]
