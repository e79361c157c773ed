import logging
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmeta as jm
from jaxmeta.engine.status import Status
from jaxmeta.simulation.replication import trace
from jaxmeta.simulation.user_functions import read_design
from tests.simulation.toys import Z, assert_agree, normal_sample, run, sample_mean


def test_a_sample_mean_performs_as_theory_says():
    n = 8
    row = run(scenarios={"n": n, "mean": 2.0}, replications=20_000, truth={"mean": 2.0}).summary().iloc[0]
    expected = {
        "bias": 0,
        "variance": 1 / n,
        "mse": 1 / n,
        "median_variance": stats.chi2.median(n - 1) / (n - 1) / n,
        "coverage": 2 * stats.t.cdf(Z, n - 1) - 1,
        "se_ratio": stats.chi.mean(n - 1) / np.sqrt(n - 1),
        "median_estimate": 2,
    }
    for name, value in expected.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"] < 0.02, name
    assert (row["truth"], row["failed"], row["replications"]) == (2, 0, 20_000)


@pytest.mark.parametrize("shared_error", [0.0, 1.0])
def test_monte_carlo_errors_match_the_spread_between_studies(shared_error):
    """Elements that are averaged share an error, so they must not count as independent."""

    def generate(key, study):
        keys = jax.random.split(key, 3)
        truth = jax.random.normal(keys[0], (4,))
        noise = jax.random.normal(keys[1], (4, 6)) + shared_error * jax.random.normal(keys[2], (1, 6))
        return truth, truth[:, None] + noise

    summary = run(
        generate,
        lambda data: jax.vmap(sample_mean)(data[1]),
        {"study": range(300)},
        traced="study",
        replications=300,
        truth=lambda data: {"mean": data[0]},
        average="mean",
    ).summary()
    assert len(summary) == 300
    assert summary["variance"].mean() == pytest.approx((1 + shared_error**2) / 6, rel=0.02)
    for name in summary.filter(like="_mcse"):
        ratio = summary[name].mean() / summary[name.removesuffix("_mcse")].std()
        assert abs(ratio - 1) < 3.5 / np.sqrt(2 * 300), name


def test_data_depends_on_seed_values_and_index_only():
    grid = run(scenarios={"n": [20, 21], "mean": [0, 0.5]}).replications()
    chosen = grid.query("n == 21 and mean == 0")["estimate"].to_numpy()
    alone = partial(run, scenarios=[{"mean": 0.0, "n": np.int64(21)}], replications=30)
    for result in (alone(), alone(traced=["mean"]), alone(truth={"mean": 0})):
        np.testing.assert_allclose(result.replications()["estimate"], chosen[:30], rtol=0, atol=1e-10)
    assert not np.isin(alone(seed=1).replications()["estimate"], chosen).any()
    assert (grid["estimate"] - grid["mean"]).round(12).is_unique


@pytest.mark.parametrize(
    "cut", [{"chunk_size": 1}, {"chunk_size": 13, "threads": 3}, {"batch_size": 64}, {"threads": 1}]
)
def test_results_do_not_depend_on_how_work_is_cut(cut):
    study = partial(run, scenarios={"mean": [0.0, 1.0]}, traced=["mean"], replications=101)
    assert_agree(study(**cut), study())


def test_a_chunk_longer_than_the_kernel_holds_is_split():
    assert_agree(run(replications=9001, chunk_size=9001), run(replications=9001, chunk_size=1000))


def test_traced_values_share_one_trace_and_one_compilation(caplog):
    traces = []

    def generate(key, n, mean):
        traces.append(n)
        return normal_sample(key, n, mean)

    jax.config.update("jax_log_compiles", True)  # the context manager would not reach other threads
    try:
        with caplog.at_level(logging.WARNING):
            for seed in (1, 2):
                run(generate, scenarios={"n": [31, 32], "mean": [0, 0.5, 2]}, traced=["mean"], seed=seed)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert traces == ([31] * 3 + [32] * 3) * 2  # two of each three look for draws from NumPy
    assert len(re.findall(r"Finished XLA compilation of jit\(simulate_chunk\)", caplog.text)) == 2


