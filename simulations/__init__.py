"""Simulation studies: a study file in, replicate estimates and their performance out."""
