"""Times to an event in the plots, the page and the saved files."""

import html
import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.equations.measures import MEASURES
from jaxmeta.report import sections, wording
from jaxmeta.report.results import Run
from tests.report.samples import invented, quietly
from tests.transport.survival.samples import analyse, curve, matched, patients, read

ROWS = patients().replace({"study": {"B": "$B^$"}})
MEANS = ROWS.query("study == 'C'")[["age", "male"]].mean().to_numpy()


@cache
def effects():
    return analyse(read(ROWS))


def drawn(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines if line.get_drawstyle() != "default"}


def table_row(figure, label, occurrence=0):
    """The texts beside a curve's label: its median, then its numbers at risk."""
    height = [text for text in figure.texts if text.get_text() == label][occurrence].get_position()[1]
    return [text.get_text() for text in figure.texts if text.get_position()[1] == height][1:]


def test_other_outcomes_have_no_curves():
    with pytest.raises(jm.InputError, match="no curves to plot"):
        jm.plot_survival(invented("AB", "AB"), "A")


@pytest.mark.long
def test_the_plot_shows_each_curve_with_its_numbers_at_risk_and_median():
    figure = jm.plot_survival(effects(), "C", source=["A", "C"])
    own, moved = map(drawn, figure.axes)
    assert (list(own), len(moved)) == (["0", "1"], 4)
    source = ROWS.query("study == 'A'")
    weight = matched(source, MEANS, np.ones(len(source)))
    for kind, weights in {"weighted": weight / weight.mean(), "before": np.ones(len(source))}.items():
        for arm in (0, 1):
            rows, mass = source[source["arm"] == arm], weights[source["arm"] == arm]
            time, survival = moved[f"{arm}, {kind}"].T
            expected = curve(rows, mass, int(time[-1]))
            np.testing.assert_allclose(survival, expected[time.astype(int)], atol=1e-7)
            median, *at_risk = table_row(figure, f"{arm}, {kind}")
            assert at_risk == [
                f"{mass[rows['time'] >= tick].sum():.0f}" for tick in figure.axes[1].get_xticks()
            ]
            assert float(median.split()[0]) == pytest.approx(np.argmax(expected < 0.5 + 1e-9), abs=0.5)
    with pytest.raises(jm.InputError, match="target must be one of"):
        jm.plot_survival(effects(), "D")


@pytest.mark.long
def test_an_unanchored_source_is_drawn_with_the_targets_arms_and_a_failed_one_is_named():
    def renamed(table, source):
        return table.assign(arm=table["arm"] + np.where(source == "C", "c", ""))

    live, cells = effects(), effects().to_frame()
    medians = renamed(live.medians(), live.medians()["source"]).query("target != 'C' or source != 'A'")
    changed = replace(
        live,
        _cells=cells.assign(status=cells["status"].mask(cells["source"] == "A", "no_overlap")),
        _tables={**live._tables, "medians": medians},
        _curves=lambda target, source: renamed(live.curves(target, source), source),
        treatments=("0", "1", "0c", "1c"),
    )
    figure = jm.plot_survival(changed, "C")
    own, moved = map(drawn, figure.axes)
    np.testing.assert_array_equal(moved["1c, in the target"], own["1c"])
    assert figure.texts[-1].get_text() == "No curves from A (no overlap)"
    figure.savefig(io.BytesIO(), format="svg")  # the source's name is no formula


@pytest.mark.long
def test_a_saved_result_keeps_its_plots_but_no_patients_time(tmp_path):
    rows = ROWS.assign(time=ROWS["time"] + np.pi)
    live = analyse(read(rows))
    jm.save(live, tmp_path)
    loaded, page = jm.load(tmp_path), html.unescape((tmp_path / "report.html").read_text("utf-8"))
    for words in ("Survival before and after", "Median times", "Proportional hazards", "is marginal"):
        assert words in page
    for name in ("medians", "proportional_hazards"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(live, name)())
        assert len(pd.read_csv(tmp_path / f"{name}.csv")) == len(getattr(live, name)())

    with pytest.warns(jm.JaxmetaWarning, match="three decimals"):
        coarse = loaded.curves("C", "A")
    both = pd.merge_asof(
        *(one.sort_values("time") for one in (coarse, live.curves("C", "A"))), on="time", by="arm"
    )
    np.testing.assert_allclose(both["survival_x"], both["survival_y"], atol=5e-4)
    assert set(coarse["time"]) & set(rows["time"]) <= set(live.medians()["follow_up"])
    before, after = (jm.plot_survival(one, "C") for one in (live, loaded))
    assert [text.get_text() for text in after.texts] == [text.get_text() for text in before.texts]


@pytest.mark.long
@pytest.mark.parametrize(
    ("measure", "horizon", "name", "meaning"),
    [
        ("log_hr", None, "hazard ratio", "hazard is higher with 1, and the event comes sooner"),
        ("rmst_diff", 8.0, "difference in restricted mean survival to time 8", "event comes later"),
        ("survival_diff", 8.0, "difference in survival at time 8", "survival at time 8 is higher"),
    ],
)
def test_each_measure_is_named_with_its_horizon_and_direction(measure, horizon, name, meaning):
    cells = effects().to_frame()
    positive = replace(
        effects(), measure=MEASURES[measure], _cells=cells.assign(estimate=cells["estimate"] + 5)
    )
    pooled = quietly(jm.pool, replace(positive, options={"horizon": horizon}), method="reml")
    text = " ".join(wording.answer(pooled, Run()))
    assert f"the {name} for 1 against 0 is" in text and meaning in text
    assert next(iter(sections._cells(pooled, Run()))).headers[2].lower().startswith(name)
    assert jm.plot_populations(pooled).axes[0].get_xlabel().lower().startswith(name)