def test_a_kernel_is_not_reused_after_a_closed_over_value_changes():
    shift = np.zeros(20)
    before = run(lambda key: normal_sample(key) + shift).replications()["estimate"]
    shift = shift + np.eye(20)[7]
    after = run(lambda key: normal_sample(key) + shift).replications()["estimate"]
    np.testing.assert_allclose(after - before, 0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda r: lambda key: {"y": r.normal(size=50)},
        lambda r: lambda key: pd.DataFrame({"y": r.normal(size=50), "site": "a"}),
        lambda r: lambda key: {"y": np.random.default_rng(0).normal(size=50)},
        lambda r: lambda key: {"y": r.normal(size=50) + jax.random.normal(key, (50,))},
        lambda r: lambda key: {"y": r.normal() + jax.random.normal(key, (50,))},
        lambda r: lambda key: {"y": jax.random.normal(key, (50,)), "x": pd.Series(r.normal(size=50))},
        lambda r: lambda key: {"y": jax.random.normal(jax.random.key(r.integers(2**30)), (50,))},
        lambda r: jax.jit(lambda key: {"y": r.normal(size=50) + jax.random.normal(key, (50,))}),
    ],
)
def test_a_draw_from_numpy_is_refused_even_beside_a_draw_from_jax(make):
    with pytest.raises(jm.InputError, match=r"NumPy.*same in every replication"):
        run(make(np.random.default_rng(1)), lambda data: sample_mean(jnp.asarray(data["y"])))


def test_a_fixed_design_is_no_draw_from_numpy():
    def generate(key):
        return {"y": np.random.default_rng(0).normal(size=20) + normal_sample(key), "label": "text"}

    assert run(generate, lambda data: sample_mean(data["y"])).replications()["estimate"].is_unique
    resampled = run(lambda key: np.ones(20), lambda y, key: sample_mean(y + normal_sample(key)))
    assert resampled.replications()["estimate"].is_unique


def test_rivals_see_the_same_data_and_a_key_of_their_own():
    rivals = {
        "plain": sample_mean,
        "shifted": lambda y, shift: sample_mean(y + shift),
        "noise": lambda y, key: sample_mean(normal_sample(key)),
    }
    table = run(analysis=rivals, scenarios={"shift": [1, 2]}).replications()
    wide = table.pivot(index="replication", columns=["analysis", "shift"], values="estimate")
    np.testing.assert_allclose(wide["shifted", 2], wide["plain", 1] + 2)
    np.testing.assert_allclose(wide["plain", 1], run().replications()["estimate"])
    assert wide["noise", 1].is_unique
    assert not np.isin(wide["noise", 1], wide["plain", 1]).any()


def test_a_fit_gives_each_parameter_with_normal_intervals():
    def generate(key):
        return {"y": jax.random.normal(key, (40, 2)) + jnp.array([[1.0, 2.0]])}

    def fit(data):
        return jm.m_estimate(lambda p, row: {"b": row["y"] - p["b"]}, {"b": jnp.zeros(2)}, data)

    rivals = {
        "fit": fit,
        "hand": lambda data: {"b": jm.Estimate(data["y"].mean(0), data["y"].var(0) / 40, 0, 9)},
    }
    result = run(generate, rivals, truth={"b": [1, 2]}, level=0.9)
    assert list(result.summary()["parameter"]) == ["b[0]", "b[1]"] * 2
    assert list(result.summary()["truth"]) == [1, 2] * 2
    ours, hand = (result.replications().query(f"analysis == '{name}'") for name in rivals)
    np.testing.assert_allclose(ours[["estimate", "variance"]], hand[["estimate", "variance"]], atol=1e-9)
    np.testing.assert_allclose(
        ours["upper"] - ours["estimate"], stats.norm.ppf(0.95) * ours["variance"] ** 0.5
    )


