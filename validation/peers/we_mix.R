loadNamespace("WeMix")

function(formula, data, weights, conditional, family, link, n_quad, center_group, center_grand) {
  one_sided <- function(columns) {
    as.formula(call("~", Reduce(function(a, b) call("+", a, b), lapply(columns, as.name))))
  }
  family <- if (family != "gaussian") do.call(family, as.list(link))
  center_group <- if (length(center_group)) lapply(center_group, one_sided)
  center_grand <- if (length(center_grand)) one_sided(center_grand)
  start <- Sys.time()
  fit <- WeMix::mix(
    formula, data, weights = weights, cWeights = conditional, family = family, nQuad = n_quad,
    center_group = center_group, center_grand = center_grand
  )
  seconds <- as.numeric(Sys.time() - start, units = "secs")

  parts <- fit$varDF
  varcomp <- list(
    group = parts$grp, term = parts$var1, term2 = as.character(parts$var2), estimate = parts$vcov
  )
  varcomp$se <- parts$SEvcov  # generalized fits have none
  list(
    term = names(fit$coef), coef = fit$coef, se = fit$SE, loglik = fit$lnl, varcomp = varcomp,
    seconds = seconds
  )
}
