"""The cells and their joint covariance, in arrays of fixed shape. It holds no labels and gives statuses."""