def test_failures_are_counted_by_status_and_have_no_numbers():
    def analysis(y):
        good = sample_mean(y)["mean"]
        status = jnp.where(y[0] > 1, int(Status.NO_OVERLAP), jnp.where(y[0] < -1.5, 77, 0))
        variance = jnp.where(jnp.abs(y[0]) < 0.1, jnp.nan, good.variance)
        return {"first": y[0], "mean": good._replace(status=status, variance=variance), "never": y[0] / 0}

    with pytest.warns(jm.JaxmetaWarning, match="failed in 2 of the summary's 3 rows, at worst 400 of 400"):
        result = run(analysis=analysis, replications=400, truth={"first": 0, "mean": 0, "never": None})
    table, summary = result.replications(), result.summary().set_index("parameter")
    first, means = table.query("parameter == 'first'")["estimate"], table.query("parameter == 'mean'")
    counts = {"no_overlap": sum(first > 1), "code_77": sum(first < -1.5), "not_finite": sum(abs(first) < 0.1)}
    assert result.failures().query("parameter == 'mean'").set_index("status")["count"].to_dict() == counts
    assert list(summary["failed"]) == [0, sum(counts.values()), 400]
    assert means.query("status != 'ok'")[["estimate", "variance", "lower", "upper"]].isna().all(axis=None)
    kept = means.query("status == 'ok'")
    assert summary.loc["mean", "variance"] == pytest.approx(kept["estimate"].var())
    assert summary.loc["mean", "coverage"] == pytest.approx((kept["lower"] * kept["upper"] < 0).mean())
    assert np.isnan([summary.loc["first", "coverage"], summary.loc["never", "bias"]]).all()
    assert "code_77" in repr(result)
    assert result.notes[0] in repr(result)


def test_a_missing_truth_warns_and_gives_no_coverage():
    with pytest.warns(jm.JaxmetaWarning, match="truth does not name 'mean'"):
        row = run(truth={"maen": 0}).summary().iloc[0]
    assert row[["truth", "bias", "mse", "coverage"]].isna().all()
    assert row["variance"] > 0


def test_scenarios_may_hold_functions_arrays_and_the_tables_own_names():
    def generate(key, shape, variance, centre):
        return shape(normal_sample(key)) * variance**0.5 + centre.sum()

    shapes = [lambda y: 0 * y, lambda y: 0 * y + 1]
    result = run(generate, scenarios={"shape": shapes, "variance": 4, "centre": [np.array([1, 2])]})
    columns = ["shape", "scenario_variance", "centre", "median_estimate", "variance"]
    expected = [["<lambda>", 4, "[1,2]", 3.0, 0.0], ["<lambda> (2)", 4, "[1,2]", 5.0, 0.0]]
    pd.testing.assert_frame_equal(result.summary()[columns], pd.DataFrame(expected, columns=columns))
    assert len(result.replications()) == 100


def test_precision_is_chosen_without_touching_the_callers_settings():
    def bits(y):
        return {"bits": jnp.finfo(y.dtype).bits}

    assert (run(analysis=bits).replications()["estimate"] == 64).all()
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert (run(analysis=bits, precision="float32").replications()["estimate"] == 32).all()
    expected = run()
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert_agree(run(), expected)


def test_progress_goes_to_stderr(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    out, err = capsys.readouterr()
    assert (out, "50/50" in err) == ("", True)


def test_rivals_share_equal_work_and_nothing_else():
    def rival(shift, pick):
        offsets = np.r_[np.zeros(19), shift]
        extremes = jax.jit(lambda y: (jnp.sort(y)[0], y[-1]))
        return lambda y: {"x": extremes(y + offsets)[pick] + jnp.cumsum(y)[3] * shift}

    rivals = {"low": rival(1.0, 0), "last": rival(1.0, 1), "other": rival(2.0, 1)}
    program = trace(read_design(normal_sample, rivals, None, [], 0.95, "float64"), {}, {})
    calls = [equation.params.get("name") for equation in program.jaxpr.eqns]
    assert (calls.count("<lambda>"), calls.count("cumsum")) == (2, 1)
    together = run(analysis=rivals).replications()
    for name, alone in rivals.items():
        expected = run(analysis=alone).replications()["estimate"]
        np.testing.assert_allclose(
            together.loc[together["analysis"] == name, "estimate"], expected, atol=1e-12
        )
