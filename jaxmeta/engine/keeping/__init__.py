"""Compiled kernels on disk: what they are known by, and where they lie."""
