"""Files and frames to `Trials`, with every input check. Never imports JAX."""
