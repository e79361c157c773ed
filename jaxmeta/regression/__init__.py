"""Multilevel network meta-regression: `ml_nmr` and its results."""
