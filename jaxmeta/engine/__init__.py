"""Solve estimating equations and give their sandwich covariance. Knows nothing of trials."""
