"""From trials to the model: the evidence, its parameters, their priors and the integration points."""
