"""The model with two random effects, by REML and by NUTS."""
