"""Quick forms of the three studies, through the command line, whose kernels also lower for CUDA."""

import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import jaxmeta as jm
from benchmarks.simulation_studies import compare_with_reference
from jaxmeta.cli import main
from jaxmeta.engine.hardware import Hardware
from jaxmeta.simulation.replication import settings, trace
from jaxmeta.simulation.runner.devices import Sizes, trace_chunk
from jaxmeta.simulation.studies import pipeline, pooling, standardization
from jaxmeta.simulation.user_functions import read_design

COLUMNS = ["parameter", "truth", "bias", "variance", "median_variance", "mse", "coverage", "failed"]


def command(text, out=None, code=0):
    with pytest.raises(SystemExit) as ended:
        main(["simulate", *text.split(), *(["--out", str(out)] if out else [])])
    assert ended.value.code == code
    if out and not code:
        assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")
        summary = pd.read_csv(out / "summary.csv")
        assert set(COLUMNS) < set(summary)
        return summary


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_first_study_gives_the_reference_figures(tmp_path, capsys):
    summary = command("standardization --setting 1,2 --n 500 --replications 3000 --seed 1", tmp_path)
    assert list(summary["parameter"]) == ["theta(1,2)", "theta(1,3)"] * 2
    np.testing.assert_allclose(summary["truth"], [0.093382, -0.015034, 0.116729, 0.006052], atol=1e-6)
    assert [row for row in compare_with_reference(summary) if not row["met"]] == []
    table = pd.read_csv(tmp_path / "replications.csv")
    np.testing.assert_allclose(table.groupby(["setting", "parameter"])["estimate"].var(), summary["variance"])
    out, err = capsys.readouterr()
    assert "theta(1,2)" in out
    assert "6000/6000" in err


def test_options_reach_the_analysis_and_the_truth(monkeypatch, tmp_path):
    seen = []

    def analysis(data, key, **options):
        seen.append(options)
        return {"theta(1,2)": data.size[0]}

    monkeypatch.setattr(standardization, "analysis", analysis)
    flags = "--estimator hajek --estimator ht --truncate none,0.9 --variance jackknife --measure log_or"
    summary = command(f"standardization --n 30 --replications 4 --level 0.9 {flags}", tmp_path)
    pairs = [("hajek", None), ("hajek", 0.9), ("ht", None), ("ht", 0.9)]
    shared = {"variance": "jackknife", "measure": "log_or", "level": 0.9}
    assert seen == [shared | {"estimator": name, "truncate": cap} for name, cap in pairs]
    assert list(summary["estimator"]) == [name for name, _ in pairs]
    assert set(summary["variance_method"]) == {"jackknife"}
    np.testing.assert_allclose(summary["truth"], np.diff(logit(standardization.true_means(1, 1, 2)))[0])


@pytest.mark.long
def test_the_second_study_centres_on_the_truth(tmp_path):
    summary = command("pooling --trials 20 --replications 60 --draws 250 --seed 1", tmp_path)
    assert dict(zip(summary["parameter"], summary["truth"], strict=True)) == pooling.TRUTH
    table = pd.read_csv(tmp_path / "replications.csv")
    above = (table["estimate"] > table["truth"]).groupby(table["parameter"]).mean()
    assert above.between(0.2, 0.8).all()
    assert (summary["coverage"] > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 60)).all()


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_pipeline_covers_by_default_and_not_with_the_full_covariance(tmp_path):
    summary = command(
        "pipeline --trials 12 --covariates 3 --method reml --replications 200 --seed 1", tmp_path
    )
    rows = summary.query("parameter == 'population'").set_index("residual")
    gaps = (rows["coverage"] - 0.95) / rows["coverage_mcse"]
    assert abs(gaps["exchangeable"]) < 3.5
    assert gaps["full"] < -3.5


def test_the_pipeline_truth_is_the_effect_in_each_population():
    with jax.enable_x64(True):
        data = jax.tree.map(
            np.asarray,
            jax.jit(partial(pipeline.generate, trials=300, covariates=2, patients=2000))(jax.random.key(0)),
        )
    arm, outcome = data.trials.arm, data.trials.outcome
    own = np.average(outcome, 1, arm) - np.average(outcome, 1, 1 - arm)
    noise = 2 * (1.25 + 2) / 2000
    assert np.var(data.populations) == pytest.approx(0.0225, rel=3.5 * np.sqrt(2 / 300))
    assert np.var(own - data.populations) == pytest.approx(0.0225 + noise, rel=3.5 * np.sqrt(2 / 300))


def test_results_of_standardize_and_pool_name_their_parameters():
    def names(analysis):
        design = read_design(partial(pooling.generate, trials=10), analysis, None, [], 0.95, "float64")
        return [(parameter.name, parameter.shape) for parameter in trace(design, {}, {}).parameters]

    assert names(lambda effects: effects)[:2] == [("theta(1,1)", ()), ("theta(2,1)", ())]
    pooled = names(lambda effects: jm.pool(effects, method="reml"))
    assert pooled == [*((name, ()) for name in pooling.TRUTH), ("population", (10,))]


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "scenario", "precision"),
    [
        (standardization, {"setting": 1, "n": 500}, "float64"),
        (pooling, {"trials": 20}, "float64"),
        (pipeline, {"trials": 6, "covariates": 2}, "float32"),
    ],
)
def test_the_kernels_lower_for_cuda(study, scenario, precision):
    with settings(precision, Hardware("gpu", 2**34)):
        design = read_design(study.generate, study.analysis, None, scenario, 0.95, precision)
        program = trace(design, scenario, {})
        traced = trace_chunk(program, Sizes(64, 128), jax.devices()[:1], platform="gpu")
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert ("xf64>" in text) == (precision == "float64")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("standardization --setting 3", "--setting must be from 1 to 2"),
        ("standardization --n 100,many", "--n takes whole numbers, not 'many'"),
        ("standardization --replications 0", "--replications"),
        ("standardization --estimator hajeck", "Did you mean 'hajek'"),
        ("standardization --truncate 95", "between 0 and 1"),
        ("standardization --measure rd,log_rr", "one value"),
        ("standardization --weight-model age", "age"),
        ("standardization --precision half", "float32"),
        ("standardization --scheduler nonsense://127.0.0.1:1", "Cannot reach a Dask scheduler"),
        ("pooling --trials 5", "between 10 and"),
        ("pooling --method jags", "'nuts', 'reml'"),
        ("pipeline --trials 500", "the limit is 10,000"),
        ("pipeline --covariates 0", "--covariates must be"),
        ("pipeline --measure log_rom", "mean differences"),
    ],
)
def test_bad_flags_get_a_plain_message(flags, message, capsys):
    command(flags, code=2)
    out, err = capsys.readouterr()
    assert (out, message in err) == ("", True)


def test_a_place_that_cannot_be_written_is_refused_before_jax_loads(tmp_path):
    (tmp_path / "file").write_text("kept")
    code = "import sys; from jaxmeta.cli import main\ntry: main()\nfinally: print('jax' in sys.modules)"
    arguments = ["simulate", "pipeline", "--out", tmp_path / "file"]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "False\n")
    assert done.stderr.startswith("Error: Cannot write to")
