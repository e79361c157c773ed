"""Each example runs, and its numbers are those that it claims."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::jaxmeta.JaxmetaWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *arguments])
        return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))

    return example


@pytest.mark.long
def test_the_papers_application_gives_its_overall_effect(run, tmp_path):
    pooled = run("psoriasis")["pooled"]
    theta, size = pooled.to_frame().iloc[0], pooled.diagnostics()["ess"].iloc[0]
    # The median by quadrature, and the Monte Carlo error of a median.
    assert theta["estimate"] == pytest.approx(0.2229, abs=3.5 * 1.25 * pooled.theta_se / np.sqrt(size))
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_matching_moves_the_comparison_and_no_terms_give_buchers(run):
    names = run("maic")
    matched, plain = (
        names[key].indirect("A", "B", "trial of B")["estimate"].item() for key in ("effects", "unadjusted")
    )
    risk = names["ipd"].groupby("arm")["response"].mean()
    odds = risk / (1 - risk)
    assert plain == pytest.approx(np.log(odds["A"] / odds["placebo"] / (153 / 147) * (92 / 208)))
    assert matched > plain


@pytest.mark.long
def test_the_survival_example_finds_the_drug_weaker_in_older_patients(run, tmp_path):
    effects = run("survival")["effects"]
    cells = effects.to_frame().set_index(["target", "source"])["estimate"]
    assert cells["BETA", "BETA"] == pytest.approx(np.log(13 / 19), abs=0.02)
    assert cells["ALPHA", "ALPHA"] < cells["BETA", "ALPHA"] < 0
    assert "Survival before and after weighting" in (tmp_path / "survival_result/report.html").read_text(
        "utf-8"
    )


@pytest.mark.long
def test_the_new_equation_is_the_mean_difference_of_logarithms(run):
    names = run("new_equation")
    jm, ipd = names["jm"], names["ipd"]
    mine = jm.standardize(names["trials"], estimator=names["geometric_mean"], measure="log_rom")
    logs = jm.read_trials(
        ipd.assign(y=np.log(ipd["score"])),
        outcome="y",
        covariates=["age", "male", "pasi"],
        treated="risankizumab",
    )
    np.testing.assert_allclose(mine.cov, jm.standardize(logs).cov, atol=1e-10)


@pytest.mark.long
def test_the_network_finds_the_younger_population_more_responsive(run):
    adjusted = run("network")["adjusted"]
    young, old = (adjusted.contrasts(name)["estimate"][:3] for name in ("trial 1", "trial 8"))
    assert (young > old).all()


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_comparison_of_estimators_shows_bias_only_where_both_models_are_wrong(run):
    summary = run("compare_estimators", "100")["summary"].query("overlap == 'good'")
    assert summary["analysis"].nunique() == 5
    assert not summary["failed"].any()
    errors = summary["bias"].abs() / summary["bias_mcse"]
    relies_on_outcome = summary["analysis"].str.startswith("gcomp") & (summary["wrong"] == "outcome")
    assert (errors[(summary["wrong"] != "both") & ~relies_on_outcome] < 3.5).all()
    assert (errors[summary["wrong"] == "both"] > 3.5).all()


@pytest.mark.long
def test_the_regression_of_psoriasis_is_multinmas_in_the_datas_own_units(run, shared):
    names = run("ml_nmr", str(shared / "psoriasis_network"))
    found = names["regression"].contrasts("FIXTURE")[:5]
    np.testing.assert_array_less(
        abs(found["mean"] - [1.66, 3.03, 2.62, 2.22, 2.52]), 0.005 + 0.15 * found["sd"]
    )
