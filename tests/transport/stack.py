"""Every cell's equations in one flat NumPy stack, solved and differentiated by delicatessen."""

from itertools import product

import numpy as np
from delicatessen import MEstimator
from scipy.special import expit, logit

LINKS = {"rd": lambda mean: mean, "md": lambda mean: mean, "log_rr": np.log, "log_or": logit}


def delicatessen_cells(
    rows, measure, estimator="hajek", squares=False, likelihood=False, caps=None, family=np.exp
):
    """The estimates and covariance of all (target, source) cells, for trials that all have rows.

    `squares` adds age² to the moments alone. `caps` gives the cap on each cell's weights, and
    `family` makes a weight from its linear index.
    """
    y, arm = rows["y"].to_numpy(float), np.stack([rows["arm"] == 0, rows["arm"] == 1]) * 1.0
    age = (rows["age"].to_numpy() - 52) / 10
    h = np.stack([np.ones(len(y)), age, rows["male"].to_numpy(float)])
    phi = np.vstack([h, age**2]) if squares else h
    member = {name: (rows["study"] == name).to_numpy(float) for name in sorted(set(rows["study"]))}
    pairs = list(product(member, member))

    def equations(take):
        means, effects = {j: take(len(phi) - 1) for j in member}, []
        for j, inside in member.items():
            yield inside * (phi[1:] - means[j][:, None])
        for j, k in pairs:
            source, target, m, w = member[k], member[j], np.append(1, means[j]), 1.0
            if j != k and estimator != "gcomp":
                w = family(take(len(h)) @ h)
                if likelihood:
                    odds = w * target.sum() / source.sum()
                    yield (target - (source + target) * odds / (1 + odds)) * h
                elif squares:
                    multiplier, metric_inverse = take(len(phi)), (source * phi) @ phi.T / source.sum()
                    yield source * (w * phi - (m + metric_inverse @ multiplier)[:, None])
                    yield source * w * (multiplier @ phi) * h
                else:
                    yield source * (w * phi - m[:, None])
                w = np.minimum(w, caps[j, k]) if caps else w
            mu = take(2)[:, None]
            if estimator == "hajek":
                yield source * w * arm * (y - mu)
            elif estimator == "ht":
                share = 0.5 + take(2)[:, None]
                yield source * (arm - share)
                yield source * (w * arm * y / share - mu - 0.5)
            else:
                slopes = take(2 * len(phi)).reshape(2, -1)
                fitted = expit(slopes @ phi) if estimator == "gcomp" else slopes @ phi
                yield from (source * arm[x] * (y - fitted[x]) * phi for x in (0, 1))
                if estimator == "gcomp":
                    yield target * (fitted - mu - 0.5)
                else:
                    yield source * w * arm * (y - fitted + (slopes @ m)[:, None] - mu - 0.5)
            effects.append(mu[:, 0] + 0.5 * (estimator != "hajek"))
        yield effects

    def run(theta):
        at = 0

        def take(count):
            nonlocal at
            at += count
            return theta[at - count : at]

        *blocks, arm_means = equations(take)
        return np.vstack(blocks), np.array(arm_means)

    def effects(theta):
        return np.diff(LINKS[measure](run(theta)[1]))[:, 0]

    fit = MEstimator(lambda theta: run(theta)[0], np.zeros(len(run(np.zeros(999))[0])))
    fit.estimate(solver="lm", tolerance=1e-13, maxiter=50_000, deriv_method="capprox", dx=1e-6)
    steps = 1e-6 * np.eye(len(fit.theta))
    slopes = np.array([effects(fit.theta + step) - effects(fit.theta - step) for step in steps]).T / 2e-6
    return effects(fit.theta), slopes @ fit.variance @ slopes.T
