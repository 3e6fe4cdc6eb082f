"""Covariance structures against live glmmTMB and nlme."""

import numpy as np
import pandas as pd
import pytest

import wemix
from validation.peers import r

TIMES = 4

# `tied` holds the variances equal, which turns cs and toep into homcs and homtoep.
GLMMTMB = """function(formula, data, reml, tied) {
  map <- if (length(tied)) list(theta = factor(tied))
  control <- glmmTMB::glmmTMBControl(optCtrl = list(rel.tol = 1e-13, sing.tol = 1e-16))
  fit <- suppressWarnings(
    glmmTMB::glmmTMB(formula, data, REML = reml, map = map, control = control)
  )
  list(
    loglik = -fit$fit$objective, coef = glmmTMB::fixef(fit)$cond, residual = sigma(fit)^2,
    covariance = glmmTMB::VarCorr(fit)$cond$g[, ],
    theta = fit$fit$par[names(fit$fit$par) == "theta"],
    theta_se = sqrt(diag(fit$sdr$cov.fixed))[names(fit$fit$par) == "theta"]
  )
}"""

NLME = """function(structure, data, reml) {
  random <- list(g = getExportedValue("nlme", structure)(~ 0 + time))
  control <- nlme::lmeControl(msTol = 1e-14, niterEM = 200, msMaxIter = 500)
  fit <- nlme::lme(y ~ x, data, random, method = if (reml) "REML" else "ML", control = control)
  list(
    loglik = fit$logLik, coef = nlme::fixef(fit), residual = fit$sigma^2,
    covariance = unclass(nlme::getVarCov(fit))[, ]
  )
}"""


def panel(correlation=0.5):
    """Subjects seen at four times, about three rows each, with some cells empty."""
    rng = np.random.default_rng(3)
    lags = np.abs(np.subtract.outer(range(TIMES), range(TIMES)))
    effects = rng.multivariate_normal(np.zeros(TIMES), correlation**lags, 60) * [1, 1.2, 0.9, 1.4]
    g, time = rng.integers(0, 60, 720), rng.integers(0, TIMES, 720)
    x = rng.normal(size=720)
    y = 1 + x + effects[g, time] + rng.normal(0, 0.8, 720)
    return pd.DataFrame({"g": g, "time": [f"t{k}" for k in time], "x": x, "y": y})


def covariance(fit):
    matrix = np.zeros((TIMES, TIMES))
    rows = fit.varcomp.iloc[:-1]
    position = {term: k for k, term in enumerate(rows["term"][rows["term2"].isna()])}
    for row in rows.itertuples():
        i, j = position[row.term], position.get(row.term2, position[row.term])
        matrix[i, j] = matrix[j, i] = row.estimate
    return matrix


def assert_same(fit, theirs):
    assert fit.loglik == pytest.approx(theirs["loglik"][0], abs=1e-6)
    np.testing.assert_allclose(fit.coef, theirs["coef"], atol=1e-5)
    np.testing.assert_allclose(covariance(fit), theirs["covariance"], atol=1e-4)
    assert fit.varcomp["estimate"].iloc[-1] == pytest.approx(theirs["residual"][0], rel=1e-4)


def glmmtmb(structure, data, reml=False, tied=None):
    formula = r.Formula(f"y ~ x + {structure.removeprefix('hom')}(0 + time | g)")
    return r.call(GLMMTMB, formula, data, reml, tied)


@pytest.mark.r("glmmTMB")
@pytest.mark.parametrize(("reml", "correlation"), [(False, 0.5), (True, 0.5), (False, -0.4)])
@pytest.mark.parametrize(
    ("structure", "tied"),
    [
        ("diag", None),
        ("cs", None),
        ("homcs", [1, 1, 1, 1, 2]),
        ("ar1", None),
        ("toep", None),
        ("homtoep", [1, 1, 1, 1, 2, 3, 4]),
    ],
)
def test_against_glmmtmb(structure, tied, reml, correlation):
    data = panel(correlation)
    fit = wemix.mix(f"y ~ x + {structure}(0 + time | g)", data, reml=reml)
    assert_same(fit, glmmtmb(structure, data, reml, tied))


@pytest.mark.r("glmmTMB")
@pytest.mark.parametrize(("structure", "variances"), [("ar1", 1), ("toep", TIMES)])
def test_errors_of_the_parameters_against_glmmtmb(structure, variances):
    """glmmTMB estimates log SDs, and for each correlation t with rho = t / sqrt(1 + t^2)."""
    data = panel()
    fit = wemix.mix(f"y ~ x + {structure}(0 + time | g)", data)
    theirs = glmmtmb(structure, data)
    log_sd, t = np.split(theirs["theta"], [variances])
    log_sd_se, t_se = np.split(theirs["theta_se"], [variances])
    ours = fit.varcomp[fit.varcomp["term2"].isna()].iloc[:variances]
    np.testing.assert_allclose(ours["se"], 2 * np.exp(2 * log_sd) * log_sd_se, rtol=1e-3)
    np.testing.assert_allclose(fit.correlations["estimate"], t / np.hypot(1, t), atol=1e-4)
    np.testing.assert_allclose(fit.correlations["se"], t_se / np.hypot(1, t) ** 3, rtol=1e-3)


@pytest.mark.r("nlme")
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("structure", "theirs"), [("", "pdSymm"), ("diag", "pdDiag"), ("homcs", "pdCompSymm")]
)
def test_against_nlme(structure, theirs, reml):
    data = panel()
    fit = wemix.mix(f"y ~ x + {structure}(0 + time | g)", data, reml=reml)
    assert_same(fit, r.call(NLME, theirs, data, reml))
