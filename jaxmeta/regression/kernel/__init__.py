"""The NumPyro model, its Laplace fit and its sampler, on arrays of fixed shape."""
