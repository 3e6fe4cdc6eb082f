"""Reading and scaling weights, and the warnings about their misuse."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wemix
from wemix import InputError, WemixWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:Dropped")

TWO, THREE = "y ~ x + (1 | g2)", "y ~ x + (1 | g2) + (1 | g3)"


def same(first, second):
    assert_allclose(first.loglik, second.loglik, rtol=1e-11)
    pd.testing.assert_frame_equal(first.tidy(on="all"), second.tidy(on="all"), rtol=1e-6)


def conditional(formula, data, **options):
    weights = ["w1", "w2", "w3"][: formula.count("|") + 1]
    return wemix.mix(formula, data, weights=weights, conditional=True, **options)


@pytest.fixture
def data(plain):
    return plain.data(1, 2, top=20, children=(2, 4))


def test_total_and_named_weights_equal_conditional_ones(data):
    totals = data.assign(t2=data.w2 * data.w3, t1=data.w1 * data.w2 * data.w3)
    same(wemix.mix(THREE, totals, weights=["t1", "t2", "w3"]), conditional(THREE, data))
    same(
        wemix.mix(THREE, totals, weights={"g3": "w3", "unit": "t1", "g2": "t2"}),
        conditional(THREE, data),
    )


def test_a_level_left_out_has_conditional_weight_one(data):
    same(wemix.mix(THREE, data, weights={"g3": "w3"}), conditional(THREE, data.assign(w1=1, w2=1)))
    totals = data.assign(t1=data.w1 * data.w3)
    same(
        wemix.mix(THREE, totals, weights=["t1", None, "w3"]), conditional(THREE, data.assign(w2=1))
    )


@pytest.mark.parametrize("key", ["g2:g3", "g3:g2", "g2"])
def test_names_of_a_nested_level(data, key):
    data["g2"] = data.groupby("g3").g2.rank(method="dense")
    fit = wemix.mix("y ~ x + (1 | g3/g2)", data, weights={key: "w2"})
    same(fit, wemix.mix("y ~ x + (1 | g3/g2)", data, weights=[None, "w2", None]))
    assert fit.varcomp.group.tolist() == ["g2:g3", "g3", "Residual"]


@pytest.mark.parametrize("scale", ["size", "effective", "drawn_size"])
def test_scalings_at_every_level_below_the_top(data, scale):
    data.loc[(data.index % 7 == 0) | (data.g2 == 5), "x"] = np.nan
    kept = data.dropna()

    def scaled(children, drawn, weight, parent):
        c, by = children[weight], children[parent]
        if scale == "effective":
            return c * c.groupby(by).transform("sum") / (c**2).groupby(by).transform("sum")
        counts = (drawn if scale == "drawn_size" else children)[parent].value_counts()
        return c * by.map(counts) / c.groupby(by).transform("sum")

    groups = [table.groupby("g2").first() for table in (kept, data)]
    by_hand = kept.assign(
        w1=scaled(kept, data, "w1", "g2"), w2=kept.g2.map(scaled(*groups, "w2", "g3"))
    )
    same(conditional(THREE, data, scale=scale), conditional(THREE, by_hand))


def test_graubard_korn_scaling(data):
    by_hand = data.assign(w1=1, w2=data.w2 * data.groupby("g2").w1.transform("mean"))
    same(conditional(TWO, data, scale="gk"), conditional(TWO, by_hand))
    with pytest.raises(InputError, match="two levels"):
        conditional(THREE, data, scale="gk")


@pytest.mark.parametrize(
    "options", [{}, {"scale": "size"}, {"scale": "drawn_size"}, {"method": "pairwise"}]
)
def test_a_zero_weight_is_a_dropped_row_or_group(data, options):
    data.loc[data.index % 11 == 0, ["w1", "x"]] = 0, np.inf
    data.loc[data.g2 == 3, "w2"] = data.loc[data.g3 == 7, "w3"] = 0
    fit = conditional(THREE, data, **options)
    same(fit, conditional(THREE, data[data.w1 * data.w2 * data.w3 > 0], **options))
    assert f"{len(data) - fit.n_obs} with a zero weight" in fit.summary()


def test_school_weights_alone_with_a_covariate_and_its_school_mean(plain):
    data = plain.data(2, top=30, integer=True).assign(w1=1.0)
    data["mean_x"] = data.groupby("g2").x.transform("mean")
    fit = wemix.mix("y ~ x + mean_x + (1 | g2)", data, weights={"g2": "w2"})
    assert_allclose(
        fit.coef, wemix.mix("y ~ x + mean_x + (1 | g2)", plain.duplicated(data, 1)).coef
    )


def test_the_summary_says_how_each_level_was_weighted(data):
    lines = conditional(TWO, data, scale="size").summary().splitlines()
    unit, group = (
        next(line.split() for line in lines if line.startswith(n)) for n in ("unit ", "g2 ")
    )
    assert unit[3:7] == ["w1", "conditional", "size", f"{data.w1 @ data.w2:.6g}"]
    assert group[3:7] == ["w2", "conditional", "none", f"{data.groupby('g2').w2.first().sum():.6g}"]
    assert (unit[1], group[1]) == (str(len(data)), str(data.g2.nunique()))


@pytest.mark.parametrize(
    ("change", "weights", "message"),
    [
        ({}, ["w1", "w2"], "below 1.*conditional=True"),
        ({"total": lambda d: d.w2 * (2 + d.g2 % 3)}, ["w2", "total"], "wrong order"),
        ({}, {"unit": "w2"}, r"constant in every cluster.*weights=\{'g2': 'w2'\}"),
        ({"w2": lambda d: d.w2 * np.where(d.g2 < 2, 500, 1)}, {"g2": "w2"}, "few clusters carry"),
    ],
)
def test_misuse_gets_a_warning(data, change, weights, message):
    with pytest.warns(WemixWarning, match=message):
        fit = wemix.mix(TWO, data.assign(**change), weights=weights)
    assert fit.warnings[0].split()[0] in fit.summary()


@pytest.mark.parametrize(
    ("change", "weights", "message"),
    [
        ({}, ["w1"], "Wrong number of weights: got 1, but the model has 2 levels"),
        ({}, "w1", "Wrong number of weights"),
        ({}, ["w1", "w2", "w3"], "Wrong number of weights"),
        ({}, ["w2", "w1"], "'w1' varies within g2.*wrong order"),
        ({}, ["w1", "W2"], "Unknown column 'W2'. Did you mean 'w2'"),
        ({}, {"g3": "w3"}, "Unknown level 'g3'"),
        ({}, np.ones(3), "must name columns"),
        ({"w2": lambda d: d.w2.mask(d.index == 4, 0)}, ["w1", "w2"], "'w2' varies within g2"),
        ({"w1": lambda d: d.w1.mask(d.index == 4, -1)}, ["w1", "w2"], r"negative \(-1\) in row 4"),
        ({"w2": np.inf}, ["w1", "w2"], "'w2' is infinite"),
        ({"w1": "heavy"}, ["w1", "w2"], "must be numeric, but row 0 holds 'heavy'"),
        ({"w1": 0}, ["w1", "w2"], "No rows are left.*zero weight"),
    ],
)
def test_bad_weights_are_refused(data, change, weights, message):
    with pytest.raises(InputError, match=message):
        wemix.mix(TWO, data.assign(**change), weights=weights, conditional=True)


@pytest.mark.parametrize(
    ("heavy", "n", "share", "warns"),
    [
        (2, 10, 0.95, True),
        (3, 20, 0.85, True),
        (8, 200, 0.9, True),
        (3, 200, 0.55, True),
        (3, 40, 0.4, False),
        (2, 4, 0.6, False),
    ],
)
def test_which_shares_count_as_most_of_the_weight(heavy, n, share, warns):
    rng, g = np.random.default_rng(0), np.arange(n).repeat(3)
    weight = np.where(g < heavy, share / heavy, (1 - share) / (n - heavy))
    data = {"y": rng.normal(size=3 * n), "g": g, "w": weight}
    # Any other warning is an error in this module.
    with pytest.warns(WemixWarning, match=f"{heavy} of the {n} in") if warns else nullcontext():
        wemix.mix("y ~ 1 + (1 | g)", data, weights={"g": "w"})
