"""Likelihood-ratio tests and the repeated-measures table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import wemix
from wemix import InputError, WemixWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def data(plain):
    return plain.data(3, 2, top=12, children=(2, 3), sd=0.35)


@pytest.mark.parametrize(
    ("small", "large", "dfs"),
    [
        ("x + (1 | g2)", "x + f + (1 | g2)", [3]),
        ("x + (1 | g2)", "x + (x | g2)", [1, 2]),
        ("x + (1 | g2)", "x + (x || g2)", [0, 1]),
        ("x + (x || g2)", "x + (x | g2)", [1]),
        ("x + (1 | g2)", "x + (1 | g3/g2)", [0, 1]),
        ("x + (1 | g3)", "x + (1 | g3) + (x | g2)", [3]),
        ("x + (1 | g3/f)", "x + (0 + f | g3)", [8]),
        ("x + (1 | g3:f)", "x + ar1(0 + f | g3)", [1]),
        ("x + ar1(0 + f | g3)", "x + homtoep(0 + f | g3)", [2]),
    ],
)
def test_reference_distributions(data, small, large, dfs):
    fits = wemix.mix(f"y ~ {large}", data[::-1]), wemix.mix(f"y ~ {small}", data)
    row = wemix.anova(*fits).iloc[1]
    statistic = 2 * (fits[0].loglik - fits[1].loglik)
    assert statistic > 0 and (row.statistic, row.df) == (statistic, dfs[-1])
    assert_allclose(row.p_value, np.mean([stats.chi2.sf(statistic, df) if df else 0 for df in dfs]))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("x + (1 | g2)", "t + f + (1 | g2)"),
        ("(1 | g2)", "(x | g3)"),
        ("ar1(0 + f | g3)", "cs(0 + f | g3)"),
    ],
)
def test_models_that_are_not_nested_get_no_p_value(data, small, large):
    with pytest.warns(WemixWarning, match="not nested"):
        table = wemix.anova(wemix.mix(f"y ~ {small}", data), wemix.mix(f"y ~ {large}", data))
    assert table.p_value.isna().all() and table.aic.notna().all()


def test_the_bootstrap_approaches_the_exact_test():
    """For a treatment within balanced blocks, the likelihood ratio is a function of F."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(5), 3), "f": np.tile(list("abc"), 5)})
    data["y"] = 10 * rng.normal(size=5)[data.g] + rng.normal(size=15) + (data.f == "a")
    fits = wemix.mix("y ~ 1 + (1 | g)", data), wemix.mix("y ~ f + (1 | g)", data)
    exact = wemix.rm_anova(data, "y", "g", "f").p_value
    found = wemix.anova(*fits, bootstrap=600, seed=1).p_value.iloc[1]
    assert abs(found - exact) < 3 * np.sqrt(exact * (1 - exact) / 600)
    assert wemix.anova(*fits, bootstrap=9, seed=2).equals(wemix.anova(*fits, bootstrap=9, seed=2))


def test_the_bootstrap_of_counts_finds_a_strong_effect(data):
    fits = [wemix.mix(f"count ~ {x} + (1 | g2)", data, family="poisson") for x in ("1", "x")]
    assert wemix.anova(*fits, bootstrap=9, seed=0).p_value.iloc[1] == 0.1


@pytest.mark.parametrize(
    ("first", "second", "rows", "message"),
    [
        ({"weights": {"g2": "w2"}}, {"weights": {"g2": "w2"}}, slice(None), "weighted fits.*wald"),
        ({"method": "pairwise"}, {}, slice(None), "pairwise.*wald"),
        ({"reml": True}, {"reml": True}, slice(None), "different fixed effects.*reml=False"),
        ({"reml": True}, {}, slice(None), "REML and the other is not"),
        ({}, {}, slice(1, None), "different rows"),
    ],
)
def test_invalid_comparisons_are_refused(data, first, second, rows, message):
    fits = (
        wemix.mix("y ~ 1 + (1 | g2)", data, **first),
        wemix.mix("y ~ x + (1 | g2)", data[rows], **second),
    )
    with pytest.raises(InputError, match=message):
        wemix.anova(*fits)


def test_as_many_rows_but_other_ones_are_refused(data):
    with pytest.raises(InputError, match="different rows"):
        wemix.anova(
            wemix.mix("y ~ 1 + (1 | g2)", data[1:]), wemix.mix("y ~ x + (1 | g2)", data[:-1])
        )


def test_repeated_measures_equal_reml_and_the_paired_t_test():
    data = wemix.datasets.load("groceries")
    found = wemix.rm_anova(data, response="price", subject="item", within="store")
    fit = wemix.mix("price ~ store + (1 | item)", data, reml=True)
    assert_allclose([found.var_subject, found.var_residual], fit.varcomp.estimate, rtol=1e-6)
    assert_allclose(found.f, fit.wald("store").statistic / 3, rtol=1e-6)
    wide = data.pivot(index="item", columns="store", values="price")
    two = wemix.rm_anova(data[data.store < "C"], "price", "item", "store")
    assert_allclose([two.p_value, two.p_gg, two.p_hf], stats.ttest_rel(wide.A, wide.B).pvalue)


@pytest.mark.parametrize("row", [0, 17, 39])
def test_a_missing_or_repeated_cell_is_named(row):
    data = wemix.datasets.load("groceries")
    cell = f"item {data['item'][row]!r} and store {data.store[row]!r} is"
    for table, fault in [
        (data.drop(row), "missing"),
        (data.assign(price=data.price.mask(data.index == row)), "missing"),
        (pd.concat([data, data[row : row + 1]]), "repeated"),
    ]:
        with pytest.raises(InputError, match=f"{cell} {fault}"):
            wemix.rm_anova(table, "price", "item", "store")
