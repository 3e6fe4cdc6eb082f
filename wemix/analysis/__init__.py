"""Analyses of several fits, or beside them."""
