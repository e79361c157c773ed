"""Simulation studies: the runner, the designs and their summaries."""
