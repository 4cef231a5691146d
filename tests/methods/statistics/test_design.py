"""Formulas, designs and the names of contrasts."""

import numpy as np
import pytest

from aslflow import InputError
from aslflow.methods.expressions import distinct_labels, split_contrast
from aslflow.methods.statistics.design import group_design
from aslflow.methods.statistics.hypothesis import hypothesis_of

TABLE = {
    "site": [1.0, 2.0, 3.0] * 4,
    "sex": ["f", "m"] * 6,
    "age": list(np.arange(12.0) ** 2),
    "months": list(12 * np.arange(12.0) ** 2),
    "apoe": ["e3", "e4+", "e4-"] * 4,
}
VISITS = {"session": ["a", "b"] * 8, "years": [0.0, 1.0] * 8, "group": ["x"] * 8 + ["y"] * 8}
PEOPLE = np.repeat(np.arange(8), 2)


def design(formula):
    return group_design(formula, TABLE, range(12))


@pytest.mark.parametrize(
    "formula, names",
    [
        ("cbf ~ C(site) + sex*age", "site[2] site[3] sex[m] age sex[m]:age"),
        ("age + age**2", "age age**2"),
        ("1 + I(age ^ 2) + (1 | subject)", "age**2"),
        ("sex*(age + site) + age:sex", "sex[m] age site sex[m]:age sex[m]:site"),
        ("sex + sex:age", "sex[m] sex[f]:age sex[m]:age"),
    ],
)
def test_formulas(formula, names):
    assert design(formula).names == ["intercept", *names.split()]


@pytest.mark.parametrize(
    "formula",
    [
        "age +",
        "(age",
        "age)",
        "age**9",
        "sex**2",
        "log(age)",
        "I(age*site)",
        "a:b:c:d:e",
        "(" * 99,
        "age sex(",
        "age:+sex",
    ],
)
def test_what_is_no_formula_is_refused(formula):
    with pytest.raises(InputError):
        design(formula)


def test_contrasts():
    found = design("C(site) + sex*age + age**2")
    assert found.weights("(site[2] + site[3])/2 - site[1]").tolist() == [0, 0.5, 0.5, 0, 0, 0, 0]
    assert found.weights("f - m").tolist() == [0, 0, 0, -1, 0, 0, 0]
    assert found.weights("age:sex - age**2").tolist() == [0, 0, 0, 0, 0, 1, -1]
    assert found.level_weights(found.weights("site[3] - site[1]")) == ("site", {"1": -1, "3": 1})
    assert found.level_weights(found.weights("age")) is None
    for text in ("age*age", "age + 1", "f", "print(age)", "age/0", "age**3"):
        with pytest.raises(InputError):
            found.weights(text)


def test_levels_that_differ_only_in_signs_stay_apart():
    assert design("apoe").weights("e4+ - e4-").tolist() == [0, 1, -1]
    assert distinct_labels(["e4+", "e4-", "<65", ">65", "甲", "乙", "Aa", "aa", "tap"], ["Tap"]) == [
        *("e4Plus", "e4Minus", "Under65", "Over65", "No2", "No3", "Aa", "aaNo2", "tapNo2")
    ]
    assert split_contrast("age[>=65]") == ("age65", "age[>=65]")
    assert split_contrast("old=age[>=65]") == ("old", "age[>=65]")


@pytest.mark.parametrize(
    "formula, table, subjects, contrast, words",
    [
        ("sex + age + months", TABLE, range(12), "sex", "terms age and months coincide"),
        ("apoe + C(site)", TABLE, range(12), "e4+", r"apoe\[e4\+\], apoe\[e4-\], site\[2\] and site\[3\] coincide"),
        ("session + years", VISITS, PEOPLE, "years", r"session\[b\] and years coincide within people"),
        ("group*session", VISITS, PEOPLE, "group + session", "varies within people to one that does not"),
        ("group + session", VISITS | {"session": ["a", "b"] * 4 + ["b", "c"] * 4}, PEOPLE, "group", "different visits"),
        ("a*b", {"a": list("xxxxyyyy"), "b": list("ppqqpppp")}, range(8), "a", r"no data for a\[y\]:b\[q\]"),
        ("session", {"session": list("abaaa")}, [0, 0, 1, 2, 3], "session", "too few subjects"),
        ("sex", {"sex": ["f"] * 5}, range(5), "sex", "one value"),
    ],
)
def test_a_design_that_cannot_be_estimated_says_why(formula, table, subjects, contrast, words):
    with pytest.raises(InputError, match=words):
        found = group_design(formula, table, subjects)
        hypothesis_of(found, found.weights(contrast))
