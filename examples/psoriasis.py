"""The paper's application, with its own settings: risankizumab against ustekinumab in five studies.

The paper's patient rows are not public, so those of studies 3 to 5 are synthetic, made to match the published
counts, means and SDs. θ and τ² rest on the published counts alone and so repeat the paper's figures. ω² and
the population summaries rest on the synthetic rows, and are no evidence about the drugs.
"""

import jaxmeta as jm

ipd, aggregate = jm.demo_tables()
trials = jm.read_trials(
    ipd, aggregate, outcome="pasi75", covariates=["male", "age", "pasi", "bmi"], treated="risankizumab"
)
effects = jm.standardize(trials, estimator="ht", measure="log_rr", truncate=0.95, variance="pseudo_ipd")
pooled = jm.pool(effects, model="submodel", residual="full", priors="uniform_sd")

print(effects, pooled, sep="\n\n")
print("\nThe paper gives θ = 0.223 (0.052, 0.420) and τ² = 0.0098. The patients used here are synthetic.")
jm.plot_effects(effects).savefig("psoriasis-effects.png")
jm.plot_populations(pooled).savefig("psoriasis-populations.png")
