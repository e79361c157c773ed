import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxmeta as jm
from jaxmeta.equations.measures import MEASURES
from jaxmeta.report.digits import interval_texts
from jaxmeta.report.plots.canvas import short_names
from jaxmeta.report.plots.effects import effect_pages
from tests.report.samples import AWKWARD, invented, network, pairwise

OF_SIMULATIONS = ("plot_performance", "plot_estimates")
PLOTS = [
    name for name in jm.__all__ if name.startswith("plot_") and name not in (*OF_SIMULATIONS, "plot_survival")
]  # tests/report/test_survival.py has that one
LONG = "A randomised, double-blind, placebo-controlled trial of long duration, number {}"


def drawn_texts(figure):
    """Draw the figure, check that no text leaves it, and return the texts."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    box = figure.get_tightbbox(renderer)
    assert min(box.x0, box.y0) > -0.01 and (box.max < figure.get_size_inches() + 0.01).all()
    return [text.get_text() for text in figure.findobj(Text)]


def marks(axes, marker):
    found = np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() in list(marker)])
    return found[np.argsort(found[:, 1], kind="stable"), 0]


@pytest.mark.parametrize("result", [pairwise, network])
@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_draws_within_its_figure(name, result):
    figure = getattr(jm, name)(result())
    assert isinstance(figure, Figure) and any(drawn_texts(figure))


@pytest.mark.parametrize("name", ["plot_effects", "plot_populations", "plot_weights", "plot_ess"])
def test_awkward_names_stay_text(name):
    shown = " ".join(drawn_texts(getattr(jm, name)(pairwise())))
    assert all(study in shown for study in AWKWARD)


def test_ratios_are_drawn_as_ratios_on_a_log_axis():
    cells = pairwise().effects.to_frame()
    (axes,) = jm.plot_effects(pairwise()).axes
    assert axes.get_xscale() == "log" and "Risk ratio, @drug against placebo" in axes.get_xlabel()
    np.testing.assert_allclose(marks(axes, "os"), np.exp(cells.estimate))
    assert [float(label.get_text()) for label in axes.get_xticklabels()] == pytest.approx(axes.get_xticks())
    assert drawn_texts(axes.figure).count("no overlap") == (cells.status == "no_overlap").sum() == 3


def test_populations_are_drawn_where_the_table_has_them():
    table = pairwise().populations().set_index("population")
    (axes,) = jm.plot_populations(pairwise()).axes
    np.testing.assert_allclose(marks(axes, "o"), np.exp(table.estimate.drop("Registry")))
    np.testing.assert_allclose(marks(axes, "^"), np.exp(table.estimate["Registry"]))
    np.testing.assert_allclose(marks(axes, "D"), np.exp(pairwise().to_frame().estimate[0]))


def test_balance_weights_and_sizes_are_those_of_the_effects():
    effects, cell = pairwise().effects, {"target": "001", "source": "=1+1"}
    balance = effects.balance().query("target == '001' and source == '=1+1'")
    before, after = jm.plot_balance(effects, **cell).axes[0].lines[1:]
    np.testing.assert_array_equal(before.get_xdata(), balance.smd_before)
    np.testing.assert_array_equal(after.get_xdata(), balance.smd_after)
    weights = effects.weights(**cell)
    axes = jm.plot_weights(effects, **cell).axes[0]
    assert (*marks(axes, "|"), *marks(axes, "o")) == pytest.approx((weights.median(), weights.max()))

    axes = jm.plot_ess(effects).axes[0]
    row = [label.get_text() for label in axes.get_yticklabels()].index("001")
    column = [label.get_text() for label in axes.get_xticklabels()].index("=1+1")
    share = weights.sum() ** 2 / (weights**2).sum() / len(weights)
    assert axes.collections[0].get_array()[row, column] == pytest.approx(share)
    assert len(marks(axes, "x")) == 3


def test_the_network_counts_trials():
    counts = [
        text.get_text() for text in jm.plot_network(network()).axes[0].texts if text.get_text().isdigit()
    ]
    assert sorted(counts) == ["1", "1", "1", "2", "2", "3"]  # AB, AC, BC, PA, PC, PB


def test_forty_long_names_fit_and_each_cell_is_on_one_page():
    names = [LONG.format(number) for number in range(40)]
    effects = invented(names, names[:6])
    pages = effect_pages(effects)
    assert len(pages) > 1 and len({axes.get_xlim() for page in pages for axes in page.axes}) == 1
    drawn = np.concatenate([marks(axes, "os") for page in pages for axes in page.axes])
    np.testing.assert_allclose(drawn, effects.to_frame().estimate)
    assert drawn_texts(pages[-1]) and drawn_texts(jm.plot_ess(effects))


def test_names_are_never_shortened_to_the_same_text():
    names = [f"{LONG.format(number)}, in adults with moderate to severe disease" for number in (1, 2)]
    assert list(short_names(names).values()) == names
    assert len(short_names(names[:1])[names[0]]) <= 42


@pytest.mark.parametrize(("measure", "scale"), [("md", 1e-7), ("md", 1e7), ("log_or", 1e-3), ("log_or", 15)])
def test_any_scale_has_distinct_ticks(measure, scale):
    figure = jm.plot_effects(invented("ab", "ab", measure, scale))
    drawn_texts(figure)
    labels = [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert len(set(labels)) == len(labels) > 1


@pytest.mark.parametrize(
    ("measure", "numbers", "text"),
    [
        ("log_rr", (0.2229, 0.048, 0.419), "1.25 (1.05 to 1.52)"),
        ("rd", (-0.0123, -0.0251, 0.0004), "−0.0123 (−0.0251 to 0.0004)"),
        ("log_rr", (0.2, 0.002, 0.4), "1.221 (1.002 to 1.492)"),
        ("log_or", (0.0, -6.0, 6.0), "1.00 (0.00248 to 403)"),
        ("log_or", np.log([0.60723, 0.0000597, 6175.25]), "0.607 (0.0000597 to 6,180)"),
        ("log_or", np.log([30.0, 1.003, 515100.53]), "30.0 (1.003 to 515,000)"),
        ("log_or", (0.0, -800.0, 800.0), "1.00 (0.00 to ∞)"),
        ("md", (53.551, 41.2345, 65.8675), "53.6 (41.2 to 65.9)"),
        ("md", (123456.7, 98765.4, 148148.0), "123,000 (99,000 to 148,000)"),
        ("md", (1000.1234, 1000.1, 1000.15), "1,000.123 (1,000.100 to 1,000.150)"),
        ("md", (1.234, -1500.0, 1502.468), "1.23 (−1,500 to 1,500)"),
        ("md", (0.0001234, np.nan, np.nan), "0.000123"),
        ("md", (1234.56, 1000.2, 1468.9), "1,230 (1,000 to 1,470)"),
        ("md", (0.0, 0.0, np.inf), "0.00 (0.00 to ∞)"),
        ("md", (np.nan,) * 3, "not estimated"),
    ],
)
def test_figures_in_words(measure, numbers, text):
    table = pd.DataFrame([numbers], columns=["estimate", "lower", "upper"])
    assert interval_texts(MEASURES[measure], table) == [text]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.plot_effects(pairwise(), target="Registy"), "Did you mean 'Registry'"),
        (lambda: jm.plot_populations(pairwise().effects), "result of pool"),
        (lambda: jm.plot_effects("results"), "result of standardize or pool"),
        (lambda: jm.plot_weights(invented("ab", "ab")), "no weights"),
        (lambda: jm.plot_balance(invented("ab", "ab")), "no balance"),
    ],
)
def test_what_cannot_be_plotted(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


def test_plots_and_reports_leave_matplotlib_alone(tmp_path):
    script = f"""
import sys, matplotlib, pandas, jaxmeta as jm
matplotlib.rcParams["font.size"] = 17
before = dict(dict.items(matplotlib.rcParams))
cells = pandas.DataFrame(dict(target=["a", "b"], source="a", estimate=[1.0, 2.0]))
effects = jm.Effects.from_frame(cells, [[1, 0], [0, 1]])
assert jm.plot_effects(effects)._repr_png_().startswith(b"\\x89PNG")
jm.save(effects, {str(tmp_path)!r})
assert dict(dict.items(matplotlib.rcParams)) == before and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_estimator_without_weights_has_no_plots_of_them():
    effects = replace(pairwise().effects, options={"estimator": "gcomp"}, _weights=None)
    assert "After weighting" not in drawn_texts(jm.plot_balance(effects))
    for plot in (jm.plot_weights, jm.plot_ess):
        with pytest.raises(jm.InputError, match="no source is weighted"):
            plot(effects)
