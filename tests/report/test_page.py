import base64
import html
import os
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import jaxmeta as jm
from jaxmeta.report import wording
from jaxmeta.report.results import Run
from tests.report.samples import (
    AWKWARD,
    READING,
    awkward_tables,
    invented,
    network,
    pairwise,
    quietly,
    tables,
)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in ("pairwise", "network")}
    jm.save(pairwise(), folders["pairwise"], leave_one_trial_out=quietly(pairwise().leave_one_trial_out))
    jm.save(network(), folders["network"], best="lowest")
    return folders


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        path = (
            shutil.which("chromium")
            or shutil.which("chromium-browser")
            or playwright.chromium.executable_path
        )
        if not os.path.exists(path):
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium")
        root = hasattr(os, "geteuid") and os.geteuid() == 0
        yield playwright.chromium.launch(executable_path=path, chromium_sandbox=not root)


def source_of(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def table_under(title, source):
    part = source.split(f"<h3>{title}</h3>")[1].split("</table>")[0]
    rows = re.findall(r"<tr>(.*?)</tr>", part, re.DOTALL)
    return [[html.unescape(cell) for cell in re.findall(r"<t[dh][^>]*>([^<]*)", row)] for row in rows]


def figures(text):
    return [float(number) for number in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.parametrize("name", ["pairwise", "network"])
def test_the_page_opens_offline_without_errors(name, folders, browser):
    page, trouble, requests = browser.new_page(viewport={"width": 700, "height": 900}), [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        page.on(event, lambda problem: trouble.append(problem))
    page.on("request", lambda request: requests.append(request.url))
    address = (folders[name] / "report.html").as_uri()
    page.goto(address)
    assert trouble == [] and [url for url in requests if not url.startswith("data:")] == [address]
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 6 + (name == "network") and min(widths) > 0
    assert page.evaluate("document.scripts.length") == 0
    headings = ["Warnings", "Plots", "Tables", "Assumptions", "Priors", "How to repeat this"]
    assert page.locator("#answer ~ h2").all_inner_texts() == headings
    assert name == "network" or all(study in page.inner_text("body") for study in AWKWARD)
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


def test_the_answer_is_the_pooled_ratio_and_counts_what_failed():
    first, *rest = wording.answer(pairwise(), Run())
    assert first.startswith("Across 5 trials, the risk ratio of y for @drug against placebo is ")
    estimate, level, *bounds = figures(first)[1:]
    theta = pairwise().to_frame().iloc[0, 1:].to_numpy(float)
    assert level == 95 and [estimate, *bounds] == pytest.approx(np.exp(theta), abs=0.005)
    assert "external population Registry" in " ".join(rest) and "no estimate for 3 of 23" in rest[-1]


@pytest.mark.parametrize(
    ("shift", "words"), [(2, "is higher with"), (-2, "is lower with"), (-0.4, "includes 1")]
)
def test_the_answer_gives_the_direction(shift, words):
    cells = pairwise().effects.to_frame()
    moved = replace(pairwise().effects, _cells=cells.assign(estimate=cells.estimate + shift))
    assert words in wording.answer(quietly(jm.pool, moved, method="reml"), Run())[1]


def test_the_page_names_warnings_omitted_terms_and_external_targets(folders):
    source = source_of(folders["pairwise"])
    assert pairwise().effects.notes and all(
        note in html.unescape(source) for note in pairwise().effects.notes
    )
    assert table_under("Terms left out", source)[1][:2] == ["male", "NA"]
    assert "Those cells assume" in source and "REML uses no priors" in source
    assert "Registry (external)" in [row[0] for row in table_under("Pooled effects", source)]
    assert {row[0] for row in table_under("Leaving out one trial", source)[1:]} == set(AWKWARD)


def test_each_arm_is_in_the_page_the_files_and_the_loaded_effects(folders):
    folder, rows = folders["pairwise"], awkward_tables()[0]
    shown = {tuple(row[:3]): row[3:] for row in table_under("Each arm", source_of(folder))[1:]}
    for (study, arm), outcomes in rows.groupby(["study", "arm"]).y:
        text, size = shown[study, study, arm]
        assert figures(text)[0] == pytest.approx(outcomes.mean(), abs=0.005) and size == "75"
    assert shown["Far", AWKWARD[0], "placebo"] == ["not estimated", ""]
    arms = pairwise().effects.arms()
    np.testing.assert_allclose(pd.read_csv(folder / "arm_means.csv").estimate, arms.estimate, rtol=1e-12)
    pd.testing.assert_frame_equal(jm.load(folder).arms(), arms, check_exact=True)


def test_the_league_table_reads_row_against_column(folders):
    source = source_of(folders["network"])
    header, *rows = table_under("League table, overall", source)
    league = {row[0]: dict(zip(header, row, strict=True)) for row in rows}
    for pair in network().contrasts().itertuples():
        ratios = np.exp([pair.estimate, pair.lower, pair.upper])
        assert figures(league[pair.treatment][pair.baseline]) == pytest.approx(ratios, abs=0.005)
        assert figures(league[pair.baseline][pair.treatment]) == pytest.approx(
            1 / ratios[[0, 2, 1]], abs=0.005
        )
    assert table_under("Ranks, overall", source)[1][0] == "P"  # the lowest outcome


def test_no_file_holds_a_patients_value(folders):
    texts = [path.read_text(encoding="utf-8") for path in folders["pairwise"].iterdir()]
    pictures = re.findall(r"base64,([^\"]+)", source_of(folders["pairwise"]))
    texts += ["".join(ElementTree.fromstring(base64.b64decode(picture)).itertext()) for picture in pictures]
    everything = " ".join(texts)
    assert not [age for age in awkward_tables()[0].age if repr(age)[:10] in everything]


def test_unpooled_effects_in_any_script_get_a_page(tmp_path):
    jm.save(invented(["試験 一", "Ω\x01"], ["試験 一"]), tmp_path)
    source = source_of(tmp_path)
    assert "not pooled" in source and "In the population of 試験 一" in source
    picture = base64.b64decode(re.findall(r"base64,([^\"]+)", source)[0])
    assert "試験 一" in "".join(ElementTree.fromstring(picture).itertext())


@pytest.mark.long
def test_a_users_estimator_without_weights_is_saved_and_not_called_weighted(tmp_path):
    def crude(means, row):
        return row.arm * (row.outcome - means)

    mine = jm.Estimator(crude, init=lambda arms, features: np.zeros(arms), weighted=False)
    trials = jm.read_trials(*tables(dict.fromkeys("abc", ("P", "A")), 2), **READING, treated="A")
    effects = quietly(jm.standardize, trials, estimator=mine, seed=jax.random.key(1))
    for result in (lambda: effects, lambda: jm.load(tmp_path)):
        jm.save(result(), tmp_path)
        source = source_of(tmp_path)
        assert "The outcome model is right" in source and "The weight model describes" not in source
        assert re.findall('alt="Plot: ([^"]*)', source) == ["Each trial in each population", "Balance"]
        for plot in (jm.plot_weights, jm.plot_ess):
            with pytest.raises(jm.InputError, match="no source is weighted"):
                plot(result())
    assert jm.load(tmp_path).options["estimator"] == "Estimator(crude)"
