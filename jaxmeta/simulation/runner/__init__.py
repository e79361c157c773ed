"""Where and in what pieces replications run: chunks, devices, Dask and checkpoints."""
