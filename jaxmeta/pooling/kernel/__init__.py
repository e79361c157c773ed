"""The random-effect model on arrays of fixed shape, with masks and status codes. Nothing here raises."""
