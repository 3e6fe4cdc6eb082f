"""What the adapters do to data on its way to R."""

import numpy as np
import pandas as pd
import pytest

from validation.cases import CASES
from validation.peers import ADAPTERS, lme4, r, we_mix

WEIGHTS = {"unit": "w1", "class": "w2", "school": "w3"}
ROWS = pd.DataFrame(
    {"class": list("aabc"), "school": list("ssst"), "w1": [1, 3, 1, 2], "w2": [2, 2, 1, 1]}
).assign(w3=[3, 3, 3, 1])


def test_duplication_makes_each_copy_a_new_group_inside_its_parent():
    copies = lme4.duplicate(ROWS, WEIGHTS)
    classes = copies.groupby(["school", "class"]).size()
    assert copies["class"].nunique() == len(classes)
    assert sorted(classes.groupby("school").agg(sorted)) == [[1, 4, 4]] * 3 + [[2]]


def test_scaling_counts_each_child_once():
    scaled = we_mix.scaled(ROWS, WEIGHTS, "size")
    np.testing.assert_allclose(scaled["w1"], [0.5, 1.5, 1, 1])
    np.testing.assert_allclose(scaled["w2"], [4 / 3, 4 / 3, 2 / 3, 1])
    assert scaled["w3"].equals(ROWS["w3"])


@pytest.mark.parametrize(
    ("peer", "options", "message"),
    [
        ("lme4", {}, "whole weights"),
        ("lme4", {"conditional": False}, "conditional"),
        ("lme4", {"scale": "size"}, "scale"),
        ("WeMix", {"scale": "drawn_size"}, "drawn_size"),
        ("WeMix", {"reml": True}, "reml"),
        ("svylme", {"method": "pairwise", "pairs": "hajek"}, "srs pairs only"),
        ("svylme", {"method": "pairwise", "pairs": "srs"}, "one-unit groups"),
    ],
)
def test_an_adapter_refuses_what_its_peer_would_ignore(peer, options, message):
    case = CASES["two_level_slope"]
    with pytest.raises((TypeError, ValueError), match=message):
        ADAPTERS[peer](case.formula, case.rows(), **{**case.options, **options})


@pytest.mark.r
def test_names_and_labels_reach_r_as_text():
    awkward = ['"); stop("run', "`x` \\ é", "NA", "a", "B"]
    table = pd.DataFrame({awkward[0]: [*awkward, None], "a number": [0.1, 1e300, -3, 0, 1, None]})
    back = r.call("function(data) c(data, list(levels = levels(data[[1]])))", table)
    assert list(back) == [*table, "levels"]
    assert back[awkward[0]].tolist() == [*awkward, None]
    assert back["levels"].tolist() == sorted(awkward)
    np.testing.assert_array_equal(back["a number"], table["a number"])


@pytest.mark.r
def test_a_formula_arrives_as_an_object_and_is_not_evaluated():
    formula = r.Formula("`my score` ~ stop('run') + (1 | g)")
    back = r.call("function(f) list(class = class(f), names = all.vars(f))", formula)
    assert (*back["class"], *back["names"]) == ("formula", "my score", "g")


@pytest.mark.r
def test_an_absent_package_is_named():
    assert r.absence("lme4") is None
    assert r.absence("lme4", "not.a.package") == "not.a.package absent"
