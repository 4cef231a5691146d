"""The methods paragraph of each of a group's tests."""

from collections.abc import Sequence

from aslflow import __version__
from aslflow.methods.statistics import clusters
from aslflow.methods.statistics.inference import ALPHA, MIN_COVERAGE
from aslflow.planning.group_tests import Finding, PlannedTest
from aslflow.reports.citations import bibtex, cited
from aslflow.settings import Settings

_SCORES = {
    "voxel": "the largest statistic of any voxel",
    "cluster": f"the largest mass of any cluster of |z| > {clusters.CLUSTER_FORMING_Z} [@bullmore1999]",
    "tfce": f"the largest threshold-free cluster enhancement (E = {clusters.TFCE_EXTENT_POWER:g}, "
    f"H = {clusters.TFCE_HEIGHT_POWER:g}, 6 neighbours) [@smith2009]",
}


def by_test(findings: Sequence[Finding]) -> list[list[Finding]]:
    """The findings of one contrast, on one quantity and the same runs, together: in maps, then in regions."""
    tests: dict[object, list[Finding]] = {}
    for finding in findings:
        runs = tuple(run.name for row in finding.test.rows for run in row)
        tests.setdefault((finding.test.quantity, finding.test.label, runs), []).append(finding)
    return list(tests.values())


def title(test: PlannedTest) -> str:
    """A test's heading."""
    return f"{test.label} in {test.quantity.words}" + (f", task {test.quantity.task}" if test.quantity.task else "")


def paragraph(findings: Sequence[Finding], settings: Settings) -> str:
    """How one test was done, in Markdown with pandoc's citations."""
    test = findings[0].test
    places = [finding.place.partition("-") for finding in findings]
    spaces = [name for kind, _, name in places if kind == "space"]
    atlases = [name for kind, _, name in places if kind == "atlas"]
    sentences = [*_model_sentences(test, settings), _permutation_sentence(findings[0], settings)]
    if spaces:
        smoothing = f"smoothed within the brain by {settings.group_fwhm:g} mm FWHM" if settings.group_fwhm else ""
        sentences.append(
            f"Maps in {' and '.join(spaces)} space were {smoothing or 'not smoothed'}, and tested in the voxels "
            f"that at least {MIN_COVERAGE:.0%} of the data covered. The family-wise error of each map was controlled "
            f"at {ALPHA} by {_SCORES[settings.group_inference]}."
        )
    if atlases:
        sentences.append(
            f"Regional means of {' and '.join(atlases)} were tested alike, with the family-wise error of each atlas "
            f"controlled at {ALPHA} by the largest statistic of any region."
        )
    return " ".join(sentences)


def _model_sentences(test: PlannedTest, settings: Settings) -> list[str]:
    scans = sum(map(len, test.rows))
    model = "a one-sample test" if len(test.weights) == 1 else f"the linear model “{_literal(test.design.formula)}”"
    sentences = [
        f"With aslflow {__version__}, {scans} scans of {test.design.subjects.max() + 1} subjects were analysed for "
        f"{test.quantity.words} by {model}."
    ]
    if scans > len(test.rows):
        sentences.append("A subject's scans that the model does not tell apart were averaged first.")
    if settings.global_scaling and test.quantity.scalable:
        sentences.append("Flow was scaled proportionally, so that every scan had the same global mean.")
    if test.hypothesis.stratum.within:
        how = f" within the {test.hypothesis.people} subjects who had repeated scans, with an intercept for each"
    else:
        how = " on each subject's mean" if len(test.rows) > test.hypothesis.people else ""
    return [*sentences, f"The contrast ({_literal(test.meaning)}) was tested{how}, two-sided."]


def _permutation_sentence(finding: Finding, settings: Settings) -> str:
    kind = "sign flips" if finding.test.hypothesis.exchangeable is None else "permutations"
    exact = finding.arrangements <= settings.n_permutations
    count = f"all {finding.arrangements} distinct" if exact else f"{settings.n_permutations} random"
    nuisance = ", with other terms handled by Smith's method" if len(finding.test.weights) > 2 else ""
    return f"Corrected p values came from {count} {kind} of whole subjects{nuisance} [@winkler2014]."


def _literal(text: str) -> str:
    """Users' words as Markdown's code, in which nothing is markup or a citation."""
    return "`" + " ".join(text.replace("`", "'").split()) + "`"


def documents(findings: Sequence[Finding], settings: Settings) -> tuple[str, str]:
    """All tests' paragraphs as Markdown, and their references as BibTeX."""
    text = "\n".join(f"## {title(own[0].test)}\n\n{paragraph(own, settings)}\n" for own in by_test(findings))
    return text, bibtex(cited([text]))
