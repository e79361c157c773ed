"""Matplotlib figures of results. None changes the back end or `rcParams`."""
