"""Weights, strata and replicates: how the sample was drawn."""
