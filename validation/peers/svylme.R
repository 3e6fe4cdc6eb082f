loadNamespace("survey")
loadNamespace("svylme")

function(formula, data, group, weights, sizes, strata, lonely, method) {
  previous <- options(survey.lonely.psu = lonely)
  on.exit(options(previous))
  start <- Sys.time()
  design <- survey::svydesign(
    ids = data.frame(data[group], seq_len(nrow(data))), strata = if (length(strata)) data[strata],
    probs = if (is.null(sizes)) 1 / data[weights], fpc = sizes, data = data
  )
  fit <- svylme::svy2lme(formula, design, method = method)
  se <- sqrt(diag(as.matrix(vcov(fit))))
  seconds <- as.numeric(Sys.time() - start, units = "secs")

  random <- coef(fit, random = TRUE)
  terms <- rownames(random$varb)
  # A covariance that the formula leaves out comes back as an exact zero.
  kept <- row(random$varb) == col(random$varb) | (upper.tri(random$varb) & random$varb != 0)
  first <- row(random$varb)[kept]
  second <- col(random$varb)[kept]
  list(
    term = names(coef(fit)), coef = coef(fit), se = se,
    varcomp = list(
      group = c(rep(group, length(first)), "Residual"),
      term = c(terms[first], NA),
      term2 = c(ifelse(first == second, NA_character_, terms[second]), NA),
      estimate = c(random$varb[kept], random$s2)
    ),
    seconds = seconds
  )
}
