import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.cli.flags import in_flags
from tests.report.samples import awkward_tables, network, network_tables, pairwise

CASES = Path(__file__).with_name("cases")
FILES = [
    "effects.csv",
    "covariance.csv",
    "pooled.csv",
    "populations.csv",
    "balance.csv",
    "report.html",
    "run.json",
]
READ = "--outcome y --covariates 'age, male,$b^$' --aggregate aggregate.csv"
PAIRWISE = f"analyze {READ} --treated @drug --measure log_rr --unreported omit --method reml"
NETWORK = f"analyze {READ} --ipd ipd.csv --network --control P --measure log_or --method reml --out out"


def write(ipd, aggregate):
    ipd.to_csv("ipd.csv", index=False)
    aggregate.to_csv("aggregate.csv", index=False)


def assert_same_numbers(path, expected):
    numbers = expected.select_dtypes("number")
    np.testing.assert_allclose(pd.read_csv(path)[numbers.columns], numbers, rtol=1e-6, atol=1e-9)


def test_analyze_gives_the_librarys_numbers_and_pool_repeats_them(run, no_plots):
    write(*awkward_tables())
    done = run(f"{PAIRWISE} --ipd ipd.csv --out out --leave-one-trial-out")
    assert done.code == 0 and all(Path("out", name).exists() for name in FILES)
    assert (
        done.out.startswith("Across 5 trials") and "Warning" not in done.out and "Pooling..." not in done.out
    )
    assert "Pooling..." in done.err and all(
        done.err.count(in_flags(n)) == 1 for n in pairwise().effects.notes
    )
    assert_same_numbers("out/effects.csv", pairwise().effects.to_frame())
    assert_same_numbers("out/pooled.csv", pairwise().to_frame())
    assert_same_numbers("out/populations.csv", pairwise().populations())
    assert len(pd.read_csv("out/leave_one_trial_out.csv")) == 5 * 5
    record = json.loads(Path("out/run.json").read_text())
    assert record["inputs"]["ipd.csv"] == hashlib.sha256(Path("ipd.csv").read_bytes()).hexdigest()
    assert record["options"]["read_trials"]["treated"] == "@drug"

    Path("ipd.csv").unlink()
    assert run("pool out --method reml --out again").code == 0
    assert all(Path("again", name).read_text() == Path("out", name).read_text() for name in FILES[:5])
    commands = json.loads(Path("again/run.json").read_text())["commands"]
    assert commands == [*record["commands"], "jaxmeta pool out --method reml --out again"]
    assert "would overwrite the input" in run("pool out --out out").err


@pytest.mark.parametrize("given", ["'trial*.csv'", "trial0.csv --ipd trial1.csv --ipd trial2.csv"])
def test_one_file_for_each_trial(given, run, no_plots):
    ipd, aggregate = awkward_tables()
    write(ipd, aggregate)
    for number, (_, rows) in enumerate(ipd.groupby("study")):
        rows.to_csv(f"trial{number}.csv", index=False, sep=";", decimal=",")
    assert run(f"{PAIRWISE} --ipd {given} --no-pool --out out").code == 0
    assert_same_numbers("out/effects.csv", pairwise().effects.to_frame())
    assert not Path("out/pooled.csv").exists()


@pytest.mark.long
def test_a_network(run, no_plots):
    write(*network_tables())
    assert run(f"{NETWORK} --indirect A,C,T5").code == 0
    expected = pd.concat([network().contrasts(place) for place in (None, "T1", "T2", "T3", "T4", "T5", "T6")])
    assert_same_numbers("out/contrasts.csv", expected)
    assert_same_numbers("out/indirect.csv", network().effects.indirect("A", "C", "T5"))
    ranks = pd.read_csv("out/ranks.csv", keep_default_na=False)
    np.testing.assert_allclose(ranks.groupby(["population", "rank"]).probability.sum(), 1)
    assert "Indirect comparisons" in Path("out/report.html").read_text(encoding="utf-8")


