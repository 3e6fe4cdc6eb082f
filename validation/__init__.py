"""Checks of the fitter against R packages, live or recorded, and against published figures."""
