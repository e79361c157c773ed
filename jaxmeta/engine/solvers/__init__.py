"""Roots and minima of estimating equations, in fixed shapes and with a status."""
