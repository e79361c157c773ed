"""What only times to an event have: curves, a check of proportional hazards, and single arms compared."""
