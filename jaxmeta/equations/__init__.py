"""Each estimating function, written once: weights, arm means and effect measures."""
