"""From a formula and a table to the arrays of a model."""
