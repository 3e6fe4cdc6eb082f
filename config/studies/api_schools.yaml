format: 1
title: Samples from California's schools
aim: >-
  In repeated samples from the 6,194 schools of the Academic Performance Index, drawn so as to
  favour high scores, which estimators recover the fit to all of them?
seed: 5
replicates: 1000
batch_size: 250

population:
  dataset: apipop
  levels: [dnum]                # the district; each row is a school, the level called `unit`

sampling:
  dnum:
    scheme: pps                 # in proportion to its schools, so the largest are certainties
    n: 60
    size: {by: count(api00), form: power}
  unit:
    scheme: poisson
    n: 6
    size: {by: api00, strength: 0}

factors:
  informative:
    levels:
      none: {}
      districts: {sampling.dnum.size.by: count(api00) * exp(mean(api00) / 150)}
      schools: {sampling.unit.size.strength: 1}
      both:
        sampling.dnum.size.by: count(api00) * exp(mean(api00) / 150)
        sampling.unit.size.strength: 1
  districts: {setting: sampling.dnum.n, values: [60, 120]}

model: api00 ~ meals + ell + (1 | dnum)
truth: census
estimands: [meals, ell, Intercept, var(Intercept | dnum), var(Residual)]

estimators:
  unweighted: {weights: false, variances: [sandwich]}
  raw: {}
  size: {scale: size}
  pairwise: {method: pairwise}

sizes:
  smoke: {keep: {informative: [both], districts: [60]}}
  default: {batch_size: 500, keep: {informative: [none, both], districts: [120]}}
