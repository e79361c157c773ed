"""Times to an event: their flags, the times of published trials, and rebuilding those from a curve."""