def test_effects_that_cannot_be_pooled_are_kept(run, no_plots):
    ipd, aggregate = network_tables()
    write(ipd, aggregate)
    assert run(NETWORK).code == 0
    write(ipd, aggregate.assign(arm=aggregate.arm.mask(aggregate.study == "T4", aggregate.arm + "2")))
    done = run(NETWORK)
    assert done.code == 2 and "A2" in done.err and "effects are saved in out" in done.err
    assert "C2" in jm.load("out").treatments and not Path("out/pooled.csv").exists()
    assert "Pooling could not be done" in Path("out/report.html").read_text(encoding="utf-8")


def test_effects_outlive_an_interrupted_pooling(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    write(*awkward_tables())
    monkeypatch.setattr("jaxmeta.pool", interrupt)
    assert run(f"{PAIRWISE} --ipd ipd.csv --out out").code != 0
    np.testing.assert_allclose(jm.load("out").cov, pairwise().effects.cov, atol=1e-12)


@pytest.mark.long
def test_the_demo_says_that_it_is_synthetic(run, no_plots):
    done = run("demo --out out")
    assert done.code == 0 and "synthetic" in done.out.splitlines()[0]
    assert "are synthetic" in Path("out/report.html").read_text(encoding="utf-8").split('id="answer"')[0]
    assert any("synthetic" in note for note in jm.load("out").notes)
    theta = pd.read_csv("out/pooled.csv").iloc[0]
    assert 0 < theta.lower < 0.223 < theta.upper < 0.6  # the paper's estimate, from the real patients


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Fill it in, or use missing='drop'.", "Fill it in, or use --missing drop."),
        (
            "Say which with treated= and control=. Use network=True.",
            "Say which with --treated and --control. Use --network.",
        ),
        ("Use categories=['age'] or truncate=0.95", "Use --categories age or --truncate 0.95"),
        ("as in formats={'Age': 'mean (SD)'}, or", "as in --formats 'Age=mean (SD)', or"),
        ("The study 'model=' has n=5.", "The study 'model=' has n=5."),
    ],
)
def test_advice_is_given_in_flags(message, expected):
    assert in_flags(message) == expected


def test_a_fit_that_failed_is_no_answer(run, monkeypatch):
    failed = replace(pairwise(), status="not_converged")
    monkeypatch.setattr("jaxmeta.pool", lambda *_, **__: failed)
    write(*awkward_tables())
    done = run(f"{PAIRWISE} --ipd ipd.csv --out out")
    assert done.code == 2 and done.out.startswith("There is no pooled estimate")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (
        "not_converged" in page and "Pooled effects" not in page and "effect in each population" not in page
    )


def opening(folder):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return re.search("<h1>(.*)</h1>", page)[1], re.findall('<p class="lead">(.*)</p>', page)


@pytest.mark.long
def test_the_report_opens_with_the_comparisons_that_were_asked_for(run, no_plots):
    files = f"--ipd {CASES / 'comparison_ipd.csv'} --aggregate {CASES / 'comparison_aggregate.csv'}"
    line = f"analyze {files} --outcome y --covariates age --network --control C --method reml --out out"
    done = run(f"{line} --indirect A,B,Birch")
    title, (lead,) = opening("out")
    assert pd.read_csv("out/indirect.csv").estimate[0] == pytest.approx(53.55, abs=0.005)
    assert title == "A against B in Birch: y" and " ".join(done.out.split()).startswith(lead)
    assert re.match(r"In the population of Birch, the mean difference of y for A against B is 53\.[56]", lead)

    assert run("pool out --method reml --out again").code == 0 and opening("again") == (title, [lead])
    done = run("pool out --method reml --indirect B,A,Birch --indirect A,C,Birch --out again")
    mirrored, refused = opening("again")[1]
    assert done.code == 2 and "for B against A is −53." in mirrored and refused.startswith("A could not be")


@pytest.mark.long
def test_a_very_wide_interval_has_three_digits(run, no_plots):
    line = "--outcome y --covariates age --treated A --measure log_or --method reml --out out"
    assert run(f"analyze --aggregate {CASES / 'wide_interval.csv'} {line}").code == 0
    assert "0.607 (95% confidence interval 0.0000597 to 6,180)" in opening("out")[1][0]
    figures = re.findall(r'<td class="figure">([^<]*)', Path("out/report.html").read_text(encoding="utf-8"))
    numbers = re.findall(r"\d+", " ".join(figures).replace(",", "").replace(".", ""))
    assert "515000" in numbers and max(len(number.strip("0")) for number in numbers) == 3
