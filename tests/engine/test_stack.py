"""`Stack`, against delicatessen on one flat stack and against refits without each row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from delicatessen import MEstimator
from scipy.special import expit

import jaxmeta as jm
from jaxmeta.engine import influence
from jaxmeta.engine.sample import Outer, Sample
from jaxmeta.engine.stack import ArrayStack, ArrayStage


def observational(seed=0, n=300):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), random.normal(size=n)])
    a = random.binomial(1, expit(x @ [0.2, 0.7]))
    return {"x": x, "a": a, "y": 1 + a + x[:, 1] + random.normal(size=n)}


def chance(p, row):
    return jax.nn.sigmoid(row["x"] @ p["score"])


def arm_means(p, row):
    weights = jnp.stack([(1 - row["a"]) / (1 - chance(p, row)), row["a"] / chance(p, row)])
    return weights * (row["y"] - p["means"])


# The names are not in alphabetical order, which is the order of the covariance.
WEIGHTING = jm.Stack(
    score=jm.Stage(lambda p, row: (row["a"] - chance(p, row)) * row["x"], init=[0.0, 0.0]),
    means=jm.Stage(arm_means, init=lambda p, data: jnp.full(2, data["y"].mean())),
    effect=jm.Stage(lambda p, row: p["means"][1] - p["means"][0] - p["effect"], init=0.0),
)


def test_three_stages_agree_with_one_flat_stack():
    data = observational()
    x, a, y = data.values()

    def flat(theta):
        p = expit(x @ theta[3:])
        effect = np.full(len(y), theta[2] - theta[1] - theta[0])
        return np.vstack([effect, (1 - a) / (1 - p) * (y - theta[1]), a / p * (y - theta[2]), (a - p) * x.T])

    peer = MEstimator(flat, np.zeros(5))
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-6)
    fit = WEIGHTING.fit(data)
    assert fit.names == ("effect", "means[0]", "means[1]", "score[0]", "score[1]")
    np.testing.assert_allclose(fit.to_frame()["estimate"], peer.theta, atol=1e-9)
    np.testing.assert_allclose(fit.cov, peer.variance, atol=1e-9)


@pytest.mark.long
def test_a_stack_works_under_jit_vmap_and_grad():
    data = observational()

    def effect(y):
        return WEIGHTING.fit(data | {"y": y}).params["effect"]

    with jax.enable_x64(True):
        lanes = jax.jit(jax.vmap(effect))(np.stack([data["y"], 2 * data["y"], np.nan * data["y"]]))
        slopes = jax.grad(effect)(data["y"])
    np.testing.assert_allclose(lanes, effect(data["y"]) * np.array([1, 2, np.nan]))
    # The effect is linear in the outcomes.
    assert np.asarray(slopes) @ data["y"] == pytest.approx(float(lanes[0]))


def test_a_stage_cannot_read_a_later_one():
    early = jm.Stage(lambda p, row: row["y"] - p["first"] - p["second"], 0.0)
    with pytest.raises(jm.InputError, match="No stage 'second' comes before"):
        jm.Stack(first=early, second=early).fit(observational())
    with pytest.raises(jm.InputError, match="stages by name"):
        jm.Stack(first=lambda p, row: 0.0)


@pytest.mark.parametrize(
    ("columns", "product"), [(3, Outer), (6, Outer), (3, jnp.multiply), (6, jnp.multiply)]
)
def test_the_jackknife_of_least_squares_is_the_fit_without_each_row(columns, product):
    random, n = np.random.default_rng(2), 20
    x = np.column_stack([random.normal(size=(n, columns - 1)), np.arange(n) == 0])
    y, eye = random.normal(size=n), np.eye(columns)
    stage = ArrayStage(
        {"all": lambda p, row: product(row[1] - row[0] @ p["b"], row[0])}, lambda *_: jnp.zeros(columns)
    )

    @jax.jit
    def moves(rows):
        stack = ArrayStack({"b": stage})
        solved = stack.solve({"all": Sample(rows, jnp.asarray(n))})
        return influence.jackknife(stack, solved, {"b": eye}, "all", rows, 1 / n)

    with jax.enable_x64(True):
        moved, stuck = jax.device_get(moves((x.T, y)))
    whole = np.linalg.lstsq(x, y)[0]
    without = [np.linalg.lstsq(np.delete(x, i, 0), np.delete(y, i))[0] for i in range(1, n)]
    np.testing.assert_allclose(moved.T[1:] / n, whole - np.array(without), atol=1e-10)
    # The first row alone determines the last coefficient, and its residual is zero.
    assert np.abs(moved[:, 0]).max() < 1e-9
    assert not stuck[1:].any() and stuck[0]
