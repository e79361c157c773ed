"""Standardized effects: the cells, their joint covariance and their balance."""
