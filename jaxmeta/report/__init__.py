"""Plots, the HTML page and saved results."""
