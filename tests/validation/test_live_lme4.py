"""Unweighted linear fits, and what follows from them, against live lme4."""

import numpy as np
import pandas as pd
import pytest

import wemix
from tests.validation.samples import assert_agrees, nested
from validation.agreement import LINEAR
from validation.estimates import term_name
from validation.peers import lme4, r

pytestmark = pytest.mark.r

FORMULAS = [
    "y ~ x + f + (1 | g2)",
    "y ~ x * f + (1 + x | g2)",
    "y ~ x + (1 + x || g2)",
    "y ~ x + f + (1 | g3/g2)",
    "y ~ x + I(x^2) + (1 + x | g2) + (1 + x | g3)",
]

AFTER_THE_FIT = """function(formula, data, reml, new) {
  control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lme4::lmer(formula, data, REML = reml, control = control)
  list(
    ranef = as.data.frame(lme4::ranef(fit, condVar = TRUE)),
    fitted = fitted(fit), residuals = residuals(fit), aic = AIC(fit), bic = BIC(fit),
    theta = lme4::getME(fit, "theta"),
    group = predict(fit, new, allow.new.levels = TRUE), population = predict(fit, new, re.form = NA)
  )
}"""

DEVIANCE = """function(formula, data, reml, thetas) {
  apply(thetas, 1, lme4::lmer(formula, data, REML = reml, devFunOnly = TRUE))
}"""

ANOVA = """function(small, large, data) {
  as.list(anova(lme4::lmer(small, data, REML = FALSE), lme4::lmer(large, data, REML = FALSE)))
}"""


@pytest.fixture(
    scope="module", params=[(f, reml) for f in FORMULAS for reml in (False, True)], ids=str
)
def both(request):
    formula, reml = request.param
    data = nested(seed=1, tops=20)
    new = data.sample(40, random_state=0).assign(x=np.linspace(-3, 3, 40))
    new.iloc[:5, new.columns.get_loc("g2")] = "a new class in a known school"
    new.iloc[:2, new.columns.get_loc("g3")] = "a new school"
    theirs = r.call(AFTER_THE_FIT, r.Formula(formula), data, reml, new)
    return wemix.mix(formula, data, reml=reml), theirs, data, new, reml


def test_random_effects_and_their_errors(both):
    fit, theirs, *_ = both
    expected = pd.DataFrame(theirs["ranef"])
    expected.index = effect_keys(expected["grpvar"], expected["grp"], expected["term"])
    ours = fit.ranef()
    ours.index = effect_keys(ours["group"], ours["label"], ours["term"])
    assert sorted(ours.index) == sorted(expected.index)
    np.testing.assert_allclose(ours["estimate"][expected.index], expected["condval"], atol=1e-5)
    np.testing.assert_allclose(ours["se"][expected.index], expected["condsd"], atol=1e-5)


def effect_keys(groups, labels, terms):
    return [" ".join(map(term_name, key)) for key in zip(groups, labels, terms, strict=True)]


def test_fitted_values_and_residuals(both):
    fit, theirs, *_ = both
    np.testing.assert_allclose(fit.fitted(), theirs["fitted"], atol=1e-5)
    np.testing.assert_allclose(fit.residuals(), theirs["residuals"], atol=1e-5)


def test_predictions_for_known_and_new_groups(both):
    fit, theirs, _, new, _ = both
    np.testing.assert_allclose(fit.predict(new, unseen="population"), theirs["group"], atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(new, level="population"), theirs["population"], atol=1e-5
    )


def test_information_criteria(both):
    fit, theirs, data, _, reml = both
    n, p = len(data), len(fit.coef)
    # lme4 puts n in a REML fit's BIC where Pinheiro and Bates put n - p.
    shift = (p + len(fit.varcomp)) * np.log(1 - p / n) if reml else 0
    assert fit.aic == pytest.approx(theirs["aic"][0], abs=1e-6)
    assert fit.bic == pytest.approx(theirs["bic"][0] + shift, abs=1e-6)


def test_theta_and_the_deviance_function(both):
    fit, theirs, data, _, reml = both
    np.testing.assert_allclose(fit.theta, theirs["theta"], atol=1e-5)
    best = theirs["theta"]
    scattered = best * np.random.default_rng(0).uniform(0, 3, (3, len(best)))
    thetas = np.vstack([best, 0 * best, 100 * best, np.r_[0, best[1:]], scattered])
    expected = r.call(DEVIANCE, r.Formula(fit.formula), data, reml, thetas)
    np.testing.assert_allclose([fit.deviance(theta) for theta in thetas], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [
        ("y ~ x + (1 | g2)", "y ~ x * f + (1 | g2)", False),
        ("y ~ x + (1 + x || g2)", "y ~ x + (1 + x | g2)", False),
        ("y ~ x + (1 | g2)", "y ~ x + (1 | g2) + (1 | g3)", True),
        ("y ~ x + (1 | g2)", "y ~ x + (1 + x | g2)", True),
    ],
)
def test_anova(small, large, mixture):
    data = nested(seed=2)
    ours = wemix.anova(wemix.mix(small, data), wemix.mix(large, data))
    theirs = r.call(ANOVA, r.Formula(small), r.Formula(large), data)
    for mine, name in {"npar": "npar", "aic": "AIC", "bic": "BIC", "loglik": "logLik"}.items():
        np.testing.assert_allclose(ours[mine], theirs[name], atol=1e-5)
    test, statistic, df = ours.iloc[1], theirs["Chisq"][1], theirs["Df"][1]
    assert (test["statistic"], test["df"]) == pytest.approx((statistic, df), abs=1e-5)
    p_value = theirs["Pr(>Chisq)"][1]
    if mixture:  # lme4 ignores the boundary
        p_value = (p_value + r.call("pchisq", statistic, df - 1, **{"lower.tail": False})[0]) / 2
    assert test["p_value"] == pytest.approx(p_value, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("formula", ["y ~ x + (1 + x | g2)", "y ~ x + (1 | g2) + (1 + x | g3)"])
def test_on_and_near_the_boundary(formula, seed):
    data = nested(seed, sds=(0.1, 0, 0.2, 0.05))
    fit, theirs = wemix.mix(formula, data), lme4.fit(formula, data).estimates
    judged_by_lme4 = -r.call(DEVIANCE, r.Formula(formula), data, False, [fit.theta])[0] / 2
    assert fit.loglik == pytest.approx(judged_by_lme4, rel=1e-12)
    # A zero variance is always a stationary point, where lme4 can stop short of the maximum.
    if not (0 in theirs.varcomp.values() and fit.loglik > theirs.loglik + 1e-4):
        assert_agrees(fit, theirs, LINEAR)
